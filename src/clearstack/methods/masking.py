"""Finding the voxels whose values cannot be believed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array, LazyArray

_DETECTOR_LIMITS = {2**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}
# A saturated patch no larger than this, with nothing bright beside it, is a fault of the detector.
_LARGEST_FAULT = 32


@dataclass(frozen=True)
class Masked:
    """Counts of voxels that were left out of the fit."""

    non_finite: int = 0
    saturated: int = 0
    ceiling: float = math.inf

    def __add__(self, other: "Masked") -> "Masked":
        return Masked(
            self.non_finite + other.non_finite, self.saturated + other.saturated, min(self.ceiling, other.ceiling)
        )

    @classmethod
    def count(cls, image: Array, ceiling: float) -> "Masked":
        finite = np.isfinite(image)
        return cls(int(image.size - finite.sum()), int(np.count_nonzero((image >= ceiling) & finite)), ceiling)

    def warnings(self) -> list[str]:
        texts = []
        if self.non_finite:
            texts.append(f"{self.non_finite} NaN or infinite voxels were masked; their neighbours decide their values.")
        if self.saturated:
            texts.append(
                f"{self.saturated} saturated voxels (at {self.ceiling:g}) were masked. Intensities there are "
                "estimates and must not be measured."
            )
        return texts


def saturation_level(image: LazyArray) -> float:
    """The value at which an integer image is clipped, or infinity. It is read a slab at a time.

    That is its type's maximum, or the limit of a detector of fewer bits where values pile up on it.
    """
    if image.dtype.kind not in "iu":
        return math.inf
    rows = max(1, 2**23 // math.prod(image.shape[1:]))
    peak, least, at_peak, below_peak = -math.inf, math.inf, 0, 0
    for start in range(0, image.shape[0], rows):
        slab = np.asarray(image[start : start + rows])
        least = min(least, int(slab.min()))
        if slab.max() > peak:
            peak, at_peak, below_peak = int(slab.max()), 0, 0
        if peak in _DETECTOR_LIMITS:
            at_peak += int(np.count_nonzero(slab == peak))
            below_peak += int(np.count_nonzero(slab == peak - 1))
    clipped = peak == np.iinfo(image.dtype).max or at_peak > 2 * below_peak + 2
    return float(peak) if clipped and least < peak else math.inf


def marked(image: Any, ceiling: float) -> tuple[Array, Masked]:
    """The image as `Problem.image` wants it: float32, NaN where masked and +inf where saturated."""
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(image, np.float32)
    if values.min() > -math.inf and values.max() < ceiling:
        return values, Masked()
    masked = Masked.count(values, ceiling)
    broken = ~np.isfinite(values)
    saturated = (values >= ceiling) & ~broken
    values = np.where(broken, np.float32(np.nan), values)
    if saturated.any():
        patches, _ = ndimage.label(saturated)
        beside_bright = ndimage.binary_dilation((values >= ceiling / 3) & ~saturated)
        labels = patches[saturated]
        real = (np.bincount(labels) > _LARGEST_FAULT) | (np.bincount(labels, beside_bright[saturated]) > 0)
        values[saturated] = np.where(real[labels], np.inf, np.nan)
    return values, masked
