"""Runs on a crop, scored by how well they predict voxels that they did not see."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from clearstack.compute.device import Prior
from clearstack.model.arrays import Array, DeviceArray
from clearstack.model.findings import Findings
from clearstack.psf.geometry import fwhm
from clearstack.quality.noise import measure_noise
from clearstack.solving.problem import Problem, Step
from clearstack.solving.richardson_lucy import Acceleration, Solver
from clearstack.tuning.crop import crop_shape, richest_region
from clearstack.tuning.holdout import split

CROP_VOXELS = 240_000
# A trial ends once a sixth of its iterations have not lowered the score by this share.
_WORTHWHILE = 3e-5
# By the PSF's Euclidean norm. A compact PSF needs so few iterations that the score of the extrapolated
# point, which comes free, is too far from the estimate's own.
_COMPACT = 0.04


@dataclass(frozen=True)
class Trial:
    """The held-out score at each iteration with one prior, and the iteration to stop at."""

    scores: list[float]
    stop: int
    #: The last iteration's deviance, on the voxels that were not held out.
    fit: float

    @property
    def score(self) -> float:
        return self.scores[self.stop - 1]


class Trials:
    """Runs on the richest crop of an image, all with the same voxels held out."""

    def __init__(
        self,
        problem: Problem,
        offset: float,
        background: float = 0.0,
        acceleration: Acceleration = "momentum",
        voxels: int = CROP_VOXELS,
    ) -> None:
        self.acceleration, self.warm = acceleration, problem.haze is not None
        self.region = richest_region(problem.image, crop_shape(problem.image.shape, voxels))
        crop, psf = problem.part(self.region), problem.known_psf
        self.noise = measure_noise(crop.image)
        self._sharpness = float(np.linalg.norm(psf))
        #: The PSF's lateral width in pixels.
        self.width = float(np.nanmax([*fwhm(np.pad(psf, 2))[-2:], 1.0]))
        self.split = split(crop.image, psf, self.noise)
        self.solver = Solver(replace(crop, image=self.split.image), offset, background, self.split.held_out)
        self._offset = offset
        self._detail: Array | None = None
        usable = np.isfinite(crop.image)
        counts = np.where(usable, crop.image - np.float32(offset), 0)
        own = counts - crop.haze.light_on(counts.shape) * usable if crop.haze else counts
        own = ndimage.uniform_filter(own, 3).clip(0).astype(np.float64)
        self.spread = float(counts[usable].std(dtype=np.float64)) if usable.any() else 0.0
        #: False for an image that is flat, or too small to hold anything out.
        self.informative = len(self.split.held_out.indices) >= 10 and self.spread > 0 and bool(own.any())
        #: The noise of one update, relative to the estimate: a prior of this weight just holds it down.
        self.natural_weight = 0.0
        if own.any():
            # The level at which most of the light in focus is, and the noise there.
            level, total = (float((own * each).sum() / own.sum()) for each in (own, counts))
            self.natural_weight = self._sharpness * math.sqrt(self.noise.variance(total + offset)) / level

    @classmethod
    def of_psfs(cls, problem: Problem, psf: Array, voxels: int) -> Self:
        """Trials for comparing PSFs of this one's shape."""
        return cls(replace(problem, psf=psf, findings=Findings()), problem.offset, voxels=voxels)

    def run(
        self,
        prior: Prior,
        most: int,
        exact: bool = False,
        phase: str = "",
        psf: Callable[[], DeviceArray] | None = None,
        least: int = 1,
        worthwhile: float = _WORTHWHILE,
    ) -> Generator[Step, None, Trial]:
        """Iterate from the start until the score stops falling, but at least `least` times; or exactly `most` times."""
        scores: list[float] = []
        # The estimate behind a haze has seen the held-out voxels, which flatters the first iterations.
        least = min(max(least, 8 if self.warm else 1), most)
        gained, bar = least, math.inf
        for iteration, progress in enumerate(self.solver.iterate(prior, self.acceleration), 1):
            assert progress.held_out is not None
            score = self.solver.score() if self._sharpness > _COMPACT and iteration >= least else progress.held_out
            scores.append(score)
            yield self._step(iteration, most, phase or _trying(prior), psf, progress.fit, score, progress.change)
            if iteration >= least and score < bar:
                gained, bar = iteration, score * (1 - worthwhile)
            if iteration == most or (not exact and iteration >= gained + max(5, gained // 6)):
                break
        return Trial(scores, most if exact else least + int(np.argmin(scores[least - 1 :])), progress.fit)

    def go_on(self, prior: Prior, iterations: int, phase: str = "") -> Generator[Step, None, float]:
        """Iterate from the present estimate, and return the score."""
        steps = self.solver.iterate(prior, self.acceleration, resume=True)
        for iteration, (fit, held_out, change) in zip(range(1, iterations + 1), steps, strict=False):
            yield self._step(iteration, iterations, phase or _trying(prior), None, fit, held_out, change)
        return self.solver.score()

    def inspect(self) -> tuple[float, float]:
        """The held-out error where the specimen has its detail, and the share of the light that the estimate lacks.

        The error is weighted by the squared curvature of the first estimate that is inspected, once it is blurred.
        """
        predicted, (indices, values) = self.solver.reblurred(), self.split.held_out
        if self._detail is None:
            curvature = ndimage.laplace(ndimage.gaussian_filter(predicted, 1.0)).reshape(-1)[indices]
            self._detail = curvature.astype(np.float64) ** 2 + 1e-300
        squares = (predicted.reshape(-1)[indices] - values.astype(np.float64)) ** 2
        seen = np.isfinite(self.split.image)
        recorded = self.split.image[seen].astype(np.float64)
        lost = (recorded - predicted[seen]).sum() / max(np.abs(recorded - self._offset).sum(), 1e-300)
        return math.sqrt(np.average(squares, weights=self._detail)), float(lost)

    @property
    def detail_error(self) -> float:
        """Twice the standard error of the gain between two such errors whose predictions differ by 0.15 noise."""
        assert self._detail is not None
        weights = self._detail / self._detail.max()
        return float(0.3 * np.linalg.norm(weights) / weights.sum())

    def _step(
        self,
        iteration: int,
        total: int,
        phase: str,
        psf: Callable[[], DeviceArray] | None,
        fit: float,
        held_out: float | None,
        change: float,
    ) -> Step:
        return Step(iteration, total, phase, self.solver.estimate, self.region, psf, fit, held_out, change)

    def rate(self, psf: DeviceArray, phase: str) -> Generator[Step, None, Trial]:
        """A short trial with another PSF of the same shape. Such trials' scores rank PSFs."""
        self.solver.set_psf(psf)
        return (yield from self.run(Prior(tv=min(self.natural_weight, 0.05)), 60, phase=phase, psf=lambda: psf))

    def gain(self, before: float, after: float) -> float:
        """The share by which a score fell, not counting the noise that was added to get it."""
        return (before**2 - after**2) / (2 * max(before**2 - self.split.added, 0.02 * before**2)) if before else 0.0


def _trying(prior: Prior) -> str:
    return f"Trying smoothness {prior.smoothness:.2g}" if prior.smoothness else f"Trying TV weight {prior.tv:.2g}"
