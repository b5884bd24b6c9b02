"""Estimating the kernel's support, which the paper finds by trial and error."""

import math
from collections.abc import Generator

from clearstack.compute.device import Device
from clearstack.methods.subspace.nullspace import (
    TRUSTED_GAP,
    Kernel,
    Windows,
    constrained,
    null_dimension,
    unmet_conditions,
    window_for,
)
from clearstack.methods.subspace.projections import VIEWS_PER_DEGREE
from clearstack.model.arrays import Array, DeviceArray
from clearstack.model.findings import Curve
from clearstack.solving.problem import Problem, Step

_LARGEST = 25
# The powers of ten by which the misfit must drop at the kernel's depth.
_DROP = 1.4
# Assumption 1 wants more windows than the specimen has unknowns. With less than this margin the estimate is unsteady.
_MARGIN = 1.3
_VIEWS_FOR_DEPTH = 16
_PROFILE_WIDTH = 13


def kernel_of(device: Device, planes: DeviceArray, depth: int, width: int, window: int) -> Kernel:
    """The even kernel of that support, from no more views than it takes."""
    _, count, length = planes.shape
    needed = _MARGIN * (count - depth + 1) * (window + width - 1) / (length - window + 1)
    views = VIEWS_PER_DEGREE * math.ceil(needed / VIEWS_PER_DEGREE)
    return Windows(device, planes[:views], window).kernel(depth, width, even=True)


def find_support(problem: Problem, planes: DeviceArray, widest: int) -> Generator[Step, None, tuple[int, int] | None]:
    """The kernel's (depth, width), or None if no depth stands out.

    The depth is where equation 18's misfit drops. The width is then the largest with a wide eigenvalue gap:
    in a wider support the kernel can shift, which closes the gap, but a narrower one may have a gap too.
    """
    depth = yield from _find_depth(problem, planes, widest)
    if depth is None:
        return None
    views, count, length = planes.shape
    gaps: dict[int, float] = {}
    for width in range(3, _LARGEST + 1, 2):
        window = window_for(count, depth, width, widest)
        if unmet_conditions(count, length, views, depth, width, window):
            break
        yield Step(width, _LARGEST, "Searching for the PSF's width")
        gaps[width] = kernel_of(problem.device, planes, depth, width, window).gap
        if max(gaps.values()) > TRUSTED_GAP and gaps[width] < 4:
            break
    if not gaps:
        return None
    problem.findings.curves["Support"] = Curve(
        "PSF width (px)", "eigenvalue gap", tuple(map(float, gaps)), tuple(gaps.values()), log_y=True
    )
    return depth, max(width for width, gap in gaps.items() if gap >= min(TRUSTED_GAP, max(gaps.values())))


def axial_profiles(problem: Problem, planes: DeviceArray, widest: int) -> Generator[Step, None, list[Array]]:
    """For each odd depth, the share of the constrained kernel in each plane."""
    window, sizes = _searchable(planes, widest)
    widths = {depth: width for depth, width in sorted(sizes) if depth % 2 and width <= _PROFILE_WIDTH}
    if not widths:
        return []
    windows, profiles = Windows(problem.device, planes[:_VIEWS_FOR_DEPTH], window), []
    for at, size in enumerate(widths.items()):
        yield Step(at, len(widths), "Estimating the PSF along Z")
        profiles.append(constrained(windows.kernel(*size, even=True)).sum(axis=1))
    return profiles


def _searchable(planes: DeviceArray, widest: int) -> tuple[int, list[tuple[int, int]]]:
    """One window for a search, and the supports that it leaves a null space for, in the cheapest order."""
    views, count, length = planes[:_VIEWS_FOR_DEPTH].shape
    # Assumption 1: the windows must outnumber the specimen's unknowns.
    window = min(widest, (views * length - 10 * count) // (count + views))
    sizes = [(depth, width) for depth in range(2, min(count - 1, _LARGEST) + 1) for width in range(1, 20, 2)]
    nullity = {size: null_dimension(count, window, *size) for size in sizes}
    return window, sorted((size for size in sizes if nullity[size] >= 8 and window >= 2), key=nullity.__getitem__)


def _find_depth(problem: Problem, planes: DeviceArray, widest: int) -> Generator[Step, None, int | None]:
    window, sizes = _searchable(planes, widest)
    if not sizes:
        return None
    windows, misfits = Windows(problem.device, planes[:_VIEWS_FOR_DEPTH], window), {}
    for at, size in enumerate(sizes):
        yield Step(at, len(sizes), "Searching for the PSF's depth")
        misfits[size] = math.log10(windows.kernel(*size, even=True).misfit)
    drops: dict[int, list[float]] = {}
    for (depth, width), misfit in sorted(misfits.items()):
        if (depth - 1, width) in misfits:
            drops.setdefault(depth, []).append(misfits[depth - 1, width] - misfit)
    # Only a support that is wide enough for the kernel shows the drop, so the widest is asked.
    last = {depth: own[-1] for depth, own in drops.items() if len(own) > 2}
    return max((depth for depth in last if last[depth] > _DROP), key=last.__getitem__, default=None)
