"""Restoring a whole stack on coarse pixels with the whole cone, to learn the haze that lies over each voxel.

Haze is what converges most slowly, over hundreds of iterations. On binned pixels they are cheap, and each
level starts from the one before.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from clearstack.compute.blur import Blur, Transfer, box_of, padded_shape
from clearstack.compute.device import Device, Prior
from clearstack.model.arrays import Array, Shape
from clearstack.psf.cone import Cone, coarser
from clearstack.psf.layers import shares
from clearstack.quality.noise import Noise
from clearstack.solving.haze import Haze
from clearstack.solving.problem import Problem, Step
from clearstack.solving.richardson_lucy import Solver

# Each level's binning over the finest one's, and its iterations for each estimated plane. The slowest haze
# has a contrast of one over the depth, so with momentum the iterations grow as the depth does.
_LEVELS = {4: 2.4, 2: 2.4, 1: 1.5}
# The smoothness, over the noise relative to the light. It only has to keep the noise from growing: from a
# quarter to four times it, results differ by 0.3 dB.
_SMOOTHNESS = 0.015
_BYTES_PER_VOXEL, _BYTES_PER_LAYER = 40, 8
# Light that enters or leaves at the sides can pass for bleaching or for another aperture, but then the misfit
# falls by less than this factor.
_CLEARLY_BETTER = 0.75
# A usual camera's, in photons. The offset that the noise points to is too low by its square.
_READ_NOISE = 1.5
_APERTURES = 1 - 0.06 * np.arange(8)


def binning_for(cone: Cone, shape: Shape, budget: float, rough: bool = False) -> Shape:
    """Pixels about as wide as the focus, or wider if the memory is short."""
    # Not binning gains 0.5 dB where the pixels are that wide already, for twice the time: worth it in a small stack.
    least = 1 if min(cone.spacing[1:]) > 0.9 * cone.lateral_width and math.prod(shape) <= 2**21 else 2
    wanted = [max(least, round(cone.lateral_width / step)) for step in cone.spacing[1:]]
    for growth in np.arange(1 + rough, 64, 0.5):
        binning = (
            1,
            *(max(1, min(int(factor * growth), side // 4)) for factor, side in zip(wanted, shape[1:], strict=True)),
        )
        if haze_memory(cone, shape, binning) <= budget:
            break
    return binning


def haze_memory(cone: Cone, shape: Shape, binning: Shape) -> int:
    grid = padded_shape(coarser(shape, binning), box_of(coarser(cone.margin(shape), binning)))
    return (_BYTES_PER_VOXEL + _BYTES_PER_LAYER * len(cone.depths)) * math.prod(grid)


def binned(image: Array, binning: Shape) -> Array:
    """The mean of the usable pixels in each bin of the last two axes. Like them, it can be masked or saturated."""

    def summed(values: Array) -> Array:
        for axis in (-2, -1):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], binning[axis]), axis, np.float32)
        return values

    usable = np.isfinite(image)
    with np.errstate(invalid="ignore", over="ignore"):
        means = summed(np.where(usable, image, 0)) / summed(usable)
    if not usable.all():
        # A bin that is clipped in part is neither known nor known to be above the ceiling.
        clipped = summed(image == np.inf) > 0
        means[clipped] = np.where(np.isnan(means[clipped]), np.inf, np.nan)
    return means


@dataclass(frozen=True, eq=False)
class Dehazing:
    device: Device
    cone: Cone
    #: The image's shape, and its pixels once they are binned.
    shape: Shape
    coarse: Array
    binning: Shape
    offset: float
    ceiling: float
    #: The noise of one unbinned pixel.
    noise: Noise
    #: What each plane's light is divided by.
    exposure: Array | None = None

    @property
    def _levels(self) -> dict[int, int]:
        depth = min(max(self.shape[0] + 2 * self.cone.margin(self.shape)[0], 32), 160)
        return {
            factor: round(share * depth)
            for factor, share in _LEVELS.items()
            if factor == 1 or min(self.coarse.shape[1:]) >= 5 * factor
        }

    @cached_property
    def _prior(self) -> Prior:
        light = np.maximum(self.coarse[np.isfinite(self.coarse)][::7].astype(np.float64) - self.offset, 0)
        level = float(light @ light / light.sum()) if light.any() else 1.0
        ratio = math.sqrt(self.noise.variance(level + self.offset)) / level
        return Prior(smoothness=_SMOOTHNESS * min(max(ratio, 0.005), 1.0))

    @cached_property
    def _pedestal(self) -> float:
        """An even level that is no light. Left in, it keeps empty space off zero, where the haze is pinned down."""
        light = binned(self.coarse, (4, 4)) - self.offset
        darkest = float(np.quantile(light[np.isfinite(light)], 0.001)) if np.isfinite(light).any() else 0.0
        return max(min(_READ_NOISE**2 * self.noise.gain, 0.8 * darkest), 0.0)

    def misfit(self) -> float:
        """The deviance after a short run on the coarsest pixels. It rises steeply if the cone's angle is wrong."""
        factor = max(self._levels)
        steps = self._solver(factor)[0].iterate(self._prior)
        return next(islice(steps, self._levels[factor] // 2, None)).fit

    def aperture(self) -> Generator[Step, None, float]:
        """The NA of the cone that fits clearly best, up to the objective's.

        The steepest rays are the first to be reflected at the coverslip or lost in the lenses, so the haze of a
        real objective of high NA is narrower than its rating says.
        """
        assert self.cone.optics.na
        misfits: dict[float, float] = {}
        for aperture in (self.cone.optics.na * _APERTURES).tolist():
            yield Step(0, 1, "Measuring the cone")
            misfits[aperture] = replace(self, cone=self.cone.narrowed(aperture)).misfit()
            if misfits[aperture] > min(misfits.values()):
                break
        apertures, values = list(misfits), list(misfits.values())
        best = int(np.argmin(values))
        if not values[best] < _CLEARLY_BETTER * values[0]:
            return apertures[0]
        if best == len(values) - 1:
            return round(apertures[best], 3)
        bend, tilt, _ = np.polyfit(apertures[best - 1 : best + 2], values[best - 1 : best + 2], 2)
        return round(float(-tilt / (2 * bend)), 3)

    def bleaching(self) -> Generator[Step, None, Array | None]:
        """The exposure of each plane, where one that falls at a steady rate fits the cone clearly better."""
        factor = max(self._levels)
        light = binned(self.coarse, (factor, factor)) - np.float32(self.offset)
        places = np.linspace(-0.5, 0.5, len(light))
        usable = np.isfinite(light).all(axis=0)
        sums = light[:, usable].sum(axis=1, dtype=np.float64)
        if len(light) < 4 or sums.min() <= 0:
            return None
        slope = float(-np.polyfit(places, np.log(sums), 1)[0])
        if abs(slope) < 0.02:
            return None
        misfits: dict[float, float] = {}
        tries = [0.0, slope, 2 * slope]
        for rate in tries:
            yield Step(0, 1, "Looking for bleaching")
            misfits[rate] = replace(self, exposure=np.exp(-rate * places)).misfit()
            if len(misfits) == 3:
                bend, tilt, _ = np.polyfit(tries, list(misfits.values()), 2)
                tries += [float(np.clip(-tilt / (2 * bend), -3 * abs(slope), 3 * abs(slope)))] if bend > 0 else []
        best = min(misfits, key=misfits.__getitem__)
        if not misfits[best] < _CLEARLY_BETTER * misfits[0.0] or abs(best) < 0.02:
            return None
        return np.exp(-best * places) / np.exp(-best * places).mean()

    def haze(self) -> Generator[Step, None, Haze]:
        known: Haze | None = None
        done, total = 0, sum(self._levels.values())
        for factor, iterations in self._levels.items():
            solver, binning = self._solver(factor)
            solver.start(known and replace(known, binning=(1, *(known.binning[-1] // binning[-1],) * 2)))
            for _, progress in zip(range(iterations), solver.iterate(self._prior, resume=True), strict=False):
                done += 1
                yield Step(done, total, "Finding the haze", fit=progress.fit)
            estimate = solver.whole_estimate()
            margin = tuple(span.start for span in solver.blur.window)
            known = Haze(estimate[:0], estimate, margin, binning, 1.0, self.offset)
            del solver
        assert known
        far = self.cone.transfer(self.shape, self.binning, far=True)
        light = self.device.xp.empty(self.coarse.shape, np.float32)
        self._blur(light.shape, self.cone, far).forward(self.device.upload(known.estimate), light)
        assert far.light is not None
        near = np.atleast_1d(far.light.sum() - far.planes[..., 0, 0].real.sum(axis=-1, dtype=np.float64))
        share = float(near[len(near) // 2])
        haze = self.device.download(light).clip(0) + np.float32(self._pedestal)
        gains = tuple((near / share).tolist()) if self.cone.depths else ()
        return replace(known, light=haze, share=share, layer_gains=gains, pedestal=self._pedestal)

    def _blur(self, shape: Shape, cone: Cone, transfer: Transfer) -> Blur:
        planes, margin = tuple(plane for plane, _ in cone.depths), transfer.margin[0]
        return self.device.blur(shape, transfer, shares(planes, -margin, shape[0] + 2 * margin) if planes else None)

    def _solver(self, factor: int) -> tuple[Solver, Shape]:
        binning = (1, *(factor * each for each in self.binning[1:]))
        image = binned(self.coarse, (factor, factor)) if factor > 1 else self.coarse
        if self.exposure is not None:
            image = ((image - self.offset) / self.exposure[:, None, None] + self.offset).astype(np.float32)
        problem = Problem(image, None, None, self.device, self.ceiling)
        # Differences count per half a focus's width, whatever the pixels are.
        weights = [
            self.cone.lateral_width / 2 / (step * each) for step, each in zip(self.cone.spacing, binning, strict=True)
        ]
        # The coarsest pixels are wider than anything that the depth changes.
        cone = self.cone.unlayered() if factor == max(_LEVELS) else self.cone
        blur = self._blur(image.shape, cone, cone.transfer(self.shape, binning))
        return Solver(problem, self.offset, self._pedestal, blur=blur, weights=weights), binning
