"""Finding the level at which a detector saturates, and the voxels that reached it."""

import math
from collections import Counter

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array

_DETECTOR_LIMITS = {2**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}
# A saturated patch no larger than this, with no light beside it, is a fault of the detector.
_LARGEST_FAULT = 32
# The rings of the sharpest spot put this share of its light into the pixels beside it.
_LEAST_SPILL = 0.02
_BESIDE = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
_AROUND = np.array([(0, y, x) for y in (-3, 0, 3) for x in (-3, 0, 3) if y or x])


class Tops:
    """The two highest values of a volume, and how many voxels have each."""

    def __init__(self) -> None:
        self.counts: Counter[float] = Counter()

    @property
    def second(self) -> float:
        """Values below this one make no difference."""
        return sorted(self.counts)[-2] if len(self.counts) > 1 else -math.inf

    def add(self, piece: Array) -> None:
        values = piece[piece >= self.second]
        for _ in range(2):
            if values.size:
                highest = values == values.max()
                self.counts[float(values.max())] += int(highest.sum())
                values = values[~highest]

    def saturation_level(self, dtype: np.dtype, noisy: bool) -> float:
        """The value at which the pixels are clipped, or infinity.

        Noise makes each brighter value rarer than the last, so a pile on the brightest one is clipping. An
        image without noise may have a plateau of its own, and there only a detector's usual limits count.
        """
        if len(self.counts) < 2:
            return math.inf
        peak, below = max(self.counts), self.second
        pile, usual = self.counts[peak], self.counts[below]
        if dtype.kind in "iu" and peak == np.iinfo(dtype).max:
            # An image that was stretched to fill its type has one voxel there, with others close below.
            clipped = pile > 1 or below < peak / 2
        elif dtype.kind in "iu" and peak in _DETECTOR_LIMITS:
            clipped = pile > 2 * usual * (below == peak - 1) + 2
        else:
            clipped = noisy and pile > 2 * usual + 3
        return peak if clipped else math.inf


def mark_saturated(values: Array, ceiling: float) -> None:
    """Set the clipped voxels to +inf, which says "at least the ceiling", or to NaN where they are lone faults."""
    planes = values.reshape(-1, *values.shape[-2:])
    saturated = planes >= ceiling
    if not saturated.any():
        return
    labels = ndimage.label(saturated)[0][saturated]
    small = np.bincount(labels)[labels] <= _LARGEST_FAULT
    places = np.argwhere(saturated)[small]
    planes[saturated] = np.nan

    def mean(steps: Array) -> Array:
        seen = planes[*np.clip(places[:, None] + steps, 0, np.array(planes.shape) - 1).T]
        sums, counts = (np.bincount(labels[small], of.sum(axis=0)) for of in (np.nan_to_num(seen), np.isfinite(seen)))
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[labels[small]]

    background = mean(_AROUND)
    lone = np.zeros(len(labels), bool)
    # On something bright, noise is enough to reach the ceiling.
    lone[small] = (mean(_BESIDE) - background < _LEAST_SPILL * (ceiling - background)) & (background < 0.7 * ceiling)
    planes[saturated] = np.where(lone, np.nan, np.inf)
