"""What a blindly estimated PSF is held to."""

from typing import Literal

import numpy as np

from clearstack.compute.device import Device
from clearstack.compute.spectra import frequencies
from clearstack.model.arrays import DeviceArray, Shape, Spacing

Symmetry = Literal["none", "zero-phase", "cylindrical", "both"]


class Constraints:
    """Projects a PSF of odd shape onto: symmetric, band-limited, non-negative, of unit sum.

    `cutoff` is the highest lateral frequency, in cycles per unit of `spacing`.
    """

    def __init__(
        self,
        device: Device,
        shape: Shape,
        symmetry: Symmetry,
        spacing: Spacing | None = None,
        cutoff: float | None = None,
    ) -> None:
        self._device, self._symmetry = device, symmetry
        steps = spacing[-2:] if spacing else (1.0, 1.0)
        if symmetry in ("cylindrical", "both"):
            y, x = ((np.arange(side) - side // 2) * step for side, step in zip(shape[-2:], steps, strict=True))
            # Rings a third of a pixel wide: wider ones would flatten the core.
            rings = np.unique(np.rint(3 * np.hypot(y[:, None], x) / min(steps)), return_inverse=True)[1].ravel()
            members = rings[:, None] == np.arange(rings.max() + 1)
            self._members, self._shares = (device.upload(members), device.upload((members / members.sum(axis=0)).T))
        self._band = device.upload(np.hypot(*frequencies(shape[-2:], steps)) <= cutoff) if cutoff else None

    def __call__(self, psf: DeviceArray) -> DeviceArray:
        device = self._device
        if self._symmetry in ("zero-phase", "both"):
            psf = (psf + psf[(slice(None, None, -1),) * psf.ndim]) / 2
        if self._symmetry in ("cylindrical", "both"):
            psf = (psf.reshape(-1, len(self._members)) @ self._members @ self._shares).reshape(psf.shape)
        if self._band is not None:
            psf = device.fft.irfftn(device.fft.rfftn(psf, axes=(-2, -1)) * self._band, psf.shape[-2:], axes=(-2, -1))
        psf = device.xp.maximum(psf, np.float32(1e-12))
        return psf / psf.sum()
