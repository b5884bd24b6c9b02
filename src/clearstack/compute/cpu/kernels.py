"""The fused passes of a Richardson-Lucy iteration, compiled by numba.

Sums are kept for each plane, so that they do not depend on how the threads are timed.
"""

import math
from collections.abc import Sequence

import numpy as np

from clearstack.compute.cpu.jit import kernel
from clearstack.compute.device import FLOOR, TV_ROUNDING, Kernels, Levels, Sums, as_planes
from clearstack.compute.threads import split, workers_for
from clearstack.model.arrays import Array, Shape

_ZERO, _ONE, _FLOOR, _ROUNDING = (np.float32(value) for value in (0, 1, FLOOR, TV_ROUNDING))
_MISFIT, _HELD_OUT, _CHANGE, _NORM, _ALIGNMENT, _STEP = range(len(Sums._fields))


@kernel
def _score(reblurred: Array, indices: Array, counts: Array, background: float) -> float:
    total = 0.0
    for at in range(len(indices)):
        total += (max(reblurred[indices[at]], 0.0) + background - counts[at]) ** 2
    return total


@kernel
def _residual(reblurred: Array, image: Array, levels: Array, start: int, stop: int, sums: Array) -> None:
    offset, scale, background, ceiling, guard = levels[0], levels[1], levels[2], levels[3], levels[4]
    for z in range(start, stop):
        for y in range(image.shape[1]):
            row, pixels = reblurred[z, y], image[z, y]
            misfit = _ZERO
            for x in range(len(row)):
                expected = (row[x] if row[x] > _ZERO else _ZERO) + background
                counts = (pixels[x] - offset) * scale
                counts = _ZERO if counts < _ZERO else counts
                bound = ceiling if ceiling > expected else expected
                counts = bound if counts == np.float32(np.inf) else counts
                excess = counts - expected if counts == counts else _ZERO
                row[x] = excess / (expected + guard)
                misfit += excess * excess / (excess + expected + expected + guard)
            sums[z, _MISFIT] += 2 * misfit


@kernel
def _unit_gradient(point: Array, z: int, y: int, weights: Array, deep: Array, down: Array, along: Array) -> None:
    """The weighted unit gradient of one row. `along` is one longer, with a zero before the row."""
    row = point[z, y]
    behind, below = point[min(z + 1, point.shape[0] - 1), y], point[z, min(y + 1, point.shape[1] - 1)]
    wz, wy, wx = weights[0], weights[1], weights[2]
    right, ahead = row[1:], along[1:]
    for x in range(len(right)):
        ahead[x] = (right[x] - row[x]) * wx
    ahead[len(right)] = _ZERO
    for x in range(len(row)):
        dz, dy, dx, least = (behind[x] - row[x]) * wz, (below[x] - row[x]) * wy, ahead[x], _ROUNDING * row[x]
        inverse = _ONE / np.sqrt(dz * dz + dy * dy + dx * dx + least * least)
        deep[x], down[x], ahead[x] = dz * wz * inverse, dy * wy * inverse, dx * wx * inverse


@kernel
def _divisor(tv: float, deep: Array, before: Array, down: Array, above: Array, along: Array, out: Array) -> None:
    ahead = along[1:]
    for x in range(len(out)):
        out[x] = _ONE - tv * (deep[x] - before[x] + down[x] - above[x] + ahead[x] - along[x])


@kernel
def _advance(
    point: Array,
    correction: Array,
    gain: Array,
    estimate: Array,
    divisor: Array,
    momentum: float,
    overshoot: float,
    sums: Array,
) -> None:
    change = norm = _ZERO
    for x in range(len(point)):
        old = estimate[x]
        new = point[x] * (_ONE + gain[x] * correction[x]) / divisor[x]
        new = _FLOOR if new < _FLOOR else new
        rise = new - old
        lead = momentum * rise + overshoot * (new - point[x])
        following = new + lead if lead > _ZERO else new * (new / (new - lead))
        estimate[x] = new
        correction[x] = _FLOOR if following < _FLOOR else following
        change += rise * rise
        norm += new * new
    sums[_CHANGE] += change
    sums[_NORM] += norm


