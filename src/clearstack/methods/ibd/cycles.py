"""Alternating updates of the image and the PSF."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import fft

from clearstack.compute.blur import fast_shape
from clearstack.compute.device import Device
from clearstack.compute.spectra import transfer_function
from clearstack.model.arrays import Array, DeviceArray, Shape

Noise = Literal["poisson", "least-squares"]
Borders = Literal["non-circulant", "hanning"]
# The paper's window rises over this many pixels.
_WINDOW = 16


def psf_schedule(cycles: int, first: int, falling: bool) -> list[int]:
    """The PSF iterations of each cycle: constant, or falling linearly to 1."""
    return np.rint(np.linspace(first, 1 if falling else first, cycles)).astype(int).tolist()


def autocorrelation_psf(image: Array, shape: Shape) -> Array:
    """The paper's first guess: the image's autocorrelation, less its lowest value, with unit sum."""
    grid = tuple(map(max, image.shape, shape))
    correlation = fft.irfftn(np.abs(fft.rfftn(image.astype(np.float64), grid)) ** 2, grid)
    psf = correlation[np.ix_(*(np.arange(side) - side // 2 for side in shape))]
    psf = psf - psf.min() if np.ptp(psf) > 1e-9 * abs(psf).max() else np.ones(shape)
    return (psf / psf.sum()).astype(np.float32)


class _Extrapolated:
    """An estimate that is accelerated as by Biggs and Andrews (1997)."""

    def __init__(self, device: Device, start: DeviceArray, accelerate: bool, positive: bool) -> None:
        self._xp, self._accelerate, self._positive = device.xp, accelerate, positive
        self.value = self._point = start
        self._step: DeviceArray | None = None

    def advance(self, update: Callable[[DeviceArray], DeviceArray]) -> None:
        xp = self._xp
        new = update(self._point)
        step, self._point = new - self._point, new
        if self._accelerate and self._step is not None:
            factor = xp.clip((step * self._step).sum() / ((self._step**2).sum() + np.float32(1e-30)), 0, 0.95)
            self._point = new + factor * (new - self.value)
            if self._positive:
                self._point = xp.maximum(self._point, new / 10)
        self.value, self._step = new, step


class Cycles:
    """The two estimates. Non-finite voxels of `image` are masked."""

    def __init__(
        self,
        device: Device,
        image: Array,
        psf: Array,
        constrain: Callable[[DeviceArray], DeviceArray],
        noise: Noise,
        borders: Borders,
        accelerate: bool,
    ) -> None:
        self._device, self._constrain, self._poisson = device, constrain, noise == "poisson"
        seen = np.isfinite(image)
        # Negative pixels are lifted for the run.
        self._floor = min(float(image[seen].min(initial=0)), 0.0)
        image = image - np.float32(self._floor)
        self._scale = float(image[seen].mean(dtype=np.float64)) or 1e-20
        data = np.where(seen, image, 0) / np.float32(self._scale)
        self._wraps = borders == "hanning"
        padding = [
            (side // 2 * (not self._wraps), max(side - size, 0) if self._wraps else side // 2)
            for side, size in zip(psf.shape, image.shape, strict=True)
        ]
        grid = [size + sum(pad) for size, pad in zip(image.shape, padding, strict=True)]
        self._grid = tuple(grid) if self._wraps else fast_shape(grid)
        self._window = tuple(slice(pad[0], pad[0] + size) for pad, size in zip(padding, image.shape, strict=True))
        padding = [(part.start, total - part.stop) for part, total in zip(self._window, self._grid, strict=True)]
        self._data, self._mask = device.upload(np.pad(data, padding)), device.upload(np.pad(seen, padding))
        self._taper = device.upload(np.pad(_hanning(image.shape), padding)) if self._wraps else None
        self._mask_spectrum = device.fft.rfftn(self._mask)
        self._guard = np.float32(1e-6 * max(float(data.max()), 1.0))
        # The windowed rim is hardly updated, so there the estimate has to start as the data.
        start = self._data + (1 - self._mask) + self._guard if self._wraps else device.xp.ones(self._grid, np.float32)
        self._image = _Extrapolated(device, start, accelerate, self._poisson)
        self._psf = _Extrapolated(device, constrain(device.upload(psf)), accelerate, True)
        self._reblurred = self._data

    def estimate(self) -> DeviceArray:
        return self._image.value[self._window] * np.float32(self._scale) + np.float32(self._floor)

    def psf(self) -> DeviceArray:
        return self._psf.value

    def update_image(self, iterations: int) -> float:
        """Equations 2 and 4. Returns the relative change of the last iteration."""
        otf = transfer_function(self._device, self._psf.value, self._grid)
        sensitivity = self._device.xp.maximum(self._back(self._mask_spectrum * otf.conj()), np.float32(1e-3))

        def update(estimate: DeviceArray) -> DeviceArray:
            correction = self._back(self._mismatch(self._device.fft.rfftn(estimate) * otf) * otf.conj()) / sensitivity
            return (
                self._device.xp.maximum(estimate * (1 + correction), np.float32(1e-12))
                if self._poisson
                else estimate + correction
            )

        before = self._image.value
        for _ in range(iterations):
            before = self._image.value
            self._image.advance(update)
        return math.sqrt(float(((self._image.value - before) ** 2).sum() / (self._image.value**2).sum()))

    def update_psf(self, iterations: int) -> None:
        """The same equations, with the image and the PSF changing places."""
        spectrum = self._device.fft.rfftn(self._image.value)
        if self._poisson:
            scale = self._device.xp.maximum(self._lags(self._mask_spectrum * spectrum.conj()), self._guard)
        else:
            # The longest step that is stable once the PSF's sum is fixed: by the strongest frequency but zero.
            scale = (abs(spectrum).reshape(-1)[1:] ** 2).max() * np.float32(
                self._psf.value.size / self._data.size
            ) + self._guard

        def update(psf: DeviceArray) -> DeviceArray:
            correction = (
                self._lags(
                    self._mismatch(spectrum * transfer_function(self._device, psf, self._grid)) * spectrum.conj()
                )
                / scale
            )
            return self._constrain(psf * (1 + correction) if self._poisson else psf + correction - correction.mean())

        for _ in range(iterations):
            self._psf.advance(update)

    def fit(self) -> float:
        """The mean deviance of the last reblurred image, as RL-TV reports it."""
        excess = self._mask * (self._data - self._reblurred)
        misfit = (excess**2 / (self._data + abs(self._reblurred) + self._guard)).sum()
        return 2 * float(misfit / self._mask.sum()) * self._scale

    def _mismatch(self, blurred_spectrum: DeviceArray) -> DeviceArray:
        """The spectrum of data / reblurred - 1, or of data - reblurred."""
        reblurred = self._back(blurred_spectrum)
        if self._taper is not None:
            # Equation 5.
            reblurred = self._taper * reblurred + (1 - self._taper) * self._data
        self._reblurred = reblurred
        excess = self._mask * (self._data - reblurred)
        if self._poisson:
            excess /= self._device.xp.maximum(reblurred, np.float32(0)) + self._guard
        return self._device.fft.rfftn(excess)

    def _back(self, spectrum: DeviceArray) -> DeviceArray:
        return self._device.fft.irfftn(spectrum, self._grid)

    def _lags(self, spectrum: DeviceArray) -> DeviceArray:
        """A correlation, at the lags that the PSF covers."""
        correlation = self._back(spectrum)
        for axis, side in enumerate(self._psf.value.shape):
            lags = (self._device.xp.arange(side) - side // 2) % self._grid[axis]
            correlation = self._device.xp.take(correlation, lags, axis)
        return correlation


def _hanning(shape: Shape) -> Array:
    ramps = []
    for side in shape:
        inward = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
        ramps.append(np.sin(np.pi / 2 * np.minimum(inward / max(min(_WINDOW, side // 4), 0.5), 1)) ** 2)
    return np.asarray(math.prod(np.ix_(*ramps)))
