"""A first estimate of the blur, from the image's power spectrum alone.

A specimen's spectrum is close to a power law with a knee, so  power = specimen |OTF|^2 + noise  is fitted for a few
families of OTF. Unlike the joint fit of an image and a PSF, this has no trivial solution without blur.
What it finds includes any blur that belongs to the specimen itself.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
from scipy import fft, ndimage, special

from clearstack.compute.threads import linear_algebra_threads
from clearstack.model.arrays import Array, Shape
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.psf.geometry import gaussian_psf, resized
from clearstack.psf.models import model_psf
from clearstack.tuning.crop import crop_shape, richest_region

Family = Literal["round", "gaussian", "disc", "cone"]
SMALLEST_SIDE = 16
#: Below this sigma, in pixels, an image is as sharp as its sampling allows.
SHARP = 0.9
# The widefield PSF that the cone family stretches. Its shape hardly depends on the optics.
_CONE = Optics(na=1.2, emission=500, immersion_index=1.515)
_CONE_SIGMAS = (0.32, 0.091)


@dataclass(frozen=True)
class BlurEstimate:
    """A family and its sizes in pixels: (Z, lateral) in 3-D, and (major, minor, angle) in 2-D."""

    family: Family
    sizes: tuple[float, ...]
    ndim: int
    #: The root mean square of the fit's residual, in natural logarithms of power.
    misfit: float
    #: A family that fits nearly as well, and its share of the PSF.
    rival: "BlurEstimate | None" = None
    rival_share: float = 0.0

    @property
    def sigmas(self) -> tuple[float, ...]:
        """The standard deviation of the PSF's core along each axis, in pixels."""
        if self.ndim == 3:
            return self.sizes[0], self.sizes[1], self.sizes[1]
        major, minor, angle = self.sizes
        return math.hypot(major * math.sin(angle), minor * math.cos(angle)), math.hypot(
            major * math.cos(angle), minor * math.sin(angle)
        )

    @property
    def support(self) -> Shape:
        reach = (15, 27, 27) if self.family == "cone" else (3.5,) * self.ndim
        limits = (30, 48, 48)[-self.ndim :]
        own = tuple(
            2 * min(math.ceil(times * sigma) + 1, most) + 1
            for times, sigma, most in zip(reach, self.sigmas, limits, strict=True)
        )
        return tuple(map(max, own, self.rival.support)) if self.rival else own

    def psf(self, shape: Shape) -> Array:
        if self.rival:
            own = replace(self, rival=None).psf(shape)
            return (1 - self.rival_share) * own + self.rival_share * self.rival.psf(shape)
        if self.family == "cone":
            return model_psf(_CONE, (_CONE_SIGMAS[0] / self.sizes[0], *(_CONE_SIGMAS[1] / self.sizes[1],) * 2), shape)
        if self.ndim == 3:
            return gaussian_psf(self.sigmas, shape)
        grid = [2 * side + 1 for side in shape]
        otf = _otf_2d(self.family, self.sizes, fft.fftfreq(grid[0])[:, None], fft.fftfreq(grid[1]))
        return resized(fft.fftshift(fft.ifft2(otf).real).clip(0), shape).astype(np.float32)


def estimate_blur(image: Array, families: tuple[Family, ...] | None = None) -> BlurEstimate:
    """The best fitting of the families; by default Gaussian or disc in 2-D, and Gaussian or cone in 3-D.

    "round" is a Gaussian that is as wide along Y as along X. The image is finite.
    """
    if min(image.shape[-2:]) < SMALLEST_SIDE or (image.ndim == 3 and len(image) < 6):
        raise InputError(
            f"An image of shape {image.shape} is too small to tell its blur from: that takes {SMALLEST_SIDE} pixels "
            "a side and, in 3-D, 6 planes. Give a PSF, the optics or the blur's width."
        )
    return best_blur(Spectrum(image), families)