@kernel
def _align(point: Array, estimate: Array, last_step: Array, sums: Array) -> None:
    alignment = length = _ZERO
    for x in range(len(point)):
        step = estimate[x] - point[x]
        alignment += step * last_step[x]
        length += step * step
        last_step[x] = step
    sums[_ALIGNMENT] += alignment
    sums[_STEP] += length


@kernel
def _update(
    point: Array,
    correction: Array,
    gain: Array,
    estimate: Array,
    last_step: Array,
    tv: float,
    weights: Array,
    momentum: float,
    overshoot: float,
    start: int,
    stop: int,
    deep: Array,
    rows: Array,
    along: Array,
    sums: Array,
) -> None:
    # The divergence needs the gradient of the plane before and of the row above: two of each take turns.
    divisor = rows[2]
    divisor[:] = _ONE
    if tv > 0:
        before = deep[(start + 1) % 2]
        before[:] = _ZERO
        for y in range(point.shape[1] if start else 0):
            _unit_gradient(point, start - 1, y, weights, before[y], rows[0], along)
    for z in range(start, stop):
        rows[1] = _ZERO
        for y in range(point.shape[1]):
            if tv > 0:
                _unit_gradient(point, z, y, weights, deep[z % 2, y], rows[y % 2], along)
                _divisor(tv, deep[z % 2, y], deep[(z + 1) % 2, y], rows[y % 2], rows[(y + 1) % 2], along, divisor)
            _advance(point[z, y], correction[z, y], gain[z, y], estimate[z, y], divisor, momentum, overshoot, sums[z])
            if last_step.size:
                _align(point[z, y], estimate[z, y], last_step[z, y], sums[z])


class CpuKernels(Kernels):
    def __init__(self, grid: Shape) -> None:
        self._grid = planes, height, width = as_planes(grid)
        self._workers = workers_for(math.prod(grid))
        self._sums = np.zeros((planes, len(Sums._fields)))
        self._nothing = np.empty((0, 0, 0), np.float32)
        self._scratch = [
            [np.zeros(shape, np.float32) for shape in ((2, height, width), (3, width), (width + 1,))]
            for _ in range(self._workers)
        ]

    def score(self, reblurred: Array, indices: Array, counts: Array, levels: Levels) -> None:
        self._sums[0, _HELD_OUT] += _score(reblurred.reshape(-1), indices, counts, levels.background)

    def residual(self, reblurred: Array, image: Array, levels: Levels) -> None:
        shape = as_planes(image.shape)
        pixels = image.reshape(shape)
        # numba compiles once for writable arrays and again for read-only ones.
        pixels.flags.writeable = False
        arrays = reblurred.reshape(shape), pixels, np.array(levels, np.float32)
        split(lambda _, start, stop: _residual(*arrays, start, stop, self._sums), shape[0], self._workers)

    def update(
        self,
        point: Array,
        correction: Array,
        gain: Array,
        estimate: Array,
        last_step: Array | None,
        tv: float,
        weights: Sequence[float],
        momentum: float,
        overshoot: float,
    ) -> None:
        arrays = [array.reshape(self._grid) for array in (point, correction, gain, estimate)]
        arrays.append(self._nothing if last_step is None else last_step.reshape(self._grid))
        per_axis = np.array([weights[0], weights[-2], weights[-1]], np.float32)
        numbers = np.float32(tv), per_axis, np.float32(momentum), np.float32(overshoot)

        def task(worker: int, start: int, stop: int) -> None:
            _update(*arrays, *numbers, start, stop, *self._scratch[worker], self._sums)

        split(task, self._grid[0], self._workers)

    def read(self) -> Sums:
        sums = Sums(*self._sums.sum(axis=0).tolist())
        self._sums[:] = 0
        return sums
