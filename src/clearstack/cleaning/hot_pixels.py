"""Telling a camera's hot pixels from real spots."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clearstack.model.arrays import Array
from clearstack.psf.geometry import centre_of, fwhm, window
from clearstack.quality.noise import Noise

#: A stack is averaged in this many slabs. A hot pixel stands out in every one.
SLABS = 4
# Places in the 5 x 5 pixels around a pixel.
_DISTANCES = np.hypot(*np.mgrid[-2:3, -2:3]).ravel()
_SIDES, _NEIGHBOURS, _RING = _DISTANCES == 1, (_DISTANCES > 0) & (_DISTANCES < 2), _DISTANCES >= 2
# With less spill than this, a real spot counts as one pixel wide.
_LEAST_SPILL = 0.1


@dataclass(frozen=True)
class Spots:
    """What a real spot must look like."""

    #: The least share of its brightest pixel that the four beside it get; 0 where it may be one pixel wide.
    spill: float
    #: Whether the stack is so deep that it fades from some of the slabs.
    fades: bool

    @classmethod
    def of(cls, psf: Array | None, planes: int) -> "Spots":
        if psf is None:
            return cls(0.0, planes >= 3 * SLABS)
        psf = psf.reshape(-1, *psf.shape[-2:])
        core = window(psf, centre_of(psf.shape), (1, 5, 5)).ravel().astype(np.float64)
        ring = core[_RING].mean()
        spill = (core[_SIDES].mean() - ring) / max(core[12] - ring, 1e-30)
        depth = fwhm(np.pad(psf, 1))[0]
        return cls(float(np.clip(spill, 0, 0.5)), planes >= max(SLABS * depth, 2 * SLABS))


def hot_pixels(slabs: Array, planes: int, noise: Noise, spots: Spots) -> Array:
    """The row and the column of each hot pixel, from the means of the slabs of a stack of so many planes.

    A hot pixel stands out of its neighbours at every depth, and somewhere is sharper than the optics allow.
    Where they allow anything, only a deep stack can tell it from a spot.
    """
    blurred = spots.spill > _LEAST_SPILL
    if not (spots.fades or (blurred and noise.white)) or min(slabs.shape[1:]) < 5:
        return np.empty((0, 2), int)
    padded = np.pad(slabs, ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
    roughness = _roughness(slabs)

    def limits(means: Array, rough: Array) -> tuple[Array, Array]:
        """The error of a slab's mean, and how far a hot pixel stands out at the least."""
        single = np.sqrt(np.maximum(noise.gain * means + noise.floor, 0))
        error = np.maximum(single * math.sqrt(len(slabs) / planes), rough)
        return error, np.maximum(6 * error, 3 * single)

    possible = np.isfinite(slabs).any(axis=0)
    for mean, wider, rough in zip(slabs, padded, roughness, strict=True):
        left, right, up, down = wider[2:-2, 1:-3], wider[2:-2, 3:-1], wider[1:-3, 2:-2], wider[3:-1, 2:-2]
        # A comparison with NaN is false, so a pixel that was not recorded, or lies at an edge, stays possible.
        possible &= ~(mean - np.minimum(left + right, up + down) / 2 <= limits(mean, rough)[1])
    rows, columns = np.nonzero(possible)
    errors, needed = limits(slabs[:, rows, columns], roughness[:, None])
    around = sliding_window_view(padded, (5, 5), axis=(1, 2))[:, rows, columns].reshape(len(slabs), -1, 25)
    each = np.arange(len(rows))
    # The brightest neighbour may be hot too, so it is set aside.
    partner = np.where(_NEIGHBOURS, np.nan_to_num(_mean(around, 0), nan=-np.inf), -np.inf).argmax(axis=1)
    own, beside = around[..., 12], around[:, each, partner]
    around[:, each, partner] = np.nan
    sides = _mean(around[..., _SIDES], 2)
    excess = own - sides
    # How far a real spot can stand out, given the light on its sides. The optics may be twice as sharp as told.
    sharpest = 2 * (1 - spots.spill) / spots.spill if blurred else (1 - _LEAST_SPILL) / _LEAST_SPILL
    # The ring's lower quartile is the ground, since something bright may lie to one side.
    ring = np.sort(around[..., _RING], axis=2)
    ground = np.take_along_axis(ring, np.isfinite(ring).sum(axis=2, keepdims=True) // 4, axis=2)[..., 0]
    real = sharpest * (np.maximum(sides - ground, 0) + errors / 2)
    # A line one pixel wide stands out of all but two of its neighbours.
    in_line = own - np.fmax.reduce(around[..., _NEIGHBOURS], axis=2) <= excess / 2
    faint = excess <= np.maximum(needed, 0.3 * _mean(excess, 0))
    hot = ~(faint | in_line).any(axis=0) & (excess > real + needed).any(axis=0)
    # At the end of a line, the neighbour that was set aside is as bright but is not hot.
    found = np.zeros(padded.shape[1:], bool)
    found[rows + 2, columns + 2] = hot
    hot &= found[rows + partner // 5, columns + partner % 5] | ~(own - beside <= excess / 2).any(axis=0)
    return np.stack([rows[hot], columns[hot]], axis=1)


def _mean(values: Array, axis: int) -> Array:
    """Over what is not NaN, and NaN where all is."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis, np.float64) / np.isfinite(values).sum(axis))


def _roughness(slabs: Array) -> Array:
    """Each slab's usual deviation from pixel to pixel, which includes the camera's fixed pattern."""
    steps = np.abs(np.diff(slabs[:, ::4], 2, axis=2))
    # For Gaussian noise, the median second difference is 1.65 deviations.
    medians = [np.median(known) / 1.65 if (known := own[np.isfinite(own)]).size else 0 for own in steps]
    return np.array(medians, np.float32)