@linear_algebra_threads(1)
def best_blur(spectrum: "Spectrum", families: tuple[Family, ...] | None = None) -> BlurEstimate:
    """`estimate_blur`, for a spectrum that is at hand."""
    fits = [spectrum.fit(family) for family in families or ("gaussian", "disc" if spectrum.ndim == 2 else "cone")]
    # Too much deblurring does more harm than too little, so a near tie favours the family that assumes less blur.
    if families or spectrum.ndim == 3:
        return min(fits, key=lambda fit: fit.misfit * (1.2 if fit.family == "cone" else 1))
    # Noise hides a disc's zeros, and then the two families cannot be told apart. A mixture is safe for either.
    gaussian, disc = fits
    share = float(np.clip((1.02 - gaussian.misfit / (disc.misfit or 1)) / 0.06, 0, 1))
    likelier, rival, share = (gaussian, disc, 1 - share) if share > 0.5 else (disc, gaussian, share)
    return replace(likelier, rival=rival, rival_share=share) if share else likelier


def _otf_2d(family: Family, sizes: tuple[float, ...], fy: Array, fx: Array) -> Array:
    major, minor, angle = sizes
    cos, sin = math.cos(angle), math.sin(angle)
    phase = 2 * np.pi * np.hypot(major * (fx * cos + fy * sin), minor * (fy * cos - fx * sin))
    if family != "disc":
        return np.exp(-(phase**2) / 2)
    # A disc's radius is twice its standard deviation.
    return special.j1(2 * phase + 1e-9) / (phase + 5e-10)


@cache
def _cone_table() -> Array:
    """|OTF|^2 against frequency along Z and across it, in steps of 1/64 cycle per core sigma."""
    psf = model_psf(_CONE, (_CONE_SIGMAS[0] / 2, *(_CONE_SIGMAS[1] / 2,) * 2), (61, 111, 111))
    return np.abs(fft.rfft2(psf.sum(axis=1), (128, 128))[:65]) ** 2


