"""The blur operator on a GPU, by whole-volume FFTs. CuPy's plan cache keeps their two plans."""

import math
from typing import Any

import numpy as np

from clearstack.compute.blur import Blur, Transfer, fast_shape
from clearstack.compute.cuda.kernels import Launcher
from clearstack.compute.spectra import transfer_function
from clearstack.model.arrays import DeviceArray, Region, Shape


class CudaBlur(Blur):
    def __init__(self, device: Any, module: Any, image_shape: Shape, psf: DeviceArray | Transfer) -> None:
        super().__init__(image_shape, psf)
        self._device = device
        depth = len(psf.planes) if isinstance(psf, Transfer) else self.grid[0]
        self._padded = device.xp.empty(fast_shape((depth, *self.grid[1:])), np.float32)
        self._whole = tuple(slice(0, side) for side in self.grid)
        self._launch = Launcher(module, math.prod(self.grid))
        self.set_psf(psf)

    def set_psf(self, psf: DeviceArray | Transfer) -> None:
        device, xp = self._device, self._device.xp
        if not isinstance(psf, Transfer):
            self._otf = xp.ascontiguousarray(transfer_function(device, psf, self._padded.shape))
            return
        planes = xp.zeros((len(self._padded), *psf.planes.shape[1:]), np.complex64)
        places = (np.arange(len(psf.planes)) - len(psf.planes) // 2) % len(planes)
        planes[device.upload(places, np.int64)] = device.upload(psf.planes, psf.planes.dtype)
        self._otf = xp.ascontiguousarray(device.fft.fft(planes, axis=0))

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
