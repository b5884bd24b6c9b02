"""Direct convolution along the first axis of a stack of lateral spectra.

A PSF is tens of planes deep. At that length, multiply-adds held in vector registers cost less than a
strided FFT there and back, need no padding, and leave an OTF only as deep as the PSF.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from clearstack.compute.cpu.jit import kernel
from clearstack.model.arrays import Array

LANES = 16
#: Output planes computed together, each in a register of its own.
ROWS = 8
#: Floats of each plane that are gathered at a time.
BLOCK = 256
#: Row length of the scratch arrays. It is no power of two, so that rows spread over the cache's sets.
PITCH = BLOCK + LANES


def scratch_for(planes: int, taps: int) -> tuple[Array, Array, Array]:
    """One worker's lines, taps and sums, each starting on a cache line."""

    def aligned(*shape: int) -> Array:
        size = int(np.prod(shape)) * PITCH
        memory = np.zeros(size + LANES, np.float32)
        start = -memory.ctypes.data % 64 // 4
        return memory[start : start + size].reshape(*shape, PITCH)

    return aligned(2, planes + 2 * ROWS), aligned(2, taps), aligned(ROWS)


@intrinsic
def _multiply_add(context: Any, sums: Any, taps: Any, lines: Any, count: Any, column: Any) -> Any:
    """sums[r, column:column + LANES] += sum over k < count of taps[k, ...] * lines[k + r, ...].

    Written as LLVM vectors, which suit any processor, because loop vectorisers keep sums in memory.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        index = values[3].type
        sums, taps, lines = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:3], values[:3], strict=True)
        )

        def at(array: Any, row: Any) -> Any:
            offset = builder.add(builder.mul(row, index(PITCH)), values[4])
            return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())

        totals = [
            cgutils.alloca_once_value(builder, builder.load(at(sums, index(row)), align=4)) for row in range(ROWS)
        ]
        with cgutils.for_range(builder, values[3]) as loop:
            tap = builder.load(at(taps, loop.index), align=4)
            for row, total in enumerate(totals):
                line = builder.load(at(lines, builder.add(loop.index, index(row))), align=4)
                product = builder.fmul(tap, line, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, total in enumerate(totals):
            builder.store(builder.load(total), at(sums, index(row)), align=4)

    return types.void(sums, taps, lines, types.intp, types.intp), generate


@kernel
def _copy(target: Array, source: Array, width: int) -> None:
    for at in range(width):
        target[at] = source[at]


@kernel
def convolve(
    spectrum: Array,
    otf: Array,
    scale: float,
    inputs: int,
    outputs: int,
    lead: int,
    conjugate: bool,
    start: int,
    stop: int,
    lines: Array,
    taps: Array,
    sums: Array,
) -> None:
    """spectrum[i] <- scale sum over t of otf[-1 - t] spectrum[i + t - lead], for blocks `start` to `stop`.

    With `conjugate` the OTF is conjugated and taken in rising order, which gives the adjoint.

    Both hold one plane in each row: the spectrum as interleaved real and imaginary floats, and the OTF
    likewise or, in rows half as long, as real ones. The first `inputs` planes give the first `outputs`.
    """
    depth = len(otf)
    real = otf.shape[1] < spectrum.shape[1]
    sign = np.float32(-1 if conjugate else 1)
    lines[:, ROWS + inputs : 2 * ROWS + inputs] = 0
    for block in range(start, stop):
        left = block * BLOCK
        width = min(BLOCK, spectrum.shape[1] - left)
        for plane in range(inputs):
            source, turned = spectrum[plane, left:], lines[1, ROWS + plane]
            _copy(lines[0, ROWS + plane], source, width)
            if not real:
                for pair in range(width // 2):
                    turned[2 * pair] = -sign * source[2 * pair + 1]
                    turned[2 * pair + 1] = sign * source[2 * pair]
        for tap in range(depth):
            row = tap if conjugate else depth - 1 - tap
            if real:
                doubled, values = taps[0, tap], otf[row, left // 2 :]
                for pair in range(width // 2):
                    doubled[2 * pair] = doubled[2 * pair + 1] = scale * values[pair]
                continue
            for part in range(2):
                doubled, values = taps[part, tap], otf[row, left + part :]
                for pair in range(width // 2):
                    doubled[2 * pair] = doubled[2 * pair + 1] = scale * values[2 * pair]
        for first in range(0, outputs, ROWS):
            # Taps that meet only the zeros beyond either end are skipped.
            low = max(0, lead - first - ROWS + 1)
            high = min(depth, lead + inputs - first)
            sums[:] = 0
            for part in range(1 if real else 2):
                weights, window = taps[part, low:], lines[part, ROWS + first + low - lead :]
                for column in range(0, width, LANES):
                    _multiply_add(sums, weights, window, high - low, column)  # type: ignore[call-arg]
            for row in range(min(ROWS, outputs - first)):
                _copy(spectrum[first + row, left:], sums[row], width)
