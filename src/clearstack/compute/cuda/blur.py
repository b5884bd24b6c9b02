"""The blur operator on a GPU, by whole-volume FFTs. CuPy's plan cache keeps their two plans."""

import math
from typing import Any

import numpy as np

from clearstack.compute.cuda.kernels import Launcher
from clearstack.compute.device import Blur, fast_shape
from clearstack.compute.spectra import transfer_function
from clearstack.model.arrays import DeviceArray, Region, Shape


class CudaBlur(Blur):
    def __init__(self, device: Any, module: Any, image_shape: Shape, psf: DeviceArray) -> None:
        super().__init__(image_shape, psf.shape)
        self._device = device
        self._padded = device.xp.empty(fast_shape(self.grid), np.float32)
        self._whole = tuple(slice(0, side) for side in self.grid)
        self._launch = Launcher(module, math.prod(self.grid))
        self.set_psf(psf)

    def set_psf(self, psf: DeviceArray) -> None:
        self._otf = self._device.xp.ascontiguousarray(transfer_function(self._device, psf, self._padded.shape))

    def forward(self, estimate: DeviceArray, out: DeviceArray) -> None:
        out[...] = self._filter(estimate, self._whole, 1.0)[self.window]

    def adjoint(self, image: DeviceArray, out: DeviceArray) -> None:
        out[...] = self._filter(image, self.window, -1.0)[self._whole]

    def _filter(self, array: DeviceArray, place: Region, sign: float) -> DeviceArray:
        self._padded.fill(0)
        self._padded[place] = array
        spectrum = self._device.xp.ascontiguousarray(self._device.fft.rfftn(self._padded))
        self._launch("multiply_spectrum", spectrum, self._otf, sign, spectrum.size)
        return self._device.fft.irfftn(spectrum, self._padded.shape, overwrite_x=True)
