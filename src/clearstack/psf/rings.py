"""The lateral transfer functions of a radial PSF's planes, however far they are from the focus."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, sparse, special

from clearstack.model.arrays import Array, Shape, Spacing
from clearstack.model.optics import Optics
from clearstack.psf.modalities import Microscope

# Diffraction is computed until the cone's radius is this many lateral widths. From there on it only grows in scale.
_WIDEST_CONE = 120.0
# The rings outside the geometric cone, in lateral widths. The 0.4% of the light beyond them becomes an even haze.
_RINGS = 50.0
# Aliases are summed out to this many cycles per pixel.
_ALIASES = 3


@lru_cache(maxsize=8)
def microscope_of(optics: Optics) -> Microscope:
    return Microscope(optics)


def plane_light(optics: Optics, z_step: float, reach: int) -> Array:
    """The light in each plane from -reach to reach."""
    rings = _rings(optics, z_step, reach)
    return rings.table[rings.order, 0]


def transfer_planes(optics: Optics, z_step: float, reach: int, shape: Shape, pixel: Spacing) -> Array:
    """The real FFT of each plane from -reach to reach, on a periodic grid with the centre at its origin."""
    rings = _rings(optics, z_step, reach)
    return _sampled(rings.table, rings.step, shape, pixel)[rings.order]


@dataclass(frozen=True)
class _Rings:
    """Transfer functions against the lateral frequency, in even steps from 0 to past the cut-off."""

    table: Array
    #: Cycles per micrometre.
    step: float
    #: The row of `table` for each plane.
    order: Array


@lru_cache(maxsize=8)
def _rings(optics: Optics, z_step: float, reach: int) -> _Rings:
    """The Hankel transform of the PSF's profile in each plane from -reach to reach."""
    microscope = microscope_of(optics)
    focus = microscope.focus
    assert optics.na and optics.immersion_index
    low, high = focus.focal_range()
    offsets = np.arange(-reach, reach + 1)
    offsets, order = np.unique(np.abs(offsets) if low == high == 0 else offsets, return_inverse=True)
    depths = offsets * z_step
    # The steepest rays that carry much light. As the NA nears the index, the very last ones run sideways.
    sine = min(optics.na / optics.immersion_index, 0.96)
    slope, width = sine / math.sqrt(1 - sine**2), focus.lateral_width
    farthest = max(_WIDEST_CONE * width / slope, 2 * (high - low))
    ends = min(np.abs(depths).max(), farthest)
    radius = min((ends + high - low) * slope + _RINGS * width, 4 * _WIDEST_CONE * width)
    near = np.abs(depths) <= farthest
    computed = np.r_[depths[near], np.array([-1, 1, -0.5, 0.5]) * ends]
    # Excitation widens the band to as much as twice the detection's.
    cutoff = focus.lateral_cutoff * (1 if optics.modality in ("widefield", "light-sheet") else 2.2)
    radii = np.arange(0, radius, 1 / (4 * cutoff))
    weights = 2 * math.pi * radii * radii[1]
    # The trapezoid rule's error at the axis (Euler and Maclaurin), from the first two values.
    weights[:2] += 2 * math.pi * radii[1] ** 2 * np.array([1 / 12 + 1 / 120, -1 / 120])
    profile = microscope.profile(computed, radii) * weights
    step = 1 / (6 * radius)
    frequencies = np.arange(math.ceil(cutoff / step) + 2) * step
    table = profile @ special.j0(2 * math.pi * radii[:, None] * frequencies)
    table[:, frequencies >= cutoff] = 0
    if optics.modality == "widefield":
        table[:, 0] = 1
    rows = np.zeros((len(depths), len(frequencies)))
    rows[near] = table[:-4]
    for at in np.flatnonzero(~near):
        last, halfway = table[-4 + (depths[at] > 0)], table[-2 + (depths[at] > 0)]
        growth = abs(depths[at]) / ends
        dimming = min(last[0] / halfway[0], 1.0) ** math.log2(growth) if halfway[0] > 0 else 0.0
        rows[at] = dimming * np.interp(frequencies * growth, frequencies, last, right=0)
    return _Rings(rows.astype(np.float32), step, order)


def _sampled(table: Array, step: float, shape: Shape, pixel: Spacing) -> Array:
    """Radial transfer functions on the grid of a real FFT, with the pixel's area and its aliases."""
    cutoff = (table.shape[1] - 2) * step
    base = [fft.rfftfreq(side) for side in shape]
    counts = [min(math.ceil(cutoff * pitch - 0.5), _ALIASES) for pitch in pixel]
    places, entries, weights = [], [], []
    for shifts in np.ndindex(*(2 * count + 1 for count in counts)):
        cycles = [axis + shift - count for axis, shift, count in zip(base, shifts, counts, strict=True)]
        # Where aliases are left out, a blur of a sixth of a pixel lets their series end smoothly.
        areas = [
            np.sinc(axis) * (np.exp(-0.55 * axis**2) if cutoff * pitch > _ALIASES + 0.5 else 1)
            for axis, pitch in zip(cycles, pixel, strict=True)
        ]
        position = np.hypot(cycles[0][:, None] / pixel[0], cycles[1] / pixel[1]).ravel() / step
        passed = np.flatnonzero(position < table.shape[1] - 1)
        below, area = position[passed].astype(np.int32), np.outer(*areas).ravel()[passed]
        share = position[passed] - below
        places += [passed, passed]
        entries += [below, below + 1]
        weights += [area * (1 - share), area * share]
    matrix = sparse.csr_array(
        (np.concatenate(weights, dtype=np.float32), (np.concatenate(places), np.concatenate(entries))),
        shape=(len(base[0]) * len(base[1]), table.shape[1]),
    )
    quadrant = (matrix @ table.T).T.reshape(len(table), len(base[0]), -1)
    rows = np.arange(shape[0])
    return np.ascontiguousarray(quadrant.take(np.minimum(rows, shape[0] - rows), axis=1))
