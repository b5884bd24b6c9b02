"""Proposing optics for an image, and believing them only where held-out voxels do."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import ClassVar, Literal, Self

import numpy as np

from clearstack.compute.device import Prior
from clearstack.methods.base import Method
from clearstack.methods.fit.pupil import MISFIT, TERMS, as_mismatch, misfit, sharpest
from clearstack.model.arrays import Shape
from clearstack.model.optics import Optics
from clearstack.psf.cone import Cone, narrowed
from clearstack.psf.geometry import centre_of, resized
from clearstack.psf.layers import Layers, depths_of
from clearstack.psf.models import model_psf
from clearstack.solving.problem import Problem, Step
from clearstack.tuning.crop import richest_region
from clearstack.tuning.sharpness import Sharpness, field_for
from clearstack.tuning.trials import Trials

_APERTURES = (0.93, 0.86, 0.79, 0.72, 0.65)
# A smaller NA also acts as a smoother, which flatters it. So it has to lower the held-out error by this share.
_CLEARLY_BETTER_NA = 0.006
# A fit that sharpens the image by less than this is not worth a trial.
_SHARPER = 0.03


class OpticsFit(Method):
    """A method that only tunes: what it returns holds the fitted optics."""

    name: ClassVar[str] = "fit"
    title: ClassVar[str] = "PSF fit"
    psf_use: ClassVar[Literal["none"]] = "none"
    models_haze: ClassVar[bool] = True
    tuning_voxels: ClassVar[int] = 1_000_000

    optics: Optics
    #: The planes of the whole stack, and the one at which the problem's image begins.
    planes: int = 1
    first: int = 0
    #: Only say whether a fit would be worth while.
    check: bool = False

    def tune(self, problem: Problem) -> Generator[Step, None, Self]:
        findings, best = problem.findings, self.optics
        if self.check:
            yield Step(0, 1, "Checking the PSF")
            if self._has_depth(problem) and (gain := misfit(self._sharpness(problem, 48)[0], best)) > MISFIT:
                findings.values["misfit"] = gain
                findings.warn(
                    "The PSF does not fit the data: the image shows an aberration that the optics lack. "
                    "Refine the PSF, or give the sample index and depth."
                )
            return self
        proposed = (yield from self._proposal(problem)) if self._has_depth(problem) else best
        judge = _Judge(problem, self, proposed)
        if not judge.trials.informative:
            findings.notes.append("The image is flat or too small to fit a PSF to, so the nominal PSF was kept.")
            return self
        if proposed != best and (yield from judge.gain(best, proposed)) > 0:
            best = proposed
        # Under a cone the haze has already told the aperture.
        if not problem.haze and best.symmetric:
            best = yield from judge.aperture(best)
        if best == self.optics:
            findings.values["held_out_gain"] = 0.0
            findings.notes.append("No other PSF predicted the image clearly better, so the nominal PSF was kept.")
            return self
        gain = findings.values["held_out_gain"] = yield from judge.gain(self.optics, best)
        fields, trust = Optics.parameters(), "strong" if gain > 0.003 else "weak: compare with the nominal PSF"
        changes = ", ".join(
            f"{fields[name].label.lower()} {value} {fields[name].unit}".strip()
            for name, value in best
            if value != getattr(self.optics, name)
        )
        findings.notes.append(f"Fitted {changes}. The held-out error fell by {gain:.1%}; the evidence is {trust}.")
        if best.sample_index != self.optics.sample_index:
            findings.warn(
                "The fitted sample index is rough, since a smaller mismatch at a greater depth gives nearly the same "
                "PSFs. Before correcting distances by its axial stretch, give the medium's real index."
            )
        if abs(best.spherical - self.optics.spherical) >= 4 * TERMS["spherical"]:
            findings.warn(
                "The fitted aberration is at the limit of the search. Check the immersion and sample indices."
            )
        return self.replace(optics=best)

    def steps(self, problem: Problem) -> Iterator[Step]:
        raise TypeError("OpticsFit makes no image; give it a job that only tunes.")

    def _has_depth(self, problem: Problem) -> bool:
        """Whether the image can show aberrations. A single plane cannot tell their signs."""
        image = problem.image
        shaped = image.ndim == 3 and len(image) >= 5 and min(image.shape[1:]) >= 24 and len(problem.known_psf) > 1
        return shaped and self.optics.model != "gaussian" and bool(np.isfinite(image).any())

    def _sharpness(self, problem: Problem, widths: float) -> tuple[Sharpness, float]:
        """The score of a crop, and the plane of the stack at which most of the crop's detail is."""
        assert problem.spacing
        optics = self.optics if self.optics.start_depth is None else self.optics.at_depth(self.optics.start_depth)
        region = richest_region(problem.image, field_for(optics, problem.spacing, widths))
        crop, first = replace(problem, haze=None).part(region).filled(), self.first + region[0].start
        detail = np.diff(crop.astype(np.float64), 2, axis=2) ** 2
        weights = (detail**2).sum(axis=(1, 2))
        plane = first + np.average(np.arange(len(crop)), weights=weights - weights.min() + 1e-300)
        return Sharpness(crop, problem.offset, problem.spacing, optics, first, self.planes), float(plane)

    def _proposal(self, problem: Problem) -> Generator[Step, None, Optics]:
        assert problem.spacing
        sharpness, plane = self._sharpness(problem, 62)
        fitted, problem.findings.curves["Spherical aberration"] = yield from sharpest(sharpness, self.optics)
        if sharpness(fitted) < max((1 + _SHARPER) * sharpness(self.optics), 10 * sharpness.chance):
            return self.optics
        return (yield from as_mismatch(sharpness, self.optics, fitted, problem.spacing, self.planes, plane))


