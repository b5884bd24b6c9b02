"""Choosing the TV weight and the stop by how well trials on a crop predict voxels that they did not see."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from clearstack.methods.base import Curve, Problem, Step
from clearstack.methods.crop import crop_shape, richest_region
from clearstack.methods.rltv.solver import Acceleration, HeldOut, Solver
from clearstack.model.arrays import Array
from clearstack.quality.noise import camera_offset, measure_noise

CROP_VOXELS = 600_000
_HELD_OUT_SHARE = 0.1
_LARGEST_WEIGHT = 0.1
# Weights are tried on a ladder of doublings from the natural one, between these rungs.
_LOWEST_RUNG, _HIGHEST_RUNG = -4, 2
# A trial ends once a sixth of its iterations have not lowered the score by this share.
_WORTHWHILE = 2e-4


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
    chosen = np.random.default_rng(0).random(image.shape, np.float32) < (
        0.012 if guarded else _HELD_OUT_SHARE
    )
    chosen &= np.isfinite(image)
    hidden = ndimage.maximum_filter(chosen, (1, 5, 5)[-image.ndim :]) if guarded else chosen
    indices = np.flatnonzero(chosen)
    return np.where(hidden, np.float32(np.nan), image), HeldOut(indices, image.reshape(-1)[indices])


@dataclass(frozen=True)
class Trial:
    """The held-out score at each iteration with one weight, and the iteration to stop at."""

    tv: float
    scores: list[float]
    stop: int

    @property
    def score(self) -> float:
        return self.scores[self.stop - 1]


class Trials:
    """Runs on the richest crop of an image, all with the same voxels held out."""

    def __init__(
        self, problem: Problem, offset: float, background: float = 0.0, acceleration: Acceleration = "momentum",
        voxels: int = CROP_VOXELS,
    ) -> None:  # fmt: skip
        self._findings, self._acceleration = problem.findings, acceleration
        self.region = richest_region(problem.image, crop_shape(problem.image.shape, voxels))
        crop = problem.image[self.region]
        self.noise = measure_noise(crop)
        image, self.held_out = hold_out(crop, guarded=not self.noise.white)
        self.solver = Solver(replace(problem, image=image), offset, background, self.held_out)
        counts = np.maximum(crop[np.isfinite(crop)].astype(np.float64) - offset, 0)
        # The level at which most of the light is, and the noise there.
        level = float(counts @ counts / counts.sum()) if counts.any() else 1.0
        self._sharpness = float(np.linalg.norm(problem.known_psf))
        self._spread = float(counts.std()) if counts.size else 0.0
        #: The noise of one update, relative to the estimate: a TV weight of this size just holds it down.
        self.natural_weight = self._sharpness * math.sqrt(self.noise.variance(level + offset)) / level

    def run(self, tv: float, most: int, exact: bool = False, phase: str = "") -> Generator[Step, None, Trial]:
        """Iterate until the score stops falling, or exactly `most` times."""
        scores: list[float] = []
        gained, bar = 0, math.inf
        for iteration, progress in enumerate(self.solver.iterate(tv, self._acceleration), 1):
            assert progress.held_out is not None
            scores.append(progress.held_out)
            yield Step(
                iteration, most, phase or f"Trying TV weight {tv:.2g}", self.solver.estimate, self.region,
                fit=progress.fit, held_out=progress.held_out, change=progress.change,
            )  # fmt: skip
            if progress.held_out < bar:
                gained, bar = iteration, progress.held_out * (1 - _WORTHWHILE)
            if iteration == most or (not exact and iteration >= gained + max(4, gained // 6)):
                break
        return Trial(tv, scores, most if exact else int(np.argmin(scores)) + 1)

    def choose(
        self, tv: float | None, iterations: int | None, most: int
    ) -> Generator[Step, None, tuple[float, int]]:
        """Fill in the weight and the number of iterations, where they are None."""
        findings = self._findings
        if len(self.held_out.indices) < 10 or not self._spread:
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
        """Climb the ladder to the best score, and take the rung below it.

        Total variation also helps to fill the holes that held-out voxels leave, so the score favours
        about twice the weight that restores best.
        """
        base = min(self.natural_weight, _LARGEST_WEIGHT / 2)
        trials: dict[int, Trial] = {}

        def score(rung: int) -> Generator[Step, None, float]:
            if rung not in trials:
                # A heavier weight that has not won soon after the lighter one's stop gains little by going on.
                lighter = trials.get(rung - 1)
                limit = most if exact or lighter is None else min(most, int(1.3 * lighter.stop) + 4)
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
        yield from score(best - 1)
        tried = [trials[rung] for rung in sorted(trials)]
        self._findings.curves["TV weight"] = Curve(
            "TV weight",
            "held-out error",
            tuple(t.tv for t in tried),
            tuple(t.score for t in tried),
            log_x=base > 0,
        )
        self._findings.notes.append(f"Chose the TV weight {trials[best - 1].tv:g} from {len(tried)} trials.")
        return trials[best - 1]

    def _explain_stop(self, trial: Trial, most: int) -> None:
        findings = self._findings
        findings.stopped = (
            f"Stopped after {trial.stop} iterations, where held-out voxels were predicted best."
        )
        if trial.stop == most:
            findings.stopped = f"Stopped at the limit of {most} iterations."
            findings.warn(
                f"Not converged: the held-out score was still improving after {most} iterations. "
                "Raise the limit for more detail."
            )
        floor = math.sqrt(self.noise.mean_variance)
        if self.noise.white and self._sharpness < 0.2 and trial.score > max(1.6 * floor, 0.03 * self._spread):
            findings.warn(
                f"The PSF does not fit the data well: the result misses held-out voxels by {trial.score:.3g}, "
                f"where noise explains {floor:.3g}. Check the optics and the voxel size, or refine the PSF."
            )
