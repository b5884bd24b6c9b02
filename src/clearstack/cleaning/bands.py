"""Reading a volume of any size, a band of one plane at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clearstack.cleaning.blanks import REACH
from clearstack.cleaning.faults import Faults
from clearstack.model.arrays import Array, LazyArray, Region

_BAND_PIXELS = 2**19


def bands(volume: LazyArray, multiple: int = 1) -> list[slice]:
    """The rows of each band. It begins at a `multiple` of rows, and the last is not so low that it shows nothing."""
    height, width = volume.shape[-2:]
    starts = range(0, max(height - 2 * REACH, 1), max(_BAND_PIXELS // width // multiple, 4 * REACH) * multiple)
    return list(map(slice, starts, [*starts[1:], height]))


def read(volume: LazyArray, plane: int, rows: slice) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(volume[plane, rows] if len(volume.shape) == 3 else volume[rows], np.float32)


def piece(volume: LazyArray, faults: Faults, plane: int, rows: slice) -> tuple[Region, Array]:
    """One band of one plane, cleaned, with its place."""
    region = slice(plane, plane + 1), rows, slice(0, volume.shape[-1])
    return region, faults.part(region).cleaned(read(volume, plane, rows))


def pieces(volume: LazyArray, faults: Faults, multiple: int = 1) -> Iterator[tuple[Region, Array]]:
    for plane in range((1, *volume.shape)[-3]):
        own = replace(faults, blanks=tuple(blank for blank in faults.blanks if blank.plane == plane))
        for rows in bands(volume, multiple):
            yield piece(volume, own, plane, rows)
