"""The continuous model along one axis. Equation 11's matrix is the Kronecker product of these."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from clearstack.compute.threads import linear_algebra_threads, split, workers_for
from clearstack.model.arrays import Array

# The slope of equation 13, and the sigma3 at which interpolation on every pixel turns unstable (equation 8).
_SLOPE, _STABLE_SIGMA3 = 1.644, 2.0
# Modes that the blur passes less of than this are lost in float64's rounding.
_WEAKEST = 1e-11


def basis_width(sigma: float, interval: float) -> float:
    """sigma2 by equations 8 and 13, but no less than the interval: narrower functions leave ripples."""
    sigma3 = _STABLE_SIGMA3 if interval == 1 else _SLOPE * interval
    return max(math.sqrt(max(sigma3**2 - sigma**2, 0)), interval)


@dataclass(frozen=True)
class Axis:
    """Modes of the model: functions whose blurred samples are orthonormal."""

    #: (pixels, modes): each mode, blurred and sampled.
    blurred: Array
    #: (control points, modes): each mode's weights a of equation 4.
    weights: Array
    centres: Array
    width: float
    #: The squared norm of each mode, which is 1 / OTF^2 there, and its squared slope over that.
    gain: Array
    roughness: Array

    def sampled(self, positions: Array) -> Array:
        """(positions, modes): the modes themselves, at any positions in pixels."""
        if np.array_equal(positions, np.arange(len(self.blurred))):
            return self._at_pixels
        return _gaussians(positions, self.centres, self.width) @ self.weights

    @cached_property
    def _at_pixels(self) -> Array:
        return _gaussians(np.arange(len(self.blurred), dtype=float), self.centres, self.width) @ self.weights


def _gaussians(positions: Array, centres: Array, width: float) -> Array:
    exponent = 0.5 * ((positions[:, None] - centres) / width) ** 2
    # Zeros, because products of tinier numbers go denormal and slow the linear algebra down tenfold.
    return np.exp(-exponent, out=np.zeros_like(exponent), where=exponent < 50)


@lru_cache(maxsize=8)
@linear_algebra_threads(1)
def decompose(length: int, sigma: float, interval: float, extended: bool) -> Axis:
    """`extended` adds control points beyond both ends, for the light that the blur brings in from there."""
    width = basis_width(sigma, interval)
    blurred_width = math.hypot(sigma, width)
    count = math.ceil((length - 1) / interval - 1e-9) + 1 + 2 * extended * math.ceil(2 + 3 * sigma / interval)
    centres = (length - 1) / 2 + (np.arange(count) - (count - 1) / 2) * interval
    design = width / blurred_width * _gaussians(np.arange(length, dtype=float), centres, blurred_width)
    interpolation = _gaussians(centres, centres, width)
    # Of all functions that blur to the same samples, the smoothest is taken. The small multiple of the
    # identity only makes the norm definite.
    norm = (2 + 0.1 / count**2) * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    norm[0, 0] -= 1
    norm[-1, -1] -= 1
    # The matrices are symmetric about the middle, so even and odd modes are found apart, at a quarter of the cost.
    signs, halves = (1, -1) if min(length, count) > 1 else (1,), {}

    def solve(_: int, start: int, stop: int) -> None:
        for sign in signs[start:stop]:
            halves[sign] = _modes(design, interpolation, norm, sign)

    split(solve, len(signs), workers_for(design.size))
    blurred, weights, samples = (np.hstack([halves[sign][part] for sign in signs]) for part in range(3))
    # Under the image only: counting the points beyond it would smooth a short axis, or a tile, more than a long one.
    gain = interval * (samples[np.abs(centres - (length - 1) / 2) <= (length - 1 + interval) / 2] ** 2).sum(axis=0)
    roughness = (np.diff(samples, axis=0) ** 2).sum(axis=0) / interval / gain
    return Axis(blurred, weights, centres, width, gain, roughness)


def _modes(design: Array, interpolation: Array, norm: Array, sign: int) -> tuple[Array, Array, Array]:
    """The even or odd modes: blurred at the pixels, as weights, and as values at the control points."""
    length, count = design.shape
    design, interpolation, norm = (_fold(_fold(part, sign).T, sign).T for part in (design, interpolation, norm))
    to_values = np.linalg.inv(np.linalg.cholesky(norm).T)
    to_weights = np.linalg.solve(interpolation, to_values)
    left, singular, right = np.linalg.svd(design @ to_weights, full_matrices=False)
    kept = singular > _WEAKEST
    modes = right[kept].T / singular[kept]
    return (
        _unfold(left[:, kept], sign, length),
        _unfold(to_weights @ modes, sign, count),
        _unfold(to_values @ modes, sign, count),
    )


def _fold(matrix: Array, sign: int) -> Array:
    """The rows in an orthonormal basis of even (1) or odd (-1) vectors."""
    half = len(matrix) // 2
    folded = (matrix[:half] + sign * matrix[::-1][:half]) / math.sqrt(2)
    return np.vstack([folded, matrix[half : len(matrix) - half]]) if sign > 0 else folded


def _unfold(folded: Array, sign: int, length: int) -> Array:
    half = length // 2
    middle = folded[half:] if sign > 0 else np.zeros((length % 2, folded.shape[1]))
    return np.vstack([folded[:half] / math.sqrt(2), middle, sign * folded[:half][::-1] / math.sqrt(2)])
