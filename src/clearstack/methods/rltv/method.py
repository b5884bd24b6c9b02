"""The settings of RL-TV."""

import math
from collections.abc import Generator, Iterator
from typing import ClassVar, Self

from clearstack.compute.device import padded_shape
from clearstack.methods.base import Method
from clearstack.methods.rltv.solver import Acceleration, Solver
from clearstack.methods.rltv.tuning import CROP_VOXELS, Trials, find_offset
from clearstack.model.arrays import Shape
from clearstack.model.settings import setting
from clearstack.solving.problem import Problem, Step


class RLTV(Method):
    """x <- x H'(y / (H x + background)) / H'(1) / (1 - tv div(grad x / |grad x|)).

    Richardson-Lucy with total variation (Dey et al. 2006) and non-circulant borders. `tv=0` is plain
    Richardson-Lucy. What is left at None is chosen on a crop, by how well the estimate predicts voxels
    that it was not shown; the final run then uses every voxel.

    Examples
    --------
    >>> RLTV(iterations=50, tv=0.0005).acceleration
    'momentum'
    """

    name: ClassVar[str] = "rltv"
    title: ClassVar[str] = "RL-TV"
    tuning_voxels: ClassVar[int] = CROP_VOXELS
    summary: ClassVar[str] = "the Richardson-Lucy algorithm with total variation and non-circulant borders"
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

    def tune(self, problem: Problem) -> Generator[Step, None, Self]:
        if None not in (self.iterations, self.tv, self.offset):
            return self
        offset = self.offset
        if offset is None:
            # A background that the user gives already holds the camera's offset.
            offset = 0.0 if self.background else find_offset(problem)
        if self.iterations is not None and self.tv is not None:
            return self.replace(offset=offset)
        trials = Trials(problem, offset, self.background, self.acceleration)
        tv, iterations = yield from trials.choose(self.tv, self.iterations, self.max_iterations)
        return self.replace(offset=offset, tv=tv, iterations=iterations)

    def steps(self, problem: Problem) -> Iterator[Step]:
        assert self.iterations is not None and self.tv is not None and self.offset is not None
        solver = Solver(problem, self.offset, self.background)
        count = f"{self.iterations} iterations" if self.iterations > 1 else "one iteration"
        problem.findings.stopped = problem.findings.stopped or f"Ran the {count} asked for."
        iterations = solver.iterate(self.tv, self.acceleration)
        for iteration in range(1, self.iterations):
            fit, _, change = next(iterations)
            yield Step(iteration, self.iterations, estimate=solver.estimate, fit=fit, change=change)
        fit, _, change = next(iterations)
        result = solver.estimate()
        # The solver's arrays go before the result is copied.
        del solver, iterations
        yield Step(self.iterations, self.iterations, estimate=lambda: result, fit=fit, change=change)

    def draft(self) -> Self:
        return self.replace(iterations=min(self.iterations or 6, 6), tv=self.tv or 0.0, offset=self.offset or 0.0)

    def until(self, iteration: int) -> Self:
        return self.replace(iterations=iteration)

    def reach(self, psf_shape: Shape) -> Shape:
        # Iterations carry a border's influence beyond a compact PSF's radius.
        return tuple(max(side // 2, min(2 * side, 16)) for side in psf_shape)

    def memory(self, shape: Shape, psf_shape: Shape) -> int:
        grid = padded_shape(shape, psf_shape)
        arrays = 6 if self.acceleration == "vector" else 5
        return 4 * (arrays * math.prod(grid) + psf_shape[0] * math.prod(grid[1:]) + math.prod(shape))
