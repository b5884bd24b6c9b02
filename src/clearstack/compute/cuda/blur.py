"""The blur operator on a GPU, by whole-volume FFTs. CuPy's plan cache keeps their two plans."""

import math
from typing import Any

import numpy as np

from clearstack.compute.blur import Blur, Transfer, fast_shape
from clearstack.compute.cuda.kernels import Launcher
from clearstack.compute.spectra import transfer_function
from clearstack.model.arrays import Array, DeviceArray, Region, Shape


class CudaBlur(Blur):
    def __init__(
        self, device: Any, module: Any, image_shape: Shape, psf: DeviceArray | Transfer, shares: Array | None
    ) -> None:
        super().__init__(image_shape, psf)
        self._device = device
        depth = psf.planes.shape[-3] if isinstance(psf, Transfer) else self.grid[0]
        self._padded = device.xp.empty(fast_shape((max(depth, self.grid[0]), *self.grid[1:])), np.float32)
        self._whole = tuple(slice(0, side) for side in self.grid)
        self._launch = Launcher(module, math.prod(self.grid))
        self._shares = None if shares is None else device.upload(shares[:, :, None, None])
        self.set_psf(psf)

    def set_psf(self, psf: DeviceArray | Transfer) -> None:
        values = psf.planes if isinstance(psf, Transfer) else psf
        self._otfs = [
            self._otf(each, isinstance(psf, Transfer)) for each in ([values] if self._shares is None else values)
        ]

    def _otf(self, psf: DeviceArray, transformed: bool) -> DeviceArray:
        device, xp = self._device, self._device.xp
        if not transformed:
            return xp.ascontiguousarray(transfer_function(device, psf, self._padded.shape))
        planes = xp.zeros((len(self._padded), *psf.shape[1:]), np.complex64)
        places = (np.arange(len(psf)) - len(psf) // 2) % len(planes)
        planes[device.upload(places, np.int64)] = device.upload(psf, psf.dtype)
        return xp.ascontiguousarray(device.fft.fft(planes, axis=0))

    def forward(self, estimate: DeviceArray, out: DeviceArray) -> None:
        if self._shares is None:
            out[...] = self._filter(estimate, self._whole, self._otfs[0], 1.0)[self.window]
            return
        out[...] = sum(
            self._filter(estimate * share, self._whole, otf, 1.0)[self.window]
            for share, otf in zip(self._shares, self._otfs, strict=True)
        )

    def adjoint(self, image: DeviceArray, out: DeviceArray) -> None:
        if self._shares is None:
            out[...] = self._filter(image, self.window, self._otfs[0], -1.0)[self._whole]
            return
        out[...] = sum(
            self._filter(image, self.window, otf, -1.0)[self._whole] * share
            for share, otf in zip(self._shares, self._otfs, strict=True)
        )

    def _filter(self, array: DeviceArray, place: Region, otf: DeviceArray, sign: float) -> DeviceArray:
        self._padded.fill(0)
        self._padded[place] = array
        spectrum = self._device.xp.ascontiguousarray(self._device.fft.rfftn(self._padded))
        self._launch("multiply_spectrum", spectrum, otf, sign, spectrum.size)
        return self._device.fft.irfftn(spectrum, self._padded.shape, overwrite_x=True)
