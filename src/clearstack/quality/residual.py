"""What a result leaves unexplained."""

import numpy as np
from scipy import signal

from clearstack.model.arrays import Array, LazyArray
from clearstack.model.errors import InputError


def residual(raw: LazyArray, result: LazyArray, psf: Array, background: float = 0.0) -> Array:
    """raw - (result blurred again + background). With the right PSF it is noise without structure.

    Within a PSF's radius of the border it also holds the light from outside the field, which a result does not show.
    """
    if tuple(raw.shape) != tuple(result.shape):
        raise InputError("A zoomed result has no residual. Run it with a zoom of 1.")
    padded = np.pad(
        np.nan_to_num(np.asarray(result, np.float32)), [((side - 1) // 2, side // 2) for side in psf.shape], "edge"
    )
    return np.asarray(raw, np.float32) - signal.fftconvolve(padded, psf, "valid") - np.float32(background)
