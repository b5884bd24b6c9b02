"""The exposure of each plane, from the sums of its pixels.

Defocus, sectioning and the light that leaves the field change the sums smoothly. What is left over, and is
the same all across the field, is the lamp or the shutter.
"""

import math

import numpy as np

from clearstack.model.arrays import Array

_FEWEST_PLANES = 6
# Deconvolution makes stripes some 30 times as strong as the flicker, so less than this cannot be seen.
_FAINTEST = 5e-4
_LEVELS = np.geomspace(1e-5, 1, 41)


def axial_spread(psf: Array | None, cone: bool) -> Array:
    """How a thin layer's light is spread over the sums of the planes. Under a cone it is at least this wide."""
    if psf is None or cone:
        return _bell(3.0 if cone else 1.0)
    return np.asarray(psf.sum(axis=(1, 2), dtype=np.float64))


def _bell(width: float) -> Array:
    return np.exp(-0.5 * (np.arange(-math.ceil(7 * width), math.ceil(7 * width) + 1) / width) ** 2)


def exposures(sums: Array, variances: Array, spread: Array) -> Array | None:
    """Each plane's exposure over the mean, or None where there is no flicker.

    `sums` holds the light in each plane and patch of the field, and NaN for a plane that cannot be used.
    `variances` are those that noise gives a whole plane's sum.
    """
    planes = np.flatnonzero(np.isfinite(sums).all(axis=1) & (sums.sum(axis=1) > 0))
    # Where a layer's light stays within two planes, any sums can be the specimen's.
    if len(planes) < _FEWEST_PLANES or spread.sum() < 2 * spread.max():
        return None
    sums = sums[planes]
    total = sums.sum(axis=1)
    noise = variances[planes] / total**2
    fits = [_fit(planes, total, noise, np.convolve(spread, _bell(width))) for width in (0.2, 1, 2, 3.5, 6, 10, 17, 30)]
    likelihood, level, rough = max((fit for fit, _ in fits), key=lambda fit: fit[0])
    if level < _FAINTEST or likelihood < max(steady for _, steady in fits) + 3:
        return None
    flicker = rough @ (total - total.mean())
    if flicker.std() < _FAINTEST:
        return None
    # A specimen's own ups and downs differ from patch to patch. The lamp's are the same in each.
    lit = sums[:, sums.min(axis=0) > 0]
    own = rough @ (lit - lit.mean(axis=0)) * total[:, None] / lit
    if 2 * lit.shape[1] < sums.shape[1] or np.median(flicker @ own) < 0.7 * (flicker @ flicker):
        return None
    if np.median((own - flicker[:, None]).var(axis=0)) > 0.15 * lit.shape[1] * flicker.var():
        return None
    factors = np.ones(len(variances))
    factors[planes] = 1 / (1 - flicker.clip(-20, 0.9))
    return factors


def _fit(planes: Array, total: Array, noise: Array, spread: Array) -> tuple[tuple[float, float, Array], float]:
    """A Gaussian process of layers with that spread, plus white flicker at its likeliest level.

    Returns the log likelihood, the level and the matrix that takes sums to relative flicker; and the
    log likelihood with no flicker.
    """
    shared = np.r_[np.correlate(spread, spread, "full")[len(spread) - 1 :], 0] / (spread @ spread)
    covariance = 4 * total.var() * (shared.take(np.abs(planes[:, None] - planes), mode="clip") + 1)
    strengths, modes = np.linalg.eigh(covariance / np.outer(total, total))
    # Dim planes are noisier than this says, and their flicker is then taken for less than it is.
    floor = float(np.median(noise))
    variances = strengths.clip(0) + floor + _LEVELS[:, None] ** 2
    squares = (modes.T @ (1 - total.mean() / total)) ** 2
    likelihoods = -0.5 * (squares / variances + np.log(variances)).sum(axis=1)
    best = int(likelihoods.argmax())
    rough = (modes * (_LEVELS[best] ** 2 / variances[best])) @ modes.T / total
    rough *= ((_LEVELS[best] ** 2 + floor) / (_LEVELS[best] ** 2 + np.maximum(noise, floor)))[:, None]
    return (float(likelihoods[best]), float(_LEVELS[best]), rough), float(likelihoods[0])
