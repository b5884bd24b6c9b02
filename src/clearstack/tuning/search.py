"""Choosing the prior, its weight and the stop from trials, and saying how far the choice can be trusted."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from clearstack.compute.device import Prior
from clearstack.model.findings import Curve, Findings
from clearstack.solving.problem import Step
from clearstack.tuning.trials import Trial, Trials

_LIMITS = {"smoothness": (1e-5, 4.0), "tv": (1e-5, 0.1)}
_LABELS = {"smoothness": "smoothness", "tv": "TV weight"}
# Where the noise is white, the best weight was never under a quarter of the natural one, in any kind of
# specimen. A score that goes on falling below that is fitting the PSF's errors.
_LIGHTEST = 1 / 4
# With noise that cannot be measured there is no natural weight. These are the middle and the end of those met.
_USUAL, _LEAST = 0.03, 5e-4
# A prior takes some light from what it smooths. With next to no noise the score only measures how well holes
# are filled, so a weight that takes more than this share is too heavy whatever the score says.
_MOST_LIGHT_LOST = 0.02
# Where halving the weight lowers the error in the detail by this share, the specimen is spots or filaments.
_PEAKED = 0.03


@dataclass(frozen=True)
class _Ladder:
    """The scores of one prior at weights that double, each run until it had settled."""

    name: str
    scores: dict[float, float]
    #: The same, where the specimen has its detail.
    details: dict[float, float]
    #: The heaviest rung that ties with the best, and the weight between it and the next at which the tie ends.
    rung: float
    weight: float
    #: Whether the score was still falling at the lightest weight.
    open_ended: bool

    @property
    def best(self) -> float:
        return min(self.scores.values())


class Search:
    def __init__(self, trials: Trials, findings: Findings, most: int) -> None:
        self._trials, self._findings, self._most = trials, findings, most
        self._runs: dict[Prior, Trial] = {}
        split = trials.split
        # The standard error of the difference between two scores whose predictions differ by 7% of the noise.
        self._tie = (0.3 if split.blocks else 0.07) / math.sqrt(max(len(split.held_out.indices), 1))

    def choose(self, prior: Prior | None, iterations: int | None) -> Generator[Step, None, tuple[Prior, int]]:
        """Fill in the prior and the number of iterations, where they are None."""
        trials, findings = self._trials, self._findings
        if not trials.informative:
            findings.stopped = "The image is flat or too small to tune on, so it got 10 plain iterations."
            return prior or Prior(), iterations or min(10, self._most)
        self._describe_noise()
        chosen, trusted = (prior, True) if prior else (yield from self._prior())
        if iterations is not None:
            return chosen, iterations
        if not trusted:
            findings.stopped = f"Stopped after the {self._settling(chosen)} iterations in which that prior settles."
            return chosen, self._settling(chosen)
        # With a weight that suits the noise the run converges. With a lighter one it has to be stopped in time.
        trial = yield from (trials.run(chosen, self._most) if prior else self._converged(chosen))
        findings.held_out = trial.scores
        self._explain_stop(trial, converged=prior is None)
        return chosen, trial.stop

    def _settling(self, prior: Prior) -> int:
        """The iterations after which a run has settled.

        The slowest detail is that at which the prior takes over from the data. Its rate is the weight times its
        squared frequency, and with momentum it takes one over the root of that.
        """
        rate = (prior.smoothness + 4 * prior.tv) * min(1.0, (2.5 / self._trials.width) ** 2)
        count = (1.6 if self._trials.warm else 2.4) / math.sqrt(rate)
        return int(min(max(count, 18), self._most))

    def _prior(self) -> Generator[Step, None, tuple[Prior, bool]]:
        """The prior, and whether the score could be trusted to choose it."""
        trials = self._trials
        plain = trials.noise.white and not trials.split.blocks and trials.natural_weight > 0
        natural = trials.natural_weight if plain else _USUAL
        lightest = _LIGHTEST * natural if plain else _LEAST
        trials.solver.start()
        smooth = chosen = yield from self._climb("smoothness", 4 * natural, lightest)
        if smooth.open_ended and self._settling(Prior(smoothness=natural)) < self._most:
            weight = float(f"{min(4 * lightest, _LIMITS['smoothness'][1]):.2g}")
            self._findings.warn(
                "The run cannot tell how much it helped: held-out voxels asked for an ever lighter prior, as when "
                f"the PSF is off or the image was processed. It took the cautious smoothness {weight:g}. "
                "Compare the result with the raw image."
            )
            return Prior(smoothness=weight), False
        # TV flattens peaks, and the overall score does not show it, since so few voxels are in them. Of two
        # priors that tie, the smooth one is the simpler: it invents no plateaus.
        finest = min(smooth.details.values())
        heavier = sorted(smooth.scores)[1:] or [smooth.rung]
        peaked = trials.gain(smooth.details[min(heavier, key=smooth.scores.__getitem__)], finest) > _PEAKED
        if plain and not (peaked or trials.split.lines):
            edged = yield from self._climb("tv", smooth.rung / 4, lightest / 2)
            if edged.best < smooth.best and trials.gain(finest, edged.details[edged.rung]) > trials.detail_error:
                chosen = yield from self._play_off(smooth, edged)
        self._findings.notes.append(f"Chose the {_LABELS[chosen.name]} {chosen.weight:g} by held-out voxels.")
        return Prior(**{chosen.name: chosen.weight}), True

    def _play_off(self, smooth: _Ladder, edged: _Ladder) -> Generator[Step, None, _Ladder]:
        """An estimate that is slow to converge flatters whatever is tried later. So both start afresh."""
        first = yield from self._converged(Prior(smoothness=smooth.weight))
        second = yield from self._converged(Prior(tv=edged.weight))
        overdue = second.stop == self._most > first.stop
        return edged if second.score < first.score and not overdue else smooth

    def _converged(self, prior: Prior) -> Generator[Step, None, Trial]:
        if prior not in self._runs:
            least = self._settling(prior)
            self._runs[prior] = yield from self._trials.run(prior, self._most, least=least, worthwhile=self._tie)
        return self._runs[prior]

    def _climb(self, name: str, first: float, lightest: float) -> Generator[Step, None, _Ladder]:
        """Halve the weight while that lowers the score, or else double it. Each rung goes on from the last."""
        low, high = _LIMITS[name]
        scores: dict[float, float] = {}
        details: dict[float, float] = {}
        too_heavy: set[float] = set()

        def visit(weight: float) -> Generator[Step, None, None]:
            prior = Prior(**{name: weight})
            count = self._settling(prior)
            scores[weight] = yield from self._trials.go_on(prior, count * 2 // 3 + 1 if scores else count + count // 2)
            details[weight], lost = self._trials.inspect()
            if lost > _MOST_LIGHT_LOST and not self._trials.noise.white:
                too_heavy.add(weight)

        def excess(weight: float) -> float:
            return self._trials.gain(scores[weight], min(scores.values()))

        yield from visit(min(max(first, 2 * low), high))
        falling = True
        while falling and min(scores) / 2 >= 0.99 * max(low, lightest):
            yield from visit(min(scores) / 2)
            falling = excess(2 * min(scores)) > self._tie or min(scores) in too_heavy
        while not too_heavy and excess(max(scores)) <= self._tie and 2 * max(scores) <= high:
            yield from visit(2 * max(scores))
        for weight in too_heavy - {min(scores)}:
            del scores[weight]
        weights = sorted(scores)
        self._findings.curves[_LABELS[name][0].upper() + _LABELS[name][1:]] = Curve(
            _LABELS[name], "held-out error", tuple(weights), tuple(scores[each] for each in weights), log_x=True
        )
        # The heaviest weight that ties with the best. Near its minimum the score is a parabola.
        weight = rung = max(each for each in weights if excess(each) <= self._tie)
        if name == "tv":
            # TV also helps to fill the holes that held-out voxels leave, so the score favours too much of it.
            rung = min(scores, key=scores.__getitem__)
            weight = 0.7 * rung
        elif 2 * rung in scores:
            weight *= 2 ** float(np.interp(math.sqrt(self._tie), np.sqrt([excess(rung), excess(2 * rung)]), (0, 1)))
        open_ended = falling and len(weights) > 1 and excess(weights[1]) > 0.02
        return _Ladder(name, scores, details, rung, float(f"{weight:.2g}"), open_ended)

    def _describe_noise(self) -> None:
        trials, findings = self._trials, self._findings
        if trials.split.blocks or not trials.noise.white:
            findings.warn(
                "The noise is correlated between pixels, or absent: was the image resampled, denoised or "
                "processed? Blocks were held out instead of voxels, and the automatic settings are less certain."
            )
        elif trials.split.lines:
            findings.notes.append("The noise runs along lines, so whole lines were held out instead of voxels.")
        if trials.spread**2 < 1.1 * trials.noise.mean_variance:
            findings.warn("The image holds little but noise, so the run cannot tell that it helped.")

    def _misfits(self, trial: Trial) -> bool:
        """Whether held-out voxels are missed by much more than their noise, and by enough to see."""
        split, noise = self._trials.split, self._trials.noise
        if not noise.white or split.added or split.blocks or trial.score < 0.03 * self._trials.spread:
            return False
        excess = trial.score / math.sqrt(noise.mean_variance or math.inf)
        # Held-out voxels always do somewhat worse than the noise, so a small excess must show in the others too.
        return excess > 2 or (excess > 1.1 and not split.lines and trial.fit > 1.12 * noise.gain > 0)

    def _explain_stop(self, trial: Trial, converged: bool) -> None:
        findings, most = self._findings, self._most
        findings.stopped = (
            f"Converged after {trial.stop} iterations: more did not predict held-out voxels better."
            if converged
            else f"Stopped after {trial.stop} iterations, where held-out voxels were predicted best."
        )
        if trial.stop == most:
            findings.stopped = f"Stopped at the limit of {most} iterations."
            earlier = trial.scores[max(most * 3 // 4 - 1, 0)]
            if most < 4 or self._trials.gain(earlier, trial.score) > self._tie:
                # Where the noise misleads the score, more iterations would only fit it.
                advice = " Raise the limit for more detail." * (not self._trials.split.blocks)
                findings.warn(f"Not converged: the held-out score was still improving after {most} iterations.{advice}")
        if self._misfits(trial):
            findings.values["misfit"] = trial.score / math.sqrt(self._trials.noise.mean_variance)
            findings.warn(
                f"The PSF does not fit the data well: the result misses held-out voxels by {trial.score:.3g}, "
                f"where noise explains {math.sqrt(self._trials.noise.mean_variance):.3g}. "
                "Check the optics and the voxel size, or refine the PSF."
            )
