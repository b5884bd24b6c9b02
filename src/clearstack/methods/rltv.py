"""Richardson-Lucy with total variation or a smooth prior."""

import math
from collections.abc import Generator, Iterator
from typing import ClassVar, Self

from clearstack.compute.blur import padded_shape
from clearstack.compute.device import Prior
from clearstack.methods.base import Method
from clearstack.model.arrays import Shape
from clearstack.model.settings import setting
from clearstack.solving.problem import Problem, Step
from clearstack.solving.richardson_lucy import Acceleration, Solver
from clearstack.tuning.search import Search
from clearstack.tuning.trials import CROP_VOXELS, Trials


class RLTV(Method):
    """x <- x H'(y / (H x + background)) / H'(1) / (1 - tv div(grad x / |grad x|)).

    Richardson-Lucy with total variation (Dey et al. 2006) and non-circulant borders. `tv=0` is plain
    Richardson-Lucy. `smoothness` weighs Good's roughness, the squared gradient of the estimate's root; a
    weight that is given alone switches the other prior off. What is left at None is chosen on a crop, by
    how well the estimate predicts voxels that it was not shown; the final run then uses every voxel.

    Examples
    --------
    >>> RLTV(iterations=50, tv=0.0005).acceleration
    'momentum'
    """

    name: ClassVar[str] = "rltv"
    title: ClassVar[str] = "RL-TV"
    models_haze: ClassVar[bool] = True
    models_depth: ClassVar[bool] = True
    tuning_voxels: ClassVar[int] = CROP_VOXELS
    summary: ClassVar[str] = "the Richardson-Lucy algorithm with total variation or Good's roughness as its prior"
    references: ClassVar[tuple[str, ...]] = (
        "Richardson WH (1972). J Opt Soc Am 62, 55-59.",
        "Lucy LB (1974). Astron J 79, 745-754.",
        "Dey N et al. (2006). Microsc Res Tech 69, 260-266.",
    )

    iterations: int | None = setting(
        None, "Iterations", "More iterations give more detail, and then more noise.", ge=1, le=100_000
    )
    tv: float | None = setting(
        None,
        "TV weight",
        "Weight of total variation. More gives less noise and flatter regions; 0 is plain RL.",
        ge=0,
        le=0.15,
        log=(1e-5, 0.1),
    )
    smoothness: float | None = setting(
        None,
        "Smoothness",
        "Weight of the smooth prior. More gives less noise and softer detail. Given alone, it switches TV off.",
        ge=0,
        le=100,
        log=(1e-5, 1.0),
    )
    acceleration: Acceleration = setting(
        "momentum",
        "Acceleration",
        "Momentum is the fastest. Vector is the extrapolation of Biggs and Andrews. None is the textbook iteration.",
        advanced=True,
    )
    background: float = setting(
        0.0,
        "Background",
        "An even level that is not from the specimen. It is removed from the result.",
        unit="counts",
        ge=0,
        advanced=True,
    )
    offset: float | None = setting(
        None,
        "Camera offset",
        "Pixel value without light. It is taken off for the run and put back in the result.",
        unit="counts",
        advanced=True,
    )
    max_iterations: int = setting(
        200, "Most iterations", "The automatic stop goes no further.", ge=1, le=100_000, advanced=True
    )

    @property
    def prior(self) -> Prior | None:
        """None while the data are to choose it."""
        if self.tv is None and self.smoothness is None:
            return None
        return Prior(self.tv or 0.0, self.smoothness or 0.0)

    @property
    def hasty(self) -> bool:
        # Finding the fine haze would take ten times as long as these iterations.
        return self.prior == Prior() and (self.iterations or self.max_iterations) <= 15

    def pedestal(self) -> float | None:
        # A background that the user gives already holds the camera's offset.
        return (self.offset or 0.0) + self.background if self.offset is not None or self.background else None

    def tune(self, problem: Problem) -> Generator[Step, None, Self]:
        offset = problem.offset if self.pedestal() is None else self.offset or 0.0
        prior, iterations = self.prior, self.iterations
        if prior is None or iterations is None:
            trials = Trials(problem, offset, self.background, self.acceleration)
            search = Search(trials, problem.findings, iterations or self.max_iterations)
            prior, iterations = yield from search.choose(prior, iterations)
        return self.replace(offset=offset, iterations=iterations, **({} if self.prior else prior._asdict()))

    def steps(self, problem: Problem) -> Iterator[Step]:
        assert self.iterations is not None and self.prior is not None and self.offset is not None
        solver = Solver(problem, self.offset, self.background)
        count = f"{self.iterations} iterations" if self.iterations > 1 else "one iteration"
        problem.findings.stopped = problem.findings.stopped or f"Ran the {count} asked for."
        iterations = solver.iterate(self.prior, self.acceleration)
        for iteration in range(1, self.iterations):
            fit, _, change = next(iterations)
            yield Step(iteration, self.iterations, estimate=solver.estimate, fit=fit, change=change)
        fit, _, change = next(iterations)
        result = solver.estimate()
        # The solver's arrays go before the result is copied.
        del solver, iterations
        yield Step(self.iterations, self.iterations, estimate=lambda: result, fit=fit, change=change)

    def draft(self) -> Self:
        return self.replace(iterations=min(self.iterations or 6, 6), **({} if self.prior else {"tv": 0.0}))

    def until(self, iteration: int) -> Self:
        return self.replace(iterations=iteration)

    def reach(self, psf_shape: Shape) -> Shape:
        # Iterations carry a border's influence beyond a compact PSF's radius.
        return tuple(max(side // 2, min(2 * side, 16)) for side in psf_shape)

    def memory(self, shape: Shape, psf_shape: Shape) -> int:
        grid = padded_shape(shape, psf_shape)
        arrays = 6 if self.acceleration == "vector" else 5
        return 4 * (arrays * math.prod(grid) + psf_shape[0] * math.prod(grid[1:]) + math.prod(shape))
