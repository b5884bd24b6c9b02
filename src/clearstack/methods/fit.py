"""Fitting the optics to the image: the held-out score ranks PSFs as it ranks weights."""

from collections.abc import Generator, Iterator
from typing import ClassVar, Literal, Self

import numpy as np

from clearstack.methods.base import Method
from clearstack.model.arrays import Array
from clearstack.model.findings import Curve
from clearstack.model.optics import Optics
from clearstack.psf.cone import Cone
from clearstack.psf.geometry import resized
from clearstack.psf.models import model_psf
from clearstack.solving.problem import Problem, Step
from clearstack.tuning.trials import Trials

# Spherical aberration is searched in steps of this many radians, out to the limit, and then between them.
_STEP, _LIMIT = 10.0, 60.0
_APERTURES = (0.93, 0.86, 0.79, 0.72, 0.65)
#: A change has to lower the held-out error by this share to be believed. A smaller NA also acts as a
#: smoother, which flatters it, so it has to do more.
_CLEARLY_BETTER, _CLEARLY_BETTER_NA = 0.003, 0.006


class OpticsFit(Method):
    """A method that only tunes: what it returns holds the fitted optics."""

    name: ClassVar[str] = "fit"
    title: ClassVar[str] = "PSF fit"
    psf_use: ClassVar[Literal["none"]] = "none"
    models_haze: ClassVar[bool] = True
    tuning_voxels: ClassVar[int] = 450_000

    optics: Optics

    def tune(self, problem: Problem) -> Generator[Step, None, Self]:
        findings = problem.findings
        search = _Search(problem, self.optics, self.tuning_voxels)
        if not search.trials.informative:
            findings.notes.append("The image is flat or too small to fit a PSF to, so the nominal PSF was kept.")
            return self
        nominal = yield from search.score(self.optics)
        best = self.optics
        if len(problem.image.shape) == 3 and len(problem.image) > 1 and best.model != "gaussian":
            best = yield from search.spherical(best)
        best = yield from search.aperture(best)
        gain = search.trials.gain(nominal, search.scores[best])
        findings.values["held_out_gain"] = gain
        if best == self.optics:
            findings.notes.append("No other PSF predicted the image clearly better, so the nominal PSF was kept.")
        else:
            trust = "strong" if gain > 0.02 else "weak: compare with the nominal PSF"
            findings.notes.append(
                f"Fitted {best.spherical:g} rad of spherical aberration and an NA of {best.na:g}. The held-out "
                f"error fell by {gain:.1%}; the evidence is {trust}."
            )
        if abs(best.spherical - self.optics.spherical) >= _LIMIT:
            findings.warn(
                "The fitted aberration is at the limit of the search. Check the immersion and sample indices."
            )
        return self.replace(optics=best)

    def steps(self, problem: Problem) -> Iterator[Step]:
        raise TypeError("OpticsFit makes no image; give it a job that only tunes.")


class _Search:
    def __init__(self, problem: Problem, nominal: Optics, voxels: int) -> None:
        assert problem.spacing
        self._problem = problem
        self._flat = problem.image.ndim == 2 or len(problem.image) == 1
        self._spacing = problem.spacing[-2:] if self._flat else problem.spacing
        # One shape for all candidates, with room for the widest: a larger support would be an advantage of its own.
        self._shape = tuple(map(max, model_psf(nominal, self._spacing).shape, self._roomy(nominal)))
        self.trials = Trials.of_psfs(problem, self._psf(nominal), voxels)
        self.scores: dict[Optics, float] = {}

    def _roomy(self, nominal: Optics) -> tuple[int, ...]:
        if nominal.modality == "widefield":
            return (1,) * len(self._spacing)
        return model_psf(
            nominal.replace(spherical=nominal.spherical + (0 if self._flat else 2 * _STEP)), self._spacing
        ).shape

    def _psf(self, optics: Optics) -> Array:
        if self._problem.haze:
            return resized(Cone(optics, self._spacing).near, self._problem.known_psf.shape)
        psf = model_psf(optics, self._spacing, self._shape)
        return psf.reshape((1,) * (self._problem.image.ndim - psf.ndim) + psf.shape)

    def score(self, optics: Optics) -> Generator[Step, None, float]:
        if optics not in self.scores:
            phase = f"Trying {optics.spherical:g} rad of spherical aberration at NA {optics.na:g}"
            trial = yield from self.trials.rate(self._problem.device.upload(self._psf(optics)), phase)
            self.scores[optics] = trial.score
        return self.scores[optics]

    def spherical(self, start: Optics) -> Generator[Step, None, Optics]:
        def at(extra: float) -> Optics:
            return (
                start.replace(spherical=float(np.clip(round(start.spherical + extra, 1), -200, 200)))
                if extra
                else start
            )

        tried = {0.0: self.scores[start]}
        for direction in (1, -1):
            extra = 0.0
            # The score can stay level for a step before it falls, so one step past the best is tried too.
            while abs(extra) < _LIMIT and direction * (extra - min(tried, key=tried.__getitem__)) < 1.5 * _STEP:
                extra += direction * _STEP
                tried[extra] = yield from self.score(at(extra))
                if tried[extra] > 1.02 * min(tried.values()):
                    break
        best = min(tried, key=tried.__getitem__)
        for extra in (best - _STEP / 2, best + _STEP / 2):
            tried[extra] = yield from self.score(at(extra))
        # Single scores are rough, so the minimum is that of a parabola through the nearest good ones.
        near = [extra for extra in tried if abs(extra - best) <= _STEP and tried[extra] < 1.05 * min(tried.values())]
        best = min(near, key=tried.__getitem__)
        bend, slope, _ = np.polyfit(near, [tried[extra] for extra in near], 2) if len(near) > 2 else (0, 0, 0)
        if bend > 0 and min(tried.values()) < tried[0.0]:
            best = round(float(np.clip(-slope / (2 * bend), min(near), max(near))), 1)
            tried[best] = yield from self.score(at(best))
        extras = sorted(tried)
        self._problem.findings.curves["Spherical aberration"] = Curve(
            "spherical aberration (rad)",
            "held-out error",
            tuple(start.spherical + each for each in extras),
            tuple(tried[each] for each in extras),
        )
        return at(best) if self.trials.gain(tried[0.0], tried[best]) > _CLEARLY_BETTER else start

    def aperture(self, start: Optics) -> Generator[Step, None, Optics]:
        assert start.na
        best = start
        for share in _APERTURES:
            # The same wavefront through a smaller pupil has less phase at its rim.
            candidate = start.replace(
                na=round(max(start.na * share, 0.01), 3), spherical=round(start.spherical * share**4, 1)
            )
            if (yield from self.score(candidate)) >= self.scores[best]:
                break
            best = candidate
        return best if self.trials.gain(self.scores[start], self.scores[best]) > _CLEARLY_BETTER_NA else start
