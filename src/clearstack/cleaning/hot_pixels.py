"""Telling a camera's hot pixels from real spots."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array
from clearstack.psf.geometry import centre_of, fwhm, window
from clearstack.quality.noise import Noise

#: A stack is averaged in this many slabs. A hot pixel stands out in every one.
SLABS = 4
_SIDES = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
_RING = np.pad(np.zeros((3, 3)), 1, constant_values=1 / 16)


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
            return cls(0.0, planes >= 4 * SLABS)
        psf = psf.reshape(-1, *psf.shape[-2:])
        core = window(psf, centre_of(psf.shape), (1, 5, 5))[0].astype(np.float64)
        ring = (core * _RING).sum()
        spill = ((core[1:-1, 1:-1] * _SIDES).sum() - ring) / max(core[2, 2] - ring, 1e-30)
        depth = fwhm(np.pad(psf, 1))[0]
        return cls(float(np.clip(spill, 0, 0.5)), planes >= max(SLABS * depth, 2 * SLABS))


def hot_pixels(slabs: Array, planes: int, noise: Noise, spots: Spots) -> Array:
    """Which pixels are hot, from the means of the slabs of a stack of so many planes.

    A hot pixel stands out of its neighbours at every depth. Where the stack is too thin to show that, it
    must also be sharper than the optics allow.
    """
    hot = np.full(slabs.shape[1:], (spots.fades or (spots.spill > 0.1 and noise.white)) and min(slabs.shape[1:]) >= 5)
    excesses = []
    for mean in slabs:
        if not hot.any():
            return hot
        sides, ring = (ndimage.correlate(mean, weights, mode="mirror") for weights in (_SIDES, _RING))
        excess = mean - sides
        finite = np.abs(excess[np.isfinite(excess)])
        single = np.sqrt(np.maximum(noise.gain * mean + noise.floor, 0))
        error = np.maximum(single * math.sqrt(len(slabs) / planes), 1.5 * np.median(finite[::7]) if finite.size else 0)
        # How far a real spot can stand out, given the light on its sides. The optics may be twice as sharp as told.
        spill = spots.spill if spots.spill > 0.1 else 0.5
        real = 2 * (1 - spill) / spill * np.maximum(sides - ring + error, 0)
        # A line one pixel wide stands out of two of its sides only.
        highest = ndimage.maximum_filter(mean, footprint=_SIDES > 0, mode="mirror")
        hot &= (excess > np.maximum(6 * error + real, 3 * single)) & (mean - highest > excess / 2)
        excesses.append(excess)
    return np.asarray(hot & (np.min(excesses, axis=0) > 0.3 * np.median(excesses, axis=0)))
