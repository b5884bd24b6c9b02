"""Making any given PSF fit for use: cleaned, centred, resampled and normalised."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array, Shape, Spacing, as_image
from clearstack.model.errors import InputError
from clearstack.psf.geometry import centre_of, resample, trim, window

_MOST_VOXELS = 2**28


def prepare_psf(
    psf: Any, image_shape: Shape | None = None, spacing: Spacing | None = None, psf_spacing: Spacing | None = None
) -> tuple[Array, list[str]]:
    """Return a float32 PSF of unit sum centred at ``shape // 2``, and a sentence for each change.

    A PSF that is already clean and centred is only normalised. It is resampled where both `spacing`
    (the image's) and `psf_spacing` are known, and given the axes of `image_shape`.
    """
    psf = as_image(psf, "PSF")
    if math.prod(psf.shape) > _MOST_VOXELS:
        raise InputError(f"The PSF has shape {tuple(psf.shape)}, which is too large. Crop it around one bead.")
    psf = np.array(psf, np.float64)
    changes: list[str] = []
    broken = ~np.isfinite(psf)
    if broken.all():
        raise InputError("The PSF holds only NaN or infinite values. Export it again, or model it from the optics.")
    if broken.any():
        psf[broken] = np.median(psf[~broken])
        changes.append(f"{broken.sum()} NaN or infinite voxels of the PSF were set to its median.")
    if psf.max() <= 0:
        raise InputError("The PSF is empty: it has no positive value. Choose another, or model it from the optics.")
    psf = _centred(_without_background(psf, changes), changes)
    if spacing and psf_spacing:
        psf = _resampled(psf, psf_spacing, spacing, changes)
    if image_shape is not None:
        psf = _with_axes_of(psf, image_shape, changes)
    if changes:
        changes[-1] += " The PSF was normalised to unit sum."
    return np.ascontiguousarray(psf / psf.sum(), np.float32), changes


def _without_background(psf: Array, changes: list[str]) -> Array:
    level, noise = _background(psf)
    if not (level or noise):
        if psf.min() < -1e-3 * psf.max():
            changes.append("Negative values of the PSF were set to zero.")
        return psf.clip(0)
    cleaned = above_noise(psf - level, noise)
    if not cleaned.any():
        raise InputError("The PSF has no peak that stands out of its noise. Use a brighter bead, or the optics.")
    changes.append(f"A background offset of {level:.4g}, with noise of {noise:.2g}, was removed from the PSF.")
    return cleaned


def above_noise(signal: Array, noise: float) -> Array:
    """Keep each voxel at the finest smoothing at which it stands out of white noise, and zero the rest.

    Clipping alone would leave half of the noise, which over a whole stack outweighs the bead.
    """
    cleaned = np.zeros_like(signal)
    for sigma in (4.0, 2.0, 1.0, 0.0) if noise else (0.0,):
        # Brighter voxels are kept at a finer scale, and must not bleed into their dim neighbours.
        gain = (2 * math.sqrt(math.pi) * sigma) ** (-signal.ndim / 2) if sigma else 1.0
        smooth = ndimage.gaussian_filter(np.minimum(signal, 4.5 * noise), sigma, mode="constant") if sigma else signal
        cleaned = np.where(smooth > 4.5 * noise * gain, smooth, cleaned)
    return cleaned


def _background(psf: Array) -> tuple[float, float]:
    """The level and noise of a flat pedestal; zeros where the rim is only the PSF's own decaying tail."""
    if min(psf.shape[-2:]) < 7:
        return 0.0, 0.0
    planes = psf.reshape(-1, *psf.shape[-2:])
    peak = np.unravel_index(ndimage.uniform_filter(planes.max(axis=0), 3).argmax(), planes.shape[1:])
    y, x = np.ogrid[: planes.shape[1], : planes.shape[2]]
    radius = np.hypot(y - peak[0], x - peak[1])
    near, far = np.quantile(radius, (0.5, 0.75))
    outer, inner = planes[:, radius >= far], planes[:, (radius >= near) & (radius < far)]
    # A widefield cone lights the rim of the outer planes, so the darkest planes tell the level.
    darkest = np.argsort(np.median(outer, axis=1))[: max(1, len(planes) // 4)]
    rim = outer[darkest]
    middle = np.median(rim)
    level = float(rim[np.abs(rim - middle) <= 4 * rim.std()].mean())
    noise = float(np.sqrt(np.mean(np.minimum(np.diff(rim) ** 2, 32 * rim.var())) / 2))
    flat = abs(inner[darkest].mean() - level) <= 0.1 * (abs(level) + noise)
    matters = (abs(level) + noise) * psf.size > 0.01 * np.abs(psf).sum()
    return (level, noise) if flat and matters and psf.max() - level > max(0.2 * abs(level), 6 * noise) else (0.0, 0.0)


def _centred(psf: Array, changes: list[str]) -> Array:
    """Leave a PSF whose peak, or the middle of whose bright core, is at the centre. Else move it there."""
    centre = centre_of(psf.shape)
    core = np.array(ndimage.center_of_mass(np.where(psf >= psf.max() / 2, psf, 0)))
    centroid = np.array(ndimage.center_of_mass(psf))
    balanced = np.abs(core - centre).max() <= 0.6 or (not changes and np.abs(centroid - centre).max() <= 0.25)
    if psf[centre] < 0.999 * psf.max() and not balanced:
        smooth = ndimage.gaussian_filter(psf, 1.0 if changes else 0.0, mode="constant")
        labels, _ = ndimage.label(smooth >= 0.9 * smooth.max())
        top = labels == labels.flat[smooth.argmax()]
        peak = tuple(round(at) for at in ndimage.center_of_mass(smooth * top))
        if peak != centre:
            psf = window(psf, peak, psf.shape)
            changes.append(f"The PSF's peak was off centre, at {peak}, and was centred at {centre}.")
    return trim(psf, 1e-4) if changes else psf


def _resampled(psf: Array, old: Spacing, new: Spacing, changes: list[str]) -> Array:
    shared = min(len(old), len(new), psf.ndim)
    kept = (1.0,) * (psf.ndim - shared)
    old, new = old[-shared:], new[-shared:]
    ratios = np.array(old) / new
    if np.allclose(ratios, 1, atol=0.005):
        return psf
    before, after = (" × ".join(f"{step:.4g}" for step in steps) for steps in (old, new))
    if ratios.max() > 50 or ratios.min() < 1 / 50 or psf.size * ratios.prod() > _MOST_VOXELS:
        raise InputError(
            f"The PSF's voxels ({before} µm) are unlike the image's ({after} µm). Check both calibrations."
        )
    changes.append(f"The PSF was resampled from voxels of {before} µm to the image's {after} µm.")
    return resample(psf, kept + old, kept + new)


def _with_axes_of(psf: Array, image_shape: Shape, changes: list[str]) -> Array:
    single = len(image_shape) == 2 or image_shape[0] == 1
    if psf.ndim == 3 and len(psf) > 1 and single:
        changes.append("The image is a single plane, so only the focal plane of the 3-D PSF was used.")
        psf = psf[len(psf) // 2]
        if not psf.any():
            raise InputError("The middle plane of the PSF is empty. Give a 2-D PSF for this single plane.")
    elif psf.ndim == 2 and not single:
        changes.append("The PSF is 2-D, so each plane was deblurred without the light of its neighbours.")
    return psf.reshape((-1,) * (len(image_shape) - 2) + psf.shape[-2:])
