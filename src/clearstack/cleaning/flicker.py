"""The exposure of each plane, from the sums of its pixels.

Defocus, sectioning and the light that leaves the field change the sums smoothly. What is left over, and is
the same all across the field, is the lamp or the shutter.
"""

import math

import numpy as np
from scipy import optimize

from clearstack.model.arrays import Array

_FEWEST_PLANES = 6
# Deconvolution makes stripes some 30 times as strong as the flicker, so less than this cannot be seen.
_FAINTEST = 5e-4
# A plane with less than this share of the light would bring more than twice the noise, so it is left out.
_DARKEST = 0.25
# A plane with less than this share of its neighbours' light is looked at alone.
_DIP = 0.8
# So many planes are fitted at a time.
_SPAN = 48
# No lamp that can be worked with flickers by more than a third.
_LEVELS = np.geomspace(1e-5, 0.3, 37)


def axial_spread(psf: Array | None, cone: bool, sums: Array) -> Array | None:
    """How a thin layer's light is spread over the sums of the planes, at the narrowest. None if it is not known."""
    if psf is None:
        return None
    spread = np.asarray(psf.reshape(-1, *psf.shape[-2:]).sum(axis=(1, 2), dtype=np.float64))
    if not cone:
        return spread
    # The near part of a cone is faded out, so only its middle tells whether the microscope sections.
    width, total = _width(spread, max(len(spread) // 6, 1)), sums.sum(axis=1)
    dim, bright = np.quantile(total[np.isfinite(total)], (0.2, 0.8)) if np.isfinite(total).any() else (0, 0)
    # Where it should not, and the sums still change threefold, the modality is wrong.
    return None if width >= 3 and bright > 3 * dim else _bell(min(width, 3.0))


def _width(spread: Array, distance: int = 1) -> float:
    """The sigma of the Gaussian that falls as much within so many planes."""
    wider = np.pad(spread, distance)
    share = (wider[spread.argmax()] + wider[spread.argmax() + 2 * distance]) / (2 * spread.max())
    return distance / math.sqrt(-2 * math.log(min(max(share, 1e-9), 0.999)))


def _bell(width: float) -> Array:
    return np.exp(-0.5 * (np.arange(-math.ceil(7 * width), math.ceil(7 * width) + 1) / width) ** 2)


def exposures(sums: Array, variances: Array, spread: Array | None) -> Array | None:
    """Each plane's exposure over the mean, or None where there is no flicker. It is NaN for a plane left dark.

    `sums` holds the light in each plane and patch of the field, and NaN for a plane that cannot be used.
    `variances` are those that noise gives a whole plane's sum.
    """
    known, spread = spread is not None, _bell(1.0) if spread is None else spread
    # Where a layer's light stays within two planes, any sums can be the specimen's.
    if len(sums) < _FEWEST_PLANES or not sums.size or spread.sum() < 2 * spread.max():
        return None
    dips = _dips(sums, variances, _width(spread))
    jitter = _jitter(np.where(dips[:, None] == 1, sums, np.nan), variances, spread, known)
    # Sums that follow the specimen's layers have corners of their own, which an unknown PSF need not round off.
    total = sums.sum(axis=1)[(dips == 1) & np.isfinite(sums).all(axis=1)]
    if jitter is not None and not known and total.max() > 3 * total.min() and jitter.std() < 0.02:
        jitter = None
    if jitter is None and (dips == 1).all():
        return None
    return np.asarray(np.where(dips < _DARKEST, np.nan, dips) * (1 if jitter is None else jitter))


def _unexplained(planes: Array, total: Array, variances: Array, width: float) -> float:
    """The chi-squared of the closest sums that any specimen can give, through optics a little sharper than told."""
    errors = np.sqrt(variances[planes] + (_FAINTEST / 2 * total[planes]) ** 2) + 1e-9 * total[planes].max()
    depths = np.arange(planes[0] - 3 * width, planes[-1] + 3 * width, width / 3)
    layers = np.exp(-0.5 * ((planes[:, None] - depths) / (0.8 * width)) ** 2) * (errors.min() / errors)[:, None]
    return float(optimize.nnls(layers, total[planes] / errors, maxiter=100 * len(depths))[1] ** 2)


def _dips(sums: Array, variances: Array, width: float) -> Array:
    """The exposure of each lone plane that is darker all over than any specimen can make it, and 1 for the others."""
    total, expected = sums.sum(axis=1), np.full(len(sums), np.nan)
    for plane in range(len(sums)):
        near, far = ([at for at in (plane - by, plane + by) if 0 <= at < len(sums)] for by in (1, 2))
        if total[near].min() > 0 and np.mean(sums[plane] < _DIP * sums[near].mean(axis=0)) > 0.7:
            bend = (total[near].mean() - total[far].mean()) / 3 if len(near) == len(far) == 2 else 0
            expected[plane] = total[near].mean() + np.nan_to_num(np.clip(bend, -total[near].min() / 2, None))
    dips, others = np.ones(len(sums)), np.flatnonzero(np.isfinite(total) & np.isnan(expected))
    for plane in np.flatnonzero(total < _DIP * expected).tolist():
        around = others[np.abs(others - plane) <= _SPAN // 4]
        if len(around) >= 4 and total[around].max() > 0:
            without, within = (
                _unexplained(planes, total, variances, width) for planes in (around, np.sort(np.r_[around, plane]))
            )
            dips[plane] = total[plane] / expected[plane] if within > 4 * (without + len(around)) else 1
    return dips


def _jitter(sums: Array, variances: Array, spread: Array, known: bool) -> Array | None:
    total = sums.sum(axis=1)
    # A plane with next to no light says nothing of the lamp.
    planes = np.flatnonzero(total > 1e-3 * total.max(initial=0, where=np.isfinite(total)))
    if len(planes) < _FEWEST_PLANES:
        return None
    # The noise of sparse counts is measured too low, by up to a half.
    spans = np.array_split(planes, 1 + len(planes) // _SPAN)
    impossible = sum(_unexplained(span, total, variances, _width(spread)) for span in spans) > 3 * len(planes)
    # Without a PSF next to any sums are possible, and only a long run of ups and downs points to the lamp.
    if not impossible and (known or len(planes) < 16):
        return None
    sums, total = sums[planes], total[planes]
    noise = variances[planes] / total**2
    fits = [_fit(planes, total, noise, np.convolve(spread, _bell(width))) for width in (0.2, 1, 2, 3.5, 6, 10, 17, 30)]
    likelihood, level, rough = max((fit for fit, _ in fits), key=lambda fit: fit[0])
    if level < _FAINTEST or likelihood < max(steady for _, steady in fits) + 3:
        return None
    flicker = rough @ (total - total.mean())
    if flicker.std() < _FAINTEST or flicker.max() > 0.5:
        return None
    # In white jitter the median step is 0.67 of the root mean square. A few layers make a few large ones.
    if not impossible and np.median(np.abs(flicker)) < 0.45 * flicker.std():
        return None
    # A specimen's own ups and downs differ from patch to patch. The lamp's are the same in each.
    lit = sums[:, sums.min(axis=0) > 0]
    own = rough @ (lit - lit.mean(axis=0)) * total[:, None] / lit
    if 2 * lit.shape[1] < sums.shape[1] or np.median(flicker @ own) < 0.7 * (flicker @ flicker):
        return None
    # In the quickest changes, this share is 1 for patches that have nothing in common, whatever the PSF.
    quick, apart = (np.diff(each, 3, axis=0).var(axis=0) for each in (flicker, own - flicker[:, None]))
    if np.median(apart) > (0.3 if impossible else 0.15) * lit.shape[1] * quick:
        return None
    factors = np.ones(len(variances))
    factors[planes] = 1 / (1 - flicker)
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
