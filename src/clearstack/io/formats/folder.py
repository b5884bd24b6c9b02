"""A folder with one plane in each file."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from clearstack.io.formats import picture, tiff
from clearstack.io.lazy import by_plane, lazy_regions
from clearstack.io.reading import format_of
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region, Shape
from clearstack.model.errors import InputError

_READERS = {"tiff": tiff.read, "picture": picture.read}
_LABELS = {"T": "t|time|tp", "C": "c|ch|channel|w", "Z": "z|slice|plane"}


def planes_in(folder: Path) -> list[Path]:
    """The folder's pictures, with plane 2 before plane 10."""
    files = [path for path in folder.iterdir() if format_of(path) in _READERS and not path.name.startswith(".")]
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.lower()))


def read(path: Path, scene: int) -> Source:
    check_scene(scene, 1)
    files = planes_in(path)
    if not files:
        raise InputError("The folder holds no TIFF, PNG or JPEG planes. Choose a file, or a folder of planes.")
    first = _open(files[0])
    if first.axes not in ("YX", "YXS"):
        raise InputError(f"{files[0].name} is a stack, not a single plane. Open the files one by one, or as a batch.")
    grid, axes = _arrange(files)
    fetch = partial(by_plane, partial(_plane, grid, first.data.shape, first.data.dtype), grid.ndim)
    data = lazy_regions(fetch, grid.shape + first.data.shape, first.data.dtype, axes + first.axes, whole_planes=True)
    return replace(first, data=data, axes=axes + first.axes, scenes=(), recipe=None)


def _open(path: Path) -> Source:
    return _READERS[format_of(path) or ""](path, 0)


def _arrange(files: list[Path]) -> tuple[Array, str]:
    """The files on a grid by the t, c and z numbers in their names, or else in one row along an unknown axis."""
    ranks = {}
    for axis, labels in _LABELS.items():
        found = [re.findall(rf"(?<![a-z])(?:{labels})[_-]?(\d+)", path.stem.lower()) for path in files]
        if all(found):
            values, rank = np.unique([int(numbers[-1]) for numbers in found], return_inverse=True)
            if axis == "Z" and len(set(np.diff(values))) > 1:
                raise InputError("The planes' Z numbers have a gap. Add the missing files.")
            if len(values) > 1:
                ranks[axis] = rank
    if not ranks:
        return np.array(files, object), "Q"
    grid = np.full([rank.max() + 1 for rank in ranks.values()], None, object)
    grid[tuple(ranks.values())] = files
    if grid.size != len(files) or not grid.all():
        raise InputError(
            f"The {len(files)} files do not fill the {''.join(ranks)} grid of {grid.shape} that their names imply. "
            "Add the missing planes, or give each stack a folder of its own."
        )
    return grid, "".join(ranks)


def _plane(grid: Array, shape: Shape, dtype: np.dtype[np.generic], index: Shape, rest: Region) -> Array:
    data = _open(grid[index]).data
    if (data.shape, data.dtype) != (shape, dtype):
        raise InputError(
            f"{grid[index].name} is {data.dtype} {data.shape}, but the first plane is {dtype} {shape}. "
            "Keep only one stack's planes in the folder."
        )
    return np.asarray(data[rest])
