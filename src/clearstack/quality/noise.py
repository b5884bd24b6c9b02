"""The noise of an image, measured from the image alone."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array

_BINS = 16


@dataclass(frozen=True)
class Noise:
    """variance = gain * value + floor, as for photons seen through a camera."""

    gain: float
    floor: float
    #: The standard error of `floor`.
    floor_error: float
    #: Whether neighbouring pixels have independent noise. False also where there is next to none.
    white: bool
    #: The variance over the whole image.
    mean_variance: float

    def variance(self, value: float) -> float:
        return max(self.gain * value + self.floor, 0.0)


def measure_noise(image: Array) -> Noise:
    """Fit the variance of the finest lateral detail against the local mean. Non-finite voxels are left out.

    The detail is a fourth difference along Y and X: the corner of the spectrum, which optics hardly reach.
    """
    image = np.where(np.isfinite(image), image, np.nan).astype(np.float64)
    if min(image.shape[-2:]) < 8:
        return Noise(0.0, 0.0, np.inf, True, 0.0)
    finest = _differences(image, 4) ** 2 / 70**2
    fine = _differences(image, 1)[..., 1:-2, 1:-2] ** 2 / 2**2
    level = image
    for axis in (-2, -1):
        level = ndimage.correlate1d(level, np.full(5, 0.2), axis)
    usable = np.isfinite(finest)
    level, finest, fine = level[..., 2:-2, 2:-2][usable], finest[usable], fine[usable]
    if level.size < 4 * _BINS:
        return Noise(0.0, 0.0, np.inf, True, 0.0)
    order = np.argsort(level, kind="stable")
    # Equal shares of the voxels, with the brightest share split further: that is where the lever is.
    shares = np.r_[np.arange(1, _BINS) / _BINS, (0.97, 0.99, 0.997) if level.size > 30_000 else ()]
    bins = np.split(order, (shares * level.size).astype(int))
    means = np.array([level[part].mean() for part in bins])
    variances = np.array([_trimmed_mean(finest[part]) for part in bins])
    counts = np.array([len(part) for part in bins])
    mean_variance = float(variances @ counts / counts.sum())
    # White noise is as strong in the fine detail as in the finest. The darker voxels hold the least signal.
    ratios = [
        own / coarser
        for own, part in zip(variances[: _BINS // 2], bins, strict=False)
        if (coarser := _trimmed_mean(fine[part]))
    ]
    white = bool(np.median(ratios) > 0.45) if ratios else bool(mean_variance > 0.45 * _trimmed_mean(fine))
    if not mean_variance or np.ptp(means) <= 1e-9 * np.abs(means).max():
        return Noise(0.0, mean_variance, np.inf, white, mean_variance)
    # Neighbouring differences overlap, so about one in six is independent.
    errors = np.maximum(variances, 0.05 * mean_variance) * np.sqrt(12 / counts)
    span = np.ptp(means)
    (slope, darkest), covariance = np.polyfit((means - means[0]) / span, variances, 1, w=1 / errors, cov=True)
    if slope <= 0:
        return Noise(0.0, mean_variance, np.inf, white, mean_variance)
    to_zero = np.array([-means[0] / span, 1.0])
    error = float(np.sqrt(max(to_zero @ covariance @ to_zero, 0)))
    return Noise(float(slope / span), float(darkest - slope / span * means[0]), error, white, mean_variance)


def camera_offset(image: Array, noise: Noise) -> float:
    """The pixel value to subtract so that the variance is proportional to the rest; 0 unless it is clear.

    For a camera that is its offset less read noise squared over gain. Next to no pixel lies below it.
    """
    finite = image[np.isfinite(image)]
    darkest = float(np.quantile(finite, 0.001)) if finite.size else 0.0
    if darkest <= 0:
        return darkest
    if not (noise.white and noise.gain) or -noise.floor < 5 * noise.floor_error:
        return 0.0
    offset = min(-noise.floor / noise.gain, darkest)
    return offset if offset > 0.3 * darkest else 0.0


def _differences(image: Array, order: int) -> Array:
    return np.diff(np.diff(image, order, axis=-1), order, axis=-2)


def _trimmed_mean(squares: Array) -> float:
    """The mean, with the outliers that edges and hot pixels make held down."""
    mean = squares.mean()
    for _ in range(3):
        mean = np.minimum(squares, 16 * mean).mean()
    return float(mean)
