"""The Wiener filter: one pass, as a baseline."""

import math
from collections.abc import Generator, Iterator
from typing import ClassVar, Self

import numpy as np

from clearstack.compute.device import fast_shape
from clearstack.compute.spectra import frequencies, periodic_extension, transfer_function
from clearstack.methods.base import Curve, Method, Problem, Step
from clearstack.methods.crop import crop_shape, richest_region
from clearstack.model.arrays import DeviceArray, Shape
from clearstack.model.settings import setting

_CANDIDATES = np.logspace(-8, 2, 51)


class Wiener(Method):
    """X = conj(H) Y / (|H|^2 + regularization |D|^2), where D is the gradient.

    The penalty vanishes at zero frequency, so the mean is kept. The filter is linear: it can ring and go
    negative. Beyond its borders the image is taken to be its own mirror image.

    Examples
    --------
    >>> Wiener(regularization=0.01).regularization
    0.01
    """

    name: ClassVar[str] = "wiener"
    title: ClassVar[str] = "Wiener"
    summary: ClassVar[str] = "a Wiener filter with a gradient penalty"

    regularization: float | None = setting(
        None, "Regularization", "Weight of the smoothness penalty. More gives less noise and less detail.",
        ge=0, le=1e6, log=(1e-6, 10),
    )  # fmt: skip

    def tune(self, problem: Problem) -> Generator[Step, None, Self]:
        if self.regularization is not None:
            return self
        yield Step(0, 1, "Choosing the weight")
        crop = problem.part(
            richest_region(problem.image, crop_shape(problem.image.shape, self.tuning_voxels))
        )
        spectrum, otf, penalty, _ = _spectra(crop)
        stride = (1 + spectrum.size // 300_000) | 1
        power, passed, penalty = (
            problem.device.download(part.reshape(-1)[1::stride]).astype(np.float64)
            for part in (abs(spectrum), abs(otf), penalty)
        )
        if not power.any():
            return self.replace(regularization=1.0)
        power, passed = (power / power.max()) ** 2, passed**2
        scores = []
        for weight in _CANDIDATES:
            # Generalised cross-validation: the residual over the square of its degrees of freedom.
            left = weight * penalty / (passed + weight * penalty)
            scores.append(float(np.mean(left**2 * power) / left.mean() ** 2))
        best = float(f"{_CANDIDATES[np.argmin(scores)]:.2g}")
        problem.findings.curves["Weight"] = Curve(
            "regularization",
            "cross-validation score",
            tuple(_CANDIDATES),
            tuple(scores),
            log_x=True,
            log_y=True,
        )
        problem.findings.notes.append(f"Chose the weight {best:g} by generalised cross-validation.")
        return self.replace(regularization=best)

    def steps(self, problem: Problem) -> Iterator[Step]:
        assert self.regularization is not None
        spectrum, otf, penalty, shape = _spectra(problem)
        penalty *= np.float32(self.regularization)
        # Below this, the float32 transfer function is rounding noise.
        penalty += abs(otf) ** 2 + np.float32(1e-12)
        spectrum *= otf.conj()
        spectrum /= penalty
        del otf, penalty
        restored = problem.device.fft.irfftn(spectrum, shape)[tuple(map(slice, problem.image.shape))]
        problem.findings.stopped = "The filter takes one pass."
        yield Step(1, 1, estimate=lambda: restored)

    def reach(self, psf_shape: Shape) -> Shape:
        # The inverse of a PSF is wider than the PSF.
        return tuple(side - 1 for side in psf_shape)

    def memory(self, shape: Shape, psf_shape: Shape) -> int:
        return 24 * math.prod(_grid(shape, psf_shape)) + 4 * math.prod(shape)


def _grid(shape: Shape, psf_shape: Shape) -> Shape:
    return fast_shape(
        [side + (max(reach, 32) if reach > 1 else 0) for side, reach in zip(shape, psf_shape, strict=True)]
    )


def _spectra(problem: Problem) -> tuple[DeviceArray, DeviceArray, DeviceArray, Shape]:
    """The spectra of the extended image and the PSF, the penalty |D|^2, and the extended shape."""
    device, psf = problem.device, problem.known_psf
    shape = _grid(problem.image.shape, psf.shape)
    otf = transfer_function(device, device.upload(psf), shape)
    spectrum = device.fft.rfftn(periodic_extension(device, device.upload(problem.filled()), shape))
    penalty = device.xp.zeros(spectrum.shape, np.float32)
    for frequency, weight in zip(frequencies(shape), problem.axis_weights, strict=True):
        penalty += device.upload((2 * weight * np.sin(np.pi * frequency)) ** 2)
    return spectrum, otf, penalty, shape
