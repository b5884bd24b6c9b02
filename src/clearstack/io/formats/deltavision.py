"""DeltaVision through mrc, and MRC2014 through mrcfile. Both go by the suffix .mrc, so the header decides."""

from functools import partial
from pathlib import Path

import mrc
import mrcfile
import numpy as np

from clearstack.io.lazy import check_size, lazy_regions
from clearstack.io.metadata import calibration, micrometres
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region


def read(path: Path, scene: int) -> Source:
    check_scene(scene, 1)
    if not mrc.DVFile.is_supported_file(str(path)):
        return _read_mrc(path)
    with mrc.DVFile(path) as file:
        header, axes, shape = file.hdr, file.axes, tuple(file.shape)
        check_size(shape, file.dtype, path.stat().st_size - 1024 - header.ext_hdr_len, compressed=False)
        data = lazy_regions(partial(_read_deltavision, path), shape, file.dtype, axes)
        waves = [getattr(header, f"wave{at + 1}", 0) for at in range(header.nc)]
        channels = [{"emission": wave, "objective": file.lens, "name": "DIC" if wave < 0 else ""} for wave in waves]
    with path.open("rb") as stream:
        deconvolved = b"DECON" in stream.read(1024).upper()
    notes = [
        "The header says that this file is already deconvolved. Deconvolving it again over-sharpens it."
    ] * deconvolved
    return Source(data, axes, calibration(header.dx, header.dy, header.dz), channels, notes=notes)


def _read_deltavision(path: Path, box: Region) -> Array:
    with mrc.DVFile(path) as file:
        return np.array(file.data[box])


def _read_mrc(path: Path) -> Source:
    with mrcfile.mmap(path) as file:
        shape, dtype, size = file.data.shape, file.data.dtype, file.voxel_size
        axes = "QYX" if file.is_image_stack() else "TZYX"[-len(shape) :]
    # Sizes are in ångströms, and 1 is what writers put when they do not know.
    steps = [None if size[axis] == 1 else micrometres(size[axis], "angstrom") for axis in "xyz"]
    return Source(lazy_regions(partial(_read_mrc_box, path), shape, dtype, axes), axes, calibration(*steps))


def _read_mrc_box(path: Path, box: Region) -> Array:
    with mrcfile.mmap(path) as file:
        return np.array(file.data[box])
