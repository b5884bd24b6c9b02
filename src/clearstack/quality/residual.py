"""What a result leaves unexplained."""

import numpy as np
from scipy import ndimage, signal

from clearstack.model.arrays import Array, LazyArray
from clearstack.model.errors import InputError
from clearstack.psf.geometry import fwhm

# Detail is what a Gaussian of this many lateral widths of the PSF takes away.
_DETAIL_WIDTHS = 1.5


def residual(raw: LazyArray, result: LazyArray, psf: Array, background: float = 0.0) -> Array:
    """raw - (result blurred again + background). With the right PSF it is noise without structure.

    Within a PSF's radius of the border it also holds the light from outside the field, which a result does not show.
    After a run with a cone, `psf` is only its middle: use `unexplained`.
    """
    reblurred = signal.fftconvolve(_continued(raw, result, psf), psf, "valid")
    return np.asarray(np.asarray(raw, np.float32) - reblurred - np.float32(background))


def unexplained(raw: LazyArray, result: LazyArray, psf: Array, background: float) -> Array:
    """The residual. Of a stack, only that of the fine detail.

    A stack also holds haze from beyond the PSF's array and from beyond the recorded planes, which its result
    cannot give back. That haze is smooth, and leaves the rest of the light smaller by one factor. What lies
    just beyond the stack is not smooth, and shows in its first and last planes.
    """
    if len(raw.shape) == 2 or raw.shape[0] == 1:
        return residual(raw, result, psf, background)
    depth, *widths = fwhm(np.pad(psf, 1))
    specimen, before = _continued(raw, result, psf), (len(psf) - 1) // 2
    # The last plane's objects go on for about half the depth of focus. Repeated further, they would outshine it.
    beyond = np.abs(np.arange(len(specimen)) - np.arange(len(specimen)).clip(before, before + raw.shape[0] - 1))
    specimen *= np.exp(-((2 * beyond / np.nan_to_num(depth, nan=len(psf))) ** 2))[:, None, None].astype(np.float32)
    seen = np.nan_to_num(np.asarray(raw, np.float32), posinf=0, neginf=0)
    sigma = (0, *(_DETAIL_WIDTHS * width for width in widths))
    detail, reblurred = (
        each - ndimage.gaussian_filter(each, sigma) for each in (seen, signal.fftconvolve(specimen, psf, "valid"))
    )
    share = np.sum(detail * reblurred, dtype=float) / (np.sum(reblurred**2, dtype=float) or 1)
    return np.asarray(detail - np.float32(share) * reblurred, np.float32)


def _continued(raw: LazyArray, result: LazyArray, psf: Array) -> Array:
    """The result, with its border repeated as far as the PSF reaches."""
    if tuple(raw.shape) != tuple(result.shape):
        raise InputError("A zoomed result has no residual. Run it with a zoom of 1.")
    margins = [((side - 1) // 2, side // 2) for side in psf.shape]
    return np.pad(np.nan_to_num(np.asarray(result, np.float32)), margins, "edge")
