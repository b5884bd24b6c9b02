"""Choosing the TV weight and the stop by how well trials on a crop predict voxels that they did not see."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from clearstack.methods.rltv.solver import Acceleration, HeldOut, Solver
from clearstack.model.arrays import Array, DeviceArray
from clearstack.model.findings import Curve, Findings
from clearstack.psf.geometry import fwhm
from clearstack.quality.noise import Noise, camera_offset, measure_noise
from clearstack.solving.problem import Problem, Step
from clearstack.tuning.crop import crop_shape, richest_region

CROP_VOXELS = 600_000
_HELD_OUT_SHARE = 0.1
_LARGEST_WEIGHT = 0.1
# Weights are tried on a ladder of doublings from the natural one, between these rungs.
_LOWEST_RUNG, _HIGHEST_RUNG = -4, 2
# A trial ends once a sixth of its iterations have not lowered the score by this share.
_WORTHWHILE = 3e-5
# By the PSF's Euclidean norm. A compact PSF needs so few iterations that the score of the extrapolated
# point, which comes free, is too far from the estimate's own. A narrow one leaves a held-out voxel's
# neighbours too little to predict it from.
_COMPACT, _NARROW = 0.04, 0.12
# So does one whose core is less than this many pixels wide, however much haze surrounds it.
_UNDERSAMPLED = 2.0
# The share of the best-scoring weight that restores best, at these ratios of noise to signal.
_NOISE_RATIOS, _SHARES = (0.03, 0.06), (0.5, 0.8)


def find_offset(problem: Problem) -> float:
    """The camera's offset, from a few planes spread through the image."""
    image = problem.image.reshape(-1, *problem.image.shape[-2:])
    planes = image[:: max(1, len(image) // 6)]
    side = int(math.sqrt(300_000 / len(planes)))
    sample = planes[richest_region(planes, (len(planes), side, side))]
    offset = camera_offset(image[..., :: 1 + image.size // 10**6], measure_noise(sample))
    if offset:
        cause = "that the noise points to" if offset > 0 else "that lifts the negative pixels"
        problem.findings.notes.append(f"Used the offset of {offset:.4g} {cause}. It is kept in the result.")
    return offset


def hold_out(image: Array, guarded: bool) -> tuple[Array, HeldOut]:
    """Mask a seeded share of the voxels, and return them.

    Where noise is shared between neighbours it would give a voxel away, so `guarded` masks those too.
    """
    chosen = np.random.default_rng(0).random(image.shape, np.float32) < (0.012 if guarded else _HELD_OUT_SHARE)
    chosen &= np.isfinite(image)
    hidden = ndimage.maximum_filter(chosen, (1, 5, 5)[-image.ndim :]) if guarded else chosen
    indices = np.flatnonzero(chosen)
    return np.where(hidden, np.float32(np.nan), image), HeldOut(indices, image.reshape(-1)[indices])


def split_noise(image: Array, noise: Noise) -> tuple[Array, HeldOut]:
    """Hold out a part of every voxel: two copies of the image whose noise is independent.

    With n drawn like the noise, image + a n and image - n / a are uncorrelated.
    """
    usable = np.isfinite(image)
    variance = noise.gain * np.where(usable, image, 0).astype(np.float64) + noise.floor
    drawn = np.random.default_rng(0).standard_normal(image.shape) * np.sqrt(np.maximum(variance, 0))
    indices = np.flatnonzero(usable)
    return (image + 0.3 * drawn).astype(np.float32), HeldOut(indices, (image - drawn / 0.3).reshape(-1)[indices])


@dataclass(frozen=True)
class Trial:
    """The held-out score at each iteration with one weight, and the iteration to stop at."""

    tv: float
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
        self._findings, self._acceleration = problem.findings, acceleration
        self.region = richest_region(problem.image, crop_shape(problem.image.shape, voxels))
        crop = problem.image[self.region]
        self.noise = measure_noise(crop)
        self._sharpness = float(np.linalg.norm(problem.known_psf))
        self._added = 0.0
        narrow = self._sharpness > _NARROW or min(fwhm(np.pad(problem.known_psf, 2))[-2:]) < _UNDERSAMPLED
        if narrow and self.noise.white:
            image, self.held_out = split_noise(crop, self.noise)
            self._added = float(np.mean((self.held_out.values - crop.reshape(-1)[self.held_out.indices]) ** 2))
        else:
            image, self.held_out = hold_out(crop, guarded=not self.noise.white)
        self.solver = Solver(replace(problem, image=image), offset, background, self.held_out)
        counts = np.maximum(crop[np.isfinite(crop)].astype(np.float64) - offset, 0)
        # The level at which most of the light is, and the noise there.
        level = float(counts @ counts / counts.sum()) if counts.any() else 1.0
        self._spread = float(counts.std()) if counts.size else 0.0
        #: False for an image that is flat, or too small to hold anything out.
        self.informative = len(self.held_out.indices) >= 10 and self._spread > 0
        self._noise_ratio = math.sqrt(self.noise.variance(level + offset)) / level
        #: The noise of one update, relative to the estimate: a TV weight of this size just holds it down.
        self.natural_weight = self._sharpness * self._noise_ratio

    @classmethod
    def of_psfs(cls, problem: Problem, psf: Array, voxels: int) -> Self:
        """Trials for comparing PSFs of this one's shape, which leave no findings."""
        quiet = replace(problem, psf=psf, findings=Findings())
        return cls(quiet, find_offset(quiet), voxels=voxels)

    def run(
        self, tv: float, most: int, exact: bool = False, phase: str = "", psf: Callable[[], DeviceArray] | None = None
    ) -> Generator[Step, None, Trial]:
        """Iterate until the score stops falling, or exactly `most` times."""
        scores: list[float] = []
        gained, bar = 0, math.inf
        for iteration, progress in enumerate(self.solver.iterate(tv, self._acceleration), 1):
            assert progress.held_out is not None
            score = self.solver.score() if self._sharpness > _COMPACT else progress.held_out
            scores.append(score)
            yield Step(
                iteration,
                most,
                phase or f"Trying TV weight {tv:.2g}",
                self.solver.estimate,
                self.region,
                psf,
                fit=progress.fit,
                held_out=score,
                change=progress.change,
            )
            if score < bar:
                gained, bar = iteration, score * (1 - _WORTHWHILE)
            if iteration == most or (not exact and iteration >= gained + max(5, gained // 6)):
                break
        return Trial(tv, scores, most if exact else int(np.argmin(scores)) + 1, progress.fit)

    def rate(self, psf: DeviceArray, phase: str) -> Generator[Step, None, Trial]:
        """A short trial with another PSF of the same shape. Such trials' scores rank PSFs."""
        self.solver.set_psf(psf)
        return (yield from self.run(min(self.natural_weight, 0.05), 60, phase=phase, psf=lambda: psf))

    def gain(self, before: float, after: float) -> float:
        """The share by which a score fell, not counting the noise that was added to get it."""
        return (before**2 - after**2) / (2 * max(before**2 - self._added, 0.02 * before**2)) if before else 0.0

    def choose(self, tv: float | None, iterations: int | None, most: int) -> Generator[Step, None, tuple[float, int]]:
        """Fill in the weight and the number of iterations, where they are None."""
        findings = self._findings
        if not self.informative:
            findings.stopped = "The image is flat or too small to tune on, so it got 10 plain iterations."
            return tv or 0.0, iterations or min(10, most)
        if not self.noise.white:
            findings.warn(
                "The noise is correlated between pixels, or absent: was the image resampled, denoised or "
                "processed? Blocks were held out instead of voxels, and the automatic settings are less certain."
            )
        if tv is None:
            trial = yield from self._search(iterations or most, iterations is not None)
        else:
            trial = yield from self.run(tv, most)
        findings.held_out = trial.scores
        if iterations is None:
            self._explain_stop(trial, most)
        return trial.tv, trial.stop

    def _search(self, most: int, exact: bool) -> Generator[Step, None, Trial]:
        """Climb the ladder to the best score, and take a share of that weight.

        Total variation also helps to fill the holes that held-out voxels leave, so the score favours
        up to twice the weight that restores best. The holes matter less as the noise grows.
        """
        base = min(self.natural_weight, _LARGEST_WEIGHT / 2)
        trials: dict[int, Trial] = {}

        def score(rung: int) -> Generator[Step, None, float]:
            if rung not in trials:
                # A heavier weight that has not won soon after the lighter one's stop gains little by going on.
                lighter = trials.get(rung - 1)
                limit = most if exact or lighter is None else min(most, int(1.3 * lighter.stop) + 12)
                trials[rung] = yield from self.run(float(f"{base * 2**rung:.2g}"), limit, exact)
            return trials[rung].score

        highest = min(_HIGHEST_RUNG, int(math.log2(_LARGEST_WEIGHT / base))) if base else 0
        best = 0
        for direction in (1, -1) if base else ():
            while _LOWEST_RUNG < best + direction <= highest:
                if (yield from score(best)) <= (yield from score(best + direction)):
                    break
                best += direction
            if best:
                break
        lighter = yield from score(best - 1)
        tried = [trials[rung] for rung in sorted(trials)]
        single_holes = self.noise.white and not self._added
        chosen = trials[best - 1]
        factor = 2 * float(np.interp(self._noise_ratio, _NOISE_RATIOS, _SHARES)) if single_holes else 1.0
        if best == highest and base and lighter > trials[best].score:
            # The score was still falling at the top of the ladder.
            chosen, factor = trials[best], 0.7 if single_holes else 1.0
        elif best + 1 in trials and (bend := lighter - 2 * trials[best].score + trials[best + 1].score) > 0:
            factor *= 2 ** float(np.clip((lighter - trials[best + 1].score) / (2 * bend), -0.5, 0.5))
        chosen = replace(chosen, tv=float(f"{chosen.tv * factor:.2g}"))
        weights, scores = tuple(each.tv for each in tried), tuple(each.score for each in tried)
        self._findings.curves["TV weight"] = Curve("TV weight", "held-out error", weights, scores, log_x=base > 0)
        self._findings.notes.append(f"Chose the TV weight {chosen.tv:g} from {len(tried)} trials.")
        return chosen

    def _misfits(self, trial: Trial) -> bool:
        """Whether held-out voxels are missed by much more than their noise, and by enough to see."""
        if not self.noise.white or self._added or trial.score < 0.03 * self._spread:
            return False
        excess = trial.score / math.sqrt(self.noise.mean_variance or math.inf)
        # Held-out voxels always do somewhat worse than the noise, so a small excess must show in the others too.
        return excess > 2 or (excess > 1.1 and trial.fit > 1.12 * self.noise.gain > 0)

    def _explain_stop(self, trial: Trial, most: int) -> None:
        findings = self._findings
        findings.stopped = f"Stopped after {trial.stop} iterations, where held-out voxels were predicted best."
        if trial.stop == most:
            findings.stopped = f"Stopped at the limit of {most} iterations."
            findings.warn(
                f"Not converged: the held-out score was still improving after {most} iterations. "
                "Raise the limit for more detail."
            )
        if self._misfits(trial):
            findings.warn(
                f"The PSF does not fit the data well: the result misses held-out voxels by {trial.score:.3g}, "
                f"where noise explains {math.sqrt(self.noise.mean_variance):.3g}. "
                "Check the optics and the voxel size, or refine the PSF."
            )