class _Judge:
    """The held-out scores of optics. All get one shape of PSF: a larger one would be an advantage of its own."""

    def __init__(self, problem: Problem, fit: OpticsFit, widest: Optics) -> None:
        assert problem.spacing
        self._problem, self._fit = problem, fit
        self._spacing = problem.spacing[-2:] if problem.known_psf.shape[:-2] in ((), (1,)) else problem.spacing
        self._shape: Shape = problem.known_psf.shape
        if not problem.haze and min(problem.image.shape[-2:]) > 1:
            middle = list(self._depths(widest).values())[-1]
            self._shape = tuple(
                map(max, self._shape, (1, *model_psf(middle, self._spacing).shape)[-len(self._shape) :])
            )
        self.trials = Trials.of_psfs(problem, resized(problem.known_psf, self._shape), 200_000)
        self._scores: dict[Optics, float] = {}

    def _depths(self, optics: Optics) -> dict[float, Optics]:
        depths = depths_of(optics, self._spacing[0], self._fit.planes, most=4 * (len(self._spacing) == 3))
        return {plane - self._fit.first: own for plane, own in depths.items()}

    def score(self, optics: Optics) -> Generator[Step, None, float]:
        if optics not in self._scores:
            depths = self._depths(optics)
            psfs = np.stack(
                [
                    Cone(own, self._spacing, half=centre_of(self._shape)).near
                    if self._problem.haze
                    else model_psf(own, self._spacing, self._shape[-len(self._spacing) :]).reshape(self._shape)
                    for own in depths.values()
                ]
            )
            layers = Layers(psfs, tuple(depths)).part(self.trials.region) if len(psfs) > 1 else None
            self.trials.solver.use_psf(psfs[len(psfs) // 2], layers)
            # A wider PSF also smooths, and a wrong one keeps up at first. So each gets the better of two weights.
            weight = min(max(self.trials.natural_weight, 1e-4), 1.0)
            self.trials.solver.start()
            scores = []
            for factor, iterations in ((2.0, 22), (0.5, 28)):
                scores.append(
                    (yield from self.trials.go_on(Prior(smoothness=factor * weight), iterations, "Judging the PSF"))
                )
            self._scores[optics] = min(scores)
        return self._scores[optics]

    def gain(self, before: Optics, after: Optics) -> Generator[Step, None, float]:
        return self.trials.gain((yield from self.score(before)), (yield from self.score(after)))

    def aperture(self, start: Optics) -> Generator[Step, None, Optics]:
        assert start.na
        best = start
        for share in _APERTURES:
            candidate = narrowed(start, round(max(start.na * share, 0.01), 3))
            if (yield from self.gain(best, candidate)) <= 0:
                break
            best = candidate
        return best if (yield from self.gain(start, best)) > _CLEARLY_BETTER_NA else start
