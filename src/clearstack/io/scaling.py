"""Fitting a restored image into 16 bits, with one scale for all its planes and nothing clipped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np

from clearstack.model.arrays import Array, LazyArray
from clearstack.model.errors import InputError
from clearstack.model.stack import Stack

OutputType = Literal["float32", "uint16"]
OUTPUT_TYPES: tuple[OutputType, ...] = get_args(OutputType)
_TOP = 65535
# Whole numbers keep too little of an image that spans fewer than this, such as one from 0 to 1.
_FEWEST_LEVELS = 64


def check_encoding(dtype: str | None, scale: float | None = None) -> None:
    """Refuse, before any work, a pixel type or a scale that cannot be written."""
    if dtype is not None and dtype not in OUTPUT_TYPES:
        raise InputError(f"Results cannot be saved as {dtype!r}. Use one of: {', '.join(OUTPUT_TYPES)}.")
    if scale is not None and dtype != "uint16":
        raise InputError("Only 16-bit output has a scale. Ask for uint16 (--dtype), or drop the scale.")
    if scale is not None and not 1e-30 < scale < 1e30:
        raise InputError(f"The scale cannot be {scale}. Give the intensity of one stored step, such as 1 or 4.")


@dataclass(frozen=True)
class Scaling:
    """How 16-bit values stand for intensities: intensity = stored × scale + offset."""

    scale: float = 1.0
    offset: float = 0.0
    #: What whoever measures in the file has to know.
    warnings: tuple[str, ...] = ()

    @classmethod
    def fitting(cls, stack: Stack, scale: float | None = None) -> Self:
        """The scaling that holds every voxel: `scale` (by default 1) where that does, else that times a power of 2."""
        ranges, blank = _ranges(stack)
        low, high = min((low for low, _ in ranges), default=0.0), max((high for _, high in ranges), default=0.0)
        span, step = high - min(low, 0.0), float(scale or 1)
        if scale is None and 0 < span < _FEWEST_LEVELS and stack.data.dtype.kind == "f":
            step = 2.0 ** math.ceil(math.log2(span / _TOP))
        while round(high / step) - min(round(low / step), 0) > _TOP:
            step *= 2
        offset = min(round(low / step), 0) * step
        warnings = []
        if (step, offset) != (scale or 1, 0):
            warnings.append(
                f"The intensities run from {low:.6g} to {high:.6g}, so the 16-bit file is scaled: intensity = stored "
                f"× {step:.10g}{f' - {-offset:.10g}' * bool(offset)}, in every channel and time point."
            )
        if any(0 < top - bottom < 8 * step for bottom, top in ranges):
            warnings.append("A channel spans fewer than 8 steps of the 16-bit file. Save as float32 to keep it.")
        if blank:
            warnings.append(f"{blank} voxels have no finite value, and are 0 in the 16-bit file.")
        return cls(step, offset, tuple(warnings))

    def encode(self, intensities: Array) -> Array:
        steps = np.rint(intensities / np.float64(self.scale)) - round(self.offset / self.scale)
        return np.where(np.isfinite(steps), steps, 0).astype(np.uint16)

    def decode(self, stored: LazyArray) -> LazyArray:
        return stored.astype(np.float32) * np.float32(self.scale) + np.float32(self.offset)


def _ranges(stack: Stack) -> tuple[list[tuple[float, float]], int]:
    """The least and greatest finite value of each channel that has any, and the count of the other voxels."""
    ranges, blank = [], 0
    for channel in range(stack.size("C")):
        low, high = math.inf, -math.inf
        for rows in _rows(stack, channel):
            finite = rows[np.isfinite(rows)]
            blank += rows.size - finite.size
            if finite.size:
                low, high = min(low, float(finite.min())), max(high, float(finite.max()))
        if low <= high:
            ranges.append((low, high))
    return ranges, blank


def _rows(stack: Stack, channel: int) -> Iterator[Array]:
    count = max(1, 2**22 // stack.size("X"))
    for time, *plane in np.ndindex(stack.size("T"), *stack.spatial_shape[:-2]):
        for top in range(0, stack.size("Y"), count):
            yield np.asarray(stack.data[(*stack.index(time, channel), *plane, slice(top, top + count))])
