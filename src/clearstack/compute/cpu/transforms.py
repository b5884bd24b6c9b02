"""Unnormalised, single-threaded transforms of a batch of planes, by the fastest library installed."""

import os

import scipy.fft

from clearstack.model.arrays import Array


class Transforms:
    """scipy.fft, which has no `out` and so makes a temporary of one batch."""

    name = "scipy.fft"

    def rows(self, real: Array, out: Array) -> None:
        out[...] = scipy.fft.rfft(real, workers=1)

    def rows_back(self, spectrum: Array, out: Array) -> None:
        out[...] = scipy.fft.irfft(spectrum, out.shape[-1], norm="forward", workers=1)

    def columns(self, spectrum: Array, forward: bool) -> None:
        """Transform the middle axis in place."""
        transform, norm = (scipy.fft.fft, "backward") if forward else (scipy.fft.ifft, "forward")
        result = transform(spectrum, axis=1, norm=norm, overwrite_x=True, workers=1)
        if result.ctypes.data != spectrum.ctypes.data:
            spectrum[...] = result


class DuccTransforms(Transforms):
    name = "ducc0"

    def __init__(self) -> None:
        import ducc0

        self._fft = ducc0.fft

    def rows(self, real: Array, out: Array) -> None:
        self._fft.r2c(real, axes=(2,), out=out)

    def rows_back(self, spectrum: Array, out: Array) -> None:
        self._fft.c2r(spectrum, axes=(2,), lastsize=out.shape[-1], forward=False, out=out)

    def columns(self, spectrum: Array, forward: bool) -> None:
        self._fft.c2c(spectrum, axes=(1,), forward=forward, out=spectrum)


def fastest() -> Transforms:
    """ducc0 where it is installed, unless CLEARSTACK_FFT is "scipy"."""
    if os.environ.get("CLEARSTACK_FFT") == "scipy":
        return Transforms()
    try:
        return DuccTransforms()
    except ImportError:
        return Transforms()
