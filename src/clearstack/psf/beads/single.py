"""One bead out of a crop that was given as a PSF: with a background, noise, hot pixels or a neighbour."""

import math

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array
from clearstack.model.errors import InputError
from clearstack.psf.background import (
    DIM,
    above_noise,
    attached,
    lateral_distance,
    mirrored,
    plane_fits,
    separate,
    stands_alone,
    white_noise,
)
from clearstack.psf.focus import FWHM_PER_SIGMA
from clearstack.psf.geometry import centre_of, widths_at


def isolate_bead(planes: Array, changes: list[str]) -> Array | None:
    """The light of the crop's own bead, with a sentence for each change. None where the 3-D array is a clean PSF."""
    if min(planes.shape[-2:]) < 7:
        return None
    smooth = _smoothed(planes)
    peak = np.array(np.unravel_index(smooth.argmax(), smooth.shape))
    noise = _noise_of_a_background(planes, peak)
    if noise is None and np.abs(np.subtract(ndimage.center_of_mass(planes), centre_of(planes.shape))).max() <= 0.25:
        return None
    seen = widths_at(smooth, peak, planes.shape)
    seen[0] = np.nan_to_num(seen[0], nan=len(planes) / 2)
    seen[1:] = np.nan_to_num(seen[1:], nan=np.nan_to_num(np.fmin(*seen[1:]), nan=min(planes.shape[1:]) / 2))
    widths = np.sqrt(np.maximum(seen**2 - FWHM_PER_SIGMA**2, 1))
    peak, others = _beads_in(smooth, peak, seen, noise or 0.0)
    own = np.ones(planes.shape[1:], bool)
    for other in others:
        own &= lateral_distance(own.shape, peak, widths) < lateral_distance(own.shape, other, widths)
    if noise is None:
        if not others:
            return None
        signal, floor = planes.clip(0), 0.0
    else:
        planes = _without_hot_pixels(planes, smooth, noise, changes)
        bead = separate(planes, peak, widths, noise, np.broadcast_to(own, planes.shape))
        signal, floor = bead.signal, 3 * bead.unevenness
        changes.append(f"A background offset of {bead.level:.4g}, with noise of {noise:.2g}, was removed from the PSF.")
    if others:
        signal = _without_neighbours(
            signal, own, peak, [(at, smooth[tuple(at)] / smooth[tuple(peak)]) for at in others]
        )
        places = ", ".join(str(tuple(other[len(planes) == 1 :].tolist())) for other in others)
        changes.append(f"The PSF held more than one bead. The light around {places} was removed.")
    cleaned = attached(above_noise(signal, noise or 0.0, floor), peak)
    if not cleaned.any():
        raise InputError("The PSF has no peak that stands out of its noise. Use a brighter bead, or the optics.")
    if cleaned.max() < DIM * (noise or 0.0):
        changes.append("The bead is dim, so the PSF's faint parts were lost in the noise. Average several beads.")
    return cleaned


def _smoothed(planes: Array) -> Array:
    """Without hot pixels, most of the noise, and each plane's level and slope."""
    despiked = ndimage.median_filter(planes, (1, 3, 3))
    # A PSF under two pixels wide does not outlast the median.
    if np.ptp(despiked) < 1e-3 * np.ptp(planes):
        despiked = planes
    y, x = np.indices(planes.shape[1:]) / max(planes.shape[1:]) - 0.5
    basis, rim = np.array([np.ones_like(y), y, x]), np.ones(y.shape, bool)
    rim[y.shape[0] // 4 : -(y.shape[0] // 4), y.shape[1] // 4 : -(y.shape[1] // 4)] = False
    fits = plane_fits(despiked[:, rim], basis[:, rim], np.ones((len(planes), rim.sum()), bool))
    return ndimage.gaussian_filter(despiked - np.tensordot(fits, basis, 1), (len(planes) > 1, 1, 1), mode="constant")


def _noise_of_a_background(planes: Array, peak: Array) -> float | None:
    """The noise of a pedestal under the bead. None where the rim is only the PSF's own decaying tail."""
    radius = lateral_distance(planes.shape, peak, np.ones(3))
    near, far = np.quantile(radius, (0.5, 0.75))
    outer, inner = radius >= far, (radius >= near) & (radius < far)
    # A widefield cone lights the rim of the outer planes, so the darkest planes tell the level.
    darkest = planes[np.argsort(np.median(planes[:, outer], axis=1))[: max(1, len(planes) // 4)]]
    level, inside = (float(np.median(darkest[:, ring])) for ring in (outer, inner))
    noise = float(np.median([white_noise(steps) for steps in np.diff(planes)[:, outer[:, 1:] & outer[:, :-1]]]))
    # No camera's offset is so small a share of its range, and a background that was subtracted leaves zeros.
    if planes.min() > 0 and level < 1e-3 * planes.max() and (planes % 1).any():
        return None
    # A tail falls by half from the inner ring to the outer. Uneven lighting changes a pedestal far less.
    flat = abs(inside - level) <= 0.2 * abs(level) + 0.1 * noise or inside < level
    matters = (abs(level) + noise) * planes.size > 0.01 * np.abs(planes).sum()
    return noise if flat and matters and planes.max() - level > max(0.05 * abs(level), 4.5 * noise) else None


def _beads_in(smooth: Array, brightest: Array, widths: Array, noise: float) -> tuple[Array, list[Array]]:
    """The bead that the crop was made for, which is the bright one nearest its middle, and the others."""
    top = smooth[tuple(brightest)]
    needed = max(0.02 * top, 6 * noise * (2 * math.sqrt(math.pi)) ** (-1.5 if len(smooth) > 1 else -1))
    maxima = np.argwhere((smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > needed))
    beads = [brightest]
    for place in maxima[np.argsort(-smooth[tuple(maxima.T)], kind="stable")][:200]:
        apart = min(np.hypot(*((place - bead) / widths)[1:]) for bead in beads)
        if apart > 2 and stands_alone(smooth, place, widths):
            beads.append(place)
    middle = centre_of(smooth.shape)
    bright = [bead for bead in beads if smooth[tuple(bead)] > 0.25 * top] or beads
    chosen = min(bright, key=lambda bead: np.hypot(*(bead - middle)[1:]))
    return chosen, [bead for bead in beads if bead is not chosen]


def _without_hot_pixels(planes: Array, smooth: Array, noise: float, changes: list[str]) -> Array:
    """A hot pixel is far brighter than its neighbours, which on a bead rise with it."""
    around = ndimage.median_filter(planes, (1, 3, 3))
    hot = planes - around > 8 * noise + 30 * ndimage.maximum_filter(np.abs(smooth), 3) + 0.05 * smooth.max()
    if hot.any():
        changes.append(f"{hot.sum()} hot voxels of the PSF were set to the median of their neighbours.")
    return np.where(hot, around, planes)


def _without_neighbours(signal: Array, own: Array, peak: Array, others: list[tuple[Array, float]]) -> Array:
    """The bead's far side stands in for the side that is nearer another, whose light is taken off as a dimmer copy."""

    first = np.where(own, signal, mirrored(signal * own, peak))
    for place, share in others:
        signal = signal - share * ndimage.shift(first, place - peak, order=0)
    # Where neither side is the bead's own, the difference is all there is, and may hold no more than the mirror.
    mirror = mirrored(signal, peak)
    return np.where(own, signal, np.where(mirrored(1.0 * own, peak) > 0, mirror, np.minimum(signal, mirror)))
