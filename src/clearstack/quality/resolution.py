"""The resolution of a single image: the finest period at which its spectrum still stands above the noise."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.signal import windows

from clearstack.model.arrays import Array, LazyArray, Spacing


class Resolution(NamedTuple):
    """Periods in the unit of the spacing; NaN where none can be told."""

    lateral: float
    axial: float


def resolution(image: LazyArray, spacing: Spacing | None = None) -> Resolution:
    """Estimate the lateral and axial cut-off of a raw image, whose noise is white.

    Where the spectrum stands above the noise out to the limit of the sampling there is no cut-off to find, and
    the answer is NaN, never that limit of two voxels. Deconvolution reshapes the noise, so a result has none either.
    """
    pixels = np.nan_to_num(np.squeeze(np.asarray(image, np.float64)), posinf=0, neginf=0)
    if pixels.ndim < 2 or min(pixels.shape[-2:]) < 16 or not np.ptp(pixels):
        return Resolution(math.nan, math.nan)
    steps = (spacing or (1.0,) * pixels.ndim)[-pixels.ndim :]
    window = math.prod(np.ix_(*(windows.hann(side + 2)[1:-1] for side in pixels.shape)))
    power = np.abs(fft.fftn((pixels - np.average(pixels, weights=window)) * window)) ** 2
    power = power.reshape(-1, *power.shape[-2:])
    radial = np.hypot(fft.fftfreq(power.shape[1], steps[-2])[:, None], fft.fftfreq(power.shape[2], steps[-1]))
    nyquist = 0.5 / max(steps[-2:])
    count = min(min(power.shape[1:]) // 2, 64)
    rings = np.rint(radial / nyquist * count).astype(int).ravel()
    depths = np.rint(np.abs(fft.fftfreq(len(power))) * len(power)).astype(int)
    sums = np.zeros((depths.max() + 1, rings.max() + 1))
    np.add.at(sums, depths, [np.bincount(rings, plane.ravel()) for plane in power])
    counts = np.outer(np.bincount(depths), np.bincount(rings))
    # The corners of the spectrum lie beyond the Nyquist circle, and hold the least signal.
    noise = max(sums[:, int(1.15 * count) :].sum() / counts[:, int(1.15 * count) :].sum(), 1e-11 * power.max())
    # An OTF reaches furthest sideways in the lowest axial frequencies.
    low = max(1, len(sums) // 8)
    lateral = _cutoff(sums[:low, : count + 1].sum(axis=0), counts[:low, : count + 1].sum(axis=0), noise, pixels.ndim)
    axial = math.nan
    # An undersampled plane still has a cut-off along Z.
    if len(power) >= 8 and lateral:
        # And furthest along Z at about half its lateral reach.
        band = slice(max(1, round(0.2 * lateral)), round(0.7 * lateral) + 2)
        reach = _cutoff(sums[:, band].sum(axis=1), counts[:, band].sum(axis=1), noise, pixels.ndim)
        # The window spreads each frequency over its neighbours, which matters along a short axis.
        axial = len(power) * steps[0] / (reach - 0.5) if 1 < reach < len(sums) - 1 else math.nan
    return Resolution(count / nyquist / lateral if 0 < lateral < count else math.nan, axial)


def _cutoff(sums: Array, counts: Array, noise: float, ndim: int) -> float:
    """The index at which the mean power first sinks into the noise for good; the last if it never does."""
    excess = sums / np.maximum(counts, 1) / noise - 1
    # The window leaves about one coefficient in two independent along each axis, and half are conjugates.
    significant = excess > np.maximum(3 * np.sqrt(2 ** (ndim + 1) / np.maximum(counts, 1)), 0.05)
    gaps = np.flatnonzero(~ndimage.maximum_filter1d(significant, 3, origin=-1, mode="nearest")[2:])
    if not gaps.size:
        return float(len(sums) - 1)
    return float(gaps[0] + 2) if gaps[0] else 0.0