class Spectrum:
    """Welch's periodogram of the richest crop, on a 2-D grid: (fy, fx) for a plane, (|fz|, radial) for a volume."""

    def __init__(self, image: Array) -> None:
        image = image[richest_region(image, crop_shape(image.shape, 2_000_000))]
        self.ndim = image.ndim
        patch = tuple(map(min, image.shape, (96, 96) if image.ndim == 2 else (48, 64, 64)))
        window = math.prod(np.ix_(*(np.hanning(side + 2)[1:-1] for side in patch)))
        starts = [
            np.linspace(0, total - side, 1 + math.ceil(2 * (total - side) / side)).astype(int)
            for total, side in zip(image.shape, patch, strict=True)
        ]
        power = np.zeros(patch)
        scale = float(np.ptp(image)) or 1.0
        for corner in itertools.product(*starts):
            part = (
                image[tuple(slice(at, at + side) for at, side in zip(corner, patch, strict=True))].astype(np.float64)
                / scale
            )
            power += np.abs(fft.fftn((part - np.average(part, weights=window)) * window)) ** 2
        axes = np.meshgrid(*(fft.fftfreq(side) for side in patch), indexing="ij")
        if image.ndim == 2:
            self._a, self._b, power = (fft.fftshift(part) for part in (*axes, power))
        else:
            side = min(patch[1:])
            cell = (
                np.rint(abs(axes[0]) * patch[0]).astype(int),
                np.rint(np.hypot(axes[1], axes[2]) * side).astype(int),
            )
            shape = cell[0].max() + 1, cell[1].max() + 1
            flat = np.ravel_multi_index(cell, shape).ravel()
            power = (np.bincount(flat, power.ravel()) / np.bincount(flat).clip(1)).reshape(shape)
            self._a, self._b = np.meshgrid(np.arange(shape[0]) / patch[0], np.arange(shape[1]) / side, indexing="ij")
        radius = np.hypot(self._a, self._b)
        lowest = 2.5 / min(patch[-2:])
        # The window mixes the lowest frequencies with the mean, and sampling folds the highest.
        self._used = (
            ((radius if image.ndim == 2 else self._b) >= lowest)
            & (np.maximum(abs(self._a), abs(self._b)) <= 0.45)
            & (power > 0)
        )
        self._log_power = np.log(power[self._used])

    def fit(self, family: Family) -> BlurEstimate:
        if self._log_power.size < 20:
            return BlurEstimate("gaussian", (0.0,) * (5 - self.ndim), self.ndim, 0.0)
        shape_of = self._shape_of(family)
        count = 1 if family == "round" and self.ndim == 2 else 5 - self.ndim
        sizes, misfit = self.fit_sizes(lambda x, *_: self._passed(family, shape_of(x)), count)
        return BlurEstimate(family, shape_of(sizes), self.ndim, misfit)

    def fit_sizes(self, passed: Callable[[Array, Array, Array], Array], count: int) -> tuple[Array, float]:
        """The `count` sizes with which `passed(sizes, *frequencies)`, an |OTF|^2, fits best, and the misfit."""
        floor = float(np.quantile(self._log_power, 0.1))
        radius = np.hypot(self._a, self._b).clip(1e-3)
        cos, sin = self._b / radius, self._a / radius
        # The specimen may have a direction of its own, which is the same at all frequencies.
        harmonics = cos**2 - sin**2, 2 * cos * sin * (self.ndim == 2)

        def residual(x: Array) -> Array:
            # Level, slope, noise, two harmonics, the knee of the power law, fine grain, and the blur's sizes.
            specimen = np.exp(x[0] + x[3] * harmonics[0] + x[4] * harmonics[1]) * ((radius**2 + x[5] ** 2) / 0.01) ** (
                -x[1] / 2
            )
            specimen += math.exp(x[0] + x[6])
            signal = specimen * passed(x[7:], self._a, self._b)
            for axis in (0, 1):
                signal = ndimage.correlate1d(signal, [1 / 6, 2 / 3, 1 / 6], axis, mode="mirror")
            return np.log(signal[self._used] + math.exp(x[2])) - self._log_power

        level = float(np.quantile(self._log_power, 0.95))
        low = [level - 30, 0.0, floor - 25, -3, -3, 0, -30, 0.05, 0.05, -7][: 7 + count]
        high = [level + 30, 6.0, floor + 10, 3, 3, 0.15, -4, 14, 14, 7][: 7 + count]
        starts = [
            np.array([level, 2.0, floor, 0, 0, 0.07, -6, size, 0.95 * size, 0.5][: 7 + count])
            for size in (0.7, 1.1, 1.6, 2.3, 3.3, 5)
        ]
        # Imported here, because it is slow to load and a run with a known PSF never needs it.
        from scipy import optimize

        rough = [optimize.least_squares(residual, start, bounds=(low, high), max_nfev=8) for start in starts]
        best = optimize.least_squares(
            residual,
            min(rough, key=lambda fit: fit.cost).x,
            bounds=(low, high),
            max_nfev=60,
            loss="cauchy",
            f_scale=0.2,
        )
        return best.x[7:], float(np.sqrt(np.mean(best.fun**2)))

    def _shape_of(self, family: Family) -> Callable[[Array], tuple[float, ...]]:
        if family == "round" and self.ndim == 2:
            return lambda x: (float(x[0]), float(x[0]), 0.0)
        return lambda x: tuple(x.tolist())

    def _passed(self, family: Family, sizes: tuple[float, ...]) -> Array:
        if self.ndim == 2:
            return _otf_2d(family, sizes, self._a, self._b) ** 2
        if family == "cone":
            return ndimage.map_coordinates(
                _cone_table(), [64 * self._a * sizes[0], 64 * self._b * sizes[1]], order=1, mode="nearest"
            )
        return np.exp(-4 * np.pi**2 * ((self._a * sizes[0]) ** 2 + (self._b * sizes[1]) ** 2))
