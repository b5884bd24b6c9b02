"""What the Metrics dock computes of a run."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array, LazyArray, Spacing
from clearstack.psf.geometry import fwhm
from clearstack.quality import metrics
from clearstack.quality.residual import residual
from clearstack.quality.resolution import resolution
from clearstack.tuning.crop import crop_shape, richest_region

# Spectra of larger images are taken on the richest crop of this size.
_SPECTRUM_VOXELS = 2**23
# Detail is what a Gaussian of this many lateral widths of the PSF takes away.
_DETAIL_WIDTHS = 1.5


def figures_of(
    images: dict[str, tuple[LazyArray, Spacing | None]], truth: LazyArray | None, unit: str
) -> tuple[list[list[str]], dict[str, Any]]:
    """The rows of the table of figures, and a spectrum for each image."""
    raw = images["raw"][0]
    region = richest_region(raw, crop_shape(raw.shape, _SPECTRUM_VOXELS))
    columns, spectra = [], {}
    for name, (image, spacing) in images.items():
        box = tuple(
            slice(part.start * own // side, part.stop * own // side)
            for part, own, side in zip(region, image.shape, raw.shape, strict=True)
        )
        crop = np.nan_to_num(np.asarray(image[box], np.float32), posinf=0, neginf=0)
        lateral, axial = resolution(crop, spacing) if name == "raw" else (math.nan, math.nan)
        figures = {
            f"Lateral resolution ({unit})": lateral,
            f"Axial resolution ({unit})": axial,
            "MFS": metrics.mfs(crop),
            "Flux ratio": metrics.flux_ratio(image, raw),
        }
        against: dict[str, Callable[[Any, Any], float]] = {
            "PSNR (dB)": metrics.psnr,
            "SSIM": metrics.ssim,
            "MSE": metrics.mse,
        }
        columns.append(
            figures
            | ({label: measure(image, truth) for label, measure in against.items()} if truth is not None else {})
        )
        spectra[name] = tuple(part.tolist() for part in metrics.radial_mfs(crop, spacing))
    return [
        [label, *("–" if math.isnan(each[label]) else f"{each[label]:.4g}" for each in columns)] for label in columns[0]
    ], spectra


def unexplained(raw: LazyArray, result: LazyArray, psf: Array, background: float) -> Array:
    """The residual. Of a stack, only that of the fine detail.

    A stack also holds haze from beyond the PSF's array and from beyond the recorded planes, which its result
    cannot give back. That haze is smooth, and leaves the rest of the light smaller by one factor.
    """
    left = residual(raw, result, psf, background)
    if left.ndim == 2 or len(left) == 1:
        return left
    seen = np.nan_to_num(np.asarray(raw, np.float32), posinf=0, neginf=0)
    sigma = (0, *(_DETAIL_WIDTHS * width for width in fwhm(np.pad(psf, 1))[1:]))
    detail, reblurred = (each - ndimage.gaussian_filter(each, sigma) for each in (seen, np.nan_to_num(seen - left)))
    share = np.sum(detail * reblurred, dtype=float) / (np.sum(reblurred**2, dtype=float) or 1)
    return detail - np.float32(share) * reblurred
