"""NumPy's .npy, which names no axes and carries no calibration."""

from functools import partial
from pathlib import Path

import numpy as np

from clearstack.io.lazy import lazy_regions
from clearstack.io.source import Source, check_scene, unnamed_axes
from clearstack.model.arrays import Array, Region


def read(path: Path, scene: int) -> Source:
    check_scene(scene, 1)
    array = _mapped(path)
    axes = unnamed_axes(array.shape)
    return Source(lazy_regions(partial(_read_box, path), array.shape, array.dtype, axes), axes, guessed="S" in axes)


def _mapped(path: Path) -> Array:
    # Unlike numpy.load, this takes nothing but a plain array: no pickle, and no archive.
    return np.lib.format.open_memmap(path, "r")


def _read_box(path: Path, box: Region) -> Array:
    return _mapped(path)[box]
