"""From a volume to its projections, and from a PSF's projection back to the PSF."""

import numpy as np
from scipy import fft, special

from clearstack.compute.device import Device
from clearstack.model.arrays import Array, DeviceArray

#: Each degree of the weights gives this many views: along Y and along X, with their mirror images.
VIEWS_PER_DEGREE = 4
_DEGREES, _TAPER = 8, 1.5


def project(device: Device, volume: Array) -> DeviceArray:
    """Planes of shape (views, Z, r) that obey equation 7 with the PSF's projection as their kernel.

    Each is the volume summed along Y or X, which needs no interpolation, under a Legendre polynomial that is
    tapered to zero for a specimen that leaves the field. The error grows with the weight's curvature, so the
    first views are the most exact. The kernel is even in r, so the mirror image of each plane is a view too.
    """
    pixels = device.upload(volume / (float(np.abs(volume).max()) or 1.0), np.float64)
    length, views = min(volume.shape[1:]), []
    for degree in range(_DEGREES):
        for turned in (pixels, pixels.transpose(0, 2, 1)):
            across = np.linspace(-1, 1, turned.shape[1] + 2)[1:-1]
            weight = device.upload((1 - across**2) ** _TAPER * special.eval_legendre(degree, across), np.float64)
            plane = device.xp.tensordot(turned[:, :, :length], weight, (1, 0))
            # A difference along r filters the specimen, not the kernel, and removes any even background.
            plane = plane[:, 1:] - plane[:, :-1]
            views += [plane, plane[:, ::-1]]
    return device.xp.stack(views)


def rebuild(projection: Array) -> Array:
    """The cylindrical PSF with this (Z, r) projection: its spectrum, not the plane itself, is rotated."""
    width = projection.shape[1]
    side = 4 * width + 1
    radius = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    waves = np.cos(2 * np.pi * (np.arange(width) - width // 2)[:, None, None] * radius) * (radius <= 0.5)
    inner = slice(side // 2 - width // 2, side // 2 + width // 2 + 1)
    rotated = fft.fftshift(fft.irfft2(waves, (side, side)), (1, 2))[:, inner, inner]
    psf = np.tensordot(projection, rotated, 1)
    # Cropping to the support, and the corners of the spectrum, leave a misfit; a few corrections remove it.
    for _ in range(4):
        psf = (psf + np.tensordot(projection - psf.sum(axis=1), rotated, 1)).clip(0)
    return (psf / psf.sum()).astype(np.float32)
