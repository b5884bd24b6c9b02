"""Telling zeros that stand for nothing recorded from zeros that are counts."""

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array

#: How many pixels around a blank are looked at.
REACH = 5
# Beside true darkness many counts are zero too. At this share, nine zeros in a square come by chance once in 10^7.
_STRAY_ZEROS = 0.15
# In pixels. Once an image is enlarged, a few counts of zero make a small patch.
_SMALLEST = 64


def blank_pixels(plane: Array) -> Array | None:
    """The zero-filled regions of a plane that is not all zeros, or None.

    Darkness fades into single counts. A blank ends at a cliff, and on top of that the pixels are noisy.
    """
    zero = plane == 0
    if np.count_nonzero(zero) < _SMALLEST or min(plane.shape) < 2 * REACH:
        return None
    patches = ndimage.maximum_filter(ndimage.minimum_filter(zero, 3, mode="constant", cval=True), 3)
    if not patches.any():
        return None
    labels, count = ndimage.label(patches)
    distance, nearest = ndimage.distance_transform_cdt(~patches, return_indices=True)
    owner = labels[tuple(nearest)]
    usable = np.isfinite(plane)
    values = np.where(usable, plane, 0)

    def mean(of: Array, first: int, last: int) -> Array:
        ring = (distance >= first) & (distance <= last) & usable
        sizes = np.bincount(owner[ring], minlength=count + 1)
        return np.where(sizes >= 8, np.bincount(owner[ring], of[ring], count + 1) / np.maximum(sizes, 1), np.nan)

    edge, near, far = mean(values, 1, 1), mean(values, 2, 2), mean(values, REACH - 1, REACH)
    jitter = np.abs(ndimage.correlate(values, np.outer([1, -2, 1], [1, -2, 1])))
    noisy = mean(jitter > 0.005 * np.abs(values), 3, REACH) > 0.5
    large = np.bincount(labels.ravel(), minlength=count + 1) >= _SMALLEST
    blank = large & noisy & (mean(zero, 1, 3) < _STRAY_ZEROS) & (near > 0.6 * far) & (far > 1e-3 * values[~zero].mean())
    if not blank.any():
        return None
    # Interpolation leaves the first pixel beside a blank partly filled.
    return np.asarray(blank[owner] & (distance <= (edge < 0.9 * near)[owner]))


def unrecorded_planes(lit: Array, noisy: bool) -> Array:
    """Which planes were never acquired, from the number of pixels in each that are not zero."""
    recorded = np.flatnonzero(lit)
    if not (noisy and recorded.size):
        return np.zeros(len(lit), bool)
    nearest = recorded[np.abs(np.arange(len(lit))[:, None] - recorded).argmin(axis=1)]
    # Counts do not fall from hundreds of photons to none within one step.
    return np.asarray((lit == 0) & (lit[nearest] >= 200))
