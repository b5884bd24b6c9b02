"""Finding the level at which a detector saturates, and the voxels that reached it."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array

_DETECTOR_LIMITS = {2**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}
# A saturated patch no larger than this, with nothing bright beside it, is a fault of the detector.
_LARGEST_FAULT = 32


def saturation_level(pieces: Iterable[Array], dtype: np.dtype, noisy: bool) -> float:
    """The value at which the pixels are clipped, or infinity.

    Noise makes each brighter value rarer than the last, so a pile on the brightest one is clipping. An
    image without noise may have a plateau of its own, and there only a detector's usual limits count.
    """
    tops: Counter[float] = Counter()
    for piece in pieces:
        values = piece[np.isfinite(piece)]
        if len(tops) > 1:
            values = values[values >= sorted(tops)[-2]]
        for _ in range(2):
            if values.size:
                highest = values == values.max()
                tops[float(values.max())] += int(highest.sum())
                values = values[~highest]
    if len(tops) < 2:
        return math.inf
    below, peak = sorted(tops)[-2:]
    if dtype.kind in "iu" and peak == np.iinfo(dtype).max:
        return peak
    if dtype.kind in "iu" and peak in _DETECTOR_LIMITS:
        return peak if tops[peak] > 2 * tops[below] * (below == peak - 1) + 2 else math.inf
    return peak if noisy and tops[peak] > 2 * tops[below] + 3 else math.inf


def mark_saturated(values: Array, ceiling: float) -> None:
    """Set the clipped voxels to +inf, which says "at least the ceiling", or to NaN where they are lone faults."""
    saturated = values >= ceiling
    if not saturated.any():
        return
    floor = float(np.nanmin(values))
    patches, _ = ndimage.label(saturated)
    beside_bright = ndimage.binary_dilation((values >= floor + (ceiling - floor) / 3) & ~saturated)
    labels = patches[saturated]
    real = (np.bincount(labels) > _LARGEST_FAULT) | (np.bincount(labels, beside_bright[saturated]) > 0)
    values[saturated] = np.where(real[labels], np.inf, np.nan)
