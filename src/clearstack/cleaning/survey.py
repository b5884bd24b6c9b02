"""Looking through a volume for faults. It is read a band of one plane at a time, so it can be of any size."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clearstack.cleaning.blanks import REACH, blank_pixels, unrecorded_planes
from clearstack.cleaning.clipping import saturation_level
from clearstack.cleaning.faults import Blank, Faults, Tally
from clearstack.cleaning.flicker import axial_spread, exposures
from clearstack.cleaning.hot_pixels import SLABS, Spots, hot_pixels
from clearstack.model.arrays import Array, LazyArray, Region
from clearstack.model.cleaning import Cleaning
from clearstack.quality.noise import Noise, camera_offset, measure_noise

_BAND_PIXELS = 2**19
# The offset is extrapolated from the noise, to within a few counts only with this many voxels.
_NOISE_VOXELS, _NOISE_PATCH = 2**20, 64
# The field is cut into this many patches along each side, to see whether they flicker alike.
_PATCHES = 4


def survey(
    volume: LazyArray,
    cleaning: Cleaning,
    psf: Array | None = None,
    cone: bool = False,
    ceiling: float | None = None,
    offset: float | None = None,
) -> Faults:
    """Find what `cleaning` asks for. A `ceiling` or an `offset` that is given is taken as it is.

    `psf` tells what a specimen can look like, and `cone` that it is only the near part of the PSF.
    """
    shape = (1, *volume.shape)[-3:]
    noise = _sampled_noise(volume, cleaning.blanks)
    scan = _Scan(volume, cleaning, noise, Spots.of(psf, shape[0]))
    sample = np.concatenate(scan.samples)
    noisy = bool(sample.size) and noise.mean_variance > 1e-6 * sample.var(dtype=np.float64)
    blanks = scan.blanks
    if cleaning.blanks:
        for plane in np.flatnonzero(unrecorded_planes(scan.lit, noisy)).tolist():
            blanks += [
                Blank.of(plane, rows.start, np.ones((rows.stop - rows.start, shape[2]), bool)) for rows in bands(volume)
            ]
            scan.samples[plane] = sample[:0]
        sample = np.concatenate(scan.samples)
    if offset is None:
        offset = camera_offset(sample, noise)
        # Negative pixels have to be lifted in any case.
        offset = offset if cleaning.offset else min(offset, 0.0)
    faults = Faults(noise, offset, hot=np.concatenate(scan.hot), blanks=tuple(blanks))
    if ceiling is None:
        ceiling = math.inf
        if cleaning.clipping:
            ceiling = saturation_level((piece for _, piece in pieces(volume, faults)), volume.dtype, noisy)
    saturated = 0 if math.isinf(ceiling) else sum(int((piece >= ceiling).sum()) for _, piece in pieces(volume, faults))
    exposure = None
    if cleaning.flicker and shape[0] > 1:
        exposure = scan.exposures(offset, noise, axial_spread(psf, cone))
    tally = Tally(
        scan.non_finite,
        saturated,
        ceiling,
        sum(int(blank.mask().sum()) for blank in blanks),
        len(faults.hot),
        0.0 if exposure is None else float(exposure.std()),
    )
    return replace(faults, ceiling=ceiling, exposure=exposure, tally=tally)


def bands(volume: LazyArray, multiple: int = 1) -> list[slice]:
    height, width = volume.shape[-2:]
    rows = max(_BAND_PIXELS // width // multiple, 4 * REACH) * multiple
    return [slice(start, min(start + rows, height)) for start in range(0, height, rows)]


def pieces(volume: LazyArray, faults: Faults, multiple: int = 1) -> Iterator[tuple[Region, Array]]:
    """Each band of each plane, cleaned, with its place. A band begins at a `multiple` of rows."""
    for plane in range((1, *volume.shape)[-3]):
        own = replace(faults, blanks=tuple(blank for blank in faults.blanks if blank.plane == plane))
        for rows in bands(volume, multiple):
            region = slice(plane, plane + 1), rows, slice(0, volume.shape[-1])
            yield region, own.part(region).cleaned(_read(volume, plane, rows))


def _read(volume: LazyArray, plane: int, rows: slice) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(volume[plane, rows] if len(volume.shape) == 3 else volume[rows], np.float32)


def _sampled_noise(volume: LazyArray, blanks: bool) -> Noise:
    """The noise in patches spread through the volume, so that both its darkest and its brightest parts count."""
    planes = (1, *volume.shape)[-3]
    side = max(_NOISE_PATCH, math.isqrt(_NOISE_VOXELS // (9 * planes)))
    spans = [
        [slice(0, total)]
        if total <= 3 * side
        else [slice(start, start + side) for start in np.linspace(0, total - side, 3).astype(int).tolist()]
        for total in volume.shape[-2:]
    ]
    area = math.prod(min(total, 3 * side) for total in volume.shape[-2:])
    depths = (slice(None, None, math.ceil(planes * area / _NOISE_VOXELS)),) * (len(volume.shape) - 2)
    with np.errstate(over="ignore"):
        sample = np.concatenate(
            [np.array(volume[(*depths, *patch)], np.float32, ndmin=3) for patch in itertools.product(*spans)]
        )
    if blanks and sample.any():
        sample = sample[sample.any(axis=(1, 2))]
        for plane in sample:
            if (mask := blank_pixels(plane)) is not None:
                plane[mask] = np.nan
    # Clipped voxels have no noise.
    top = sample == sample.max(initial=-np.inf, where=np.isfinite(sample))
    return measure_noise(np.where(top, np.nan, sample) if top.mean() < 0.5 else sample)


class _Scan:
    """One pass through the volume."""

    def __init__(self, volume: LazyArray, cleaning: Cleaning, noise: Noise, spots: Spots) -> None:
        self._shape = planes, height, width = (1, *volume.shape)[-3:]
        self.blanks: list[Blank] = []
        self.hot = [np.empty((0, 2), int)]
        self.samples = [np.empty(0, np.float32)] * planes
        self.lit, self.non_finite = np.zeros(planes, int), 0
        self._sums, self._counts = np.zeros((2, planes, min(_PATCHES, height), min(_PATCHES, width)))
        for rows in bands(volume):
            wider = slice(max(rows.start - REACH - 1, 0), min(rows.stop + REACH + 1, height))
            own = slice(rows.start - wider.start, rows.stop - wider.start)
            slabs, seen = np.zeros((2, min(SLABS, planes), wider.stop - wider.start, width), np.float32)
            for plane in range(planes):
                pixels = _read(volume, plane, wider)
                usable, lit = np.isfinite(pixels), int(np.count_nonzero(pixels[own]))
                self.lit[plane] += lit
                self.non_finite += usable[own].size - int(np.count_nonzero(usable[own]))
                if cleaning.blanks and (mask := self._blank(pixels, plane, lit)) is not None:
                    self.blanks.append(Blank.of(plane, rows.start, mask[own]))
                    usable &= ~mask
                self._add(plane, rows, pixels[own], usable[own])
                if lit:
                    slabs[plane * len(slabs) // planes] += np.where(usable, pixels, 0)
                    seen[plane * len(slabs) // planes] += usable
            if cleaning.hot_pixels and (used := seen.any(axis=(1, 2))).any():
                with np.errstate(invalid="ignore", over="ignore"):
                    hot = hot_pixels(slabs[used] / seen[used], int(seen.sum(axis=0).max()), noise, spots)
                self.hot.append(np.argwhere(hot[own]) + np.array([rows.start, 0]))

    def _blank(self, pixels: Array, plane: int, lit: int) -> Array | None:
        if lit:
            return blank_pixels(pixels)
        # A band of nothing but zeros goes on from the blank that ends the band before it.
        before = next((blank for blank in reversed(self.blanks) if blank.plane == plane), None)
        return np.ones(pixels.shape, bool) if before and before.mask()[-1].all() else None

    def _add(self, plane: int, rows: slice, pixels: Array, usable: Array) -> None:
        stride = 1 + math.prod(self._shape) // 10**6
        self.samples[plane] = np.r_[self.samples[plane], pixels[:, ::stride][usable[:, ::stride]]]
        _, down, along = self._sums.shape
        starts = np.arange(along) * self._shape[2] // along
        patch_rows = np.arange(rows.start, rows.stop) * down // self._shape[1]
        for totals, values in ((self._sums, np.where(usable, pixels, 0)), (self._counts, usable)):
            np.add.at(totals[plane], patch_rows, np.add.reduceat(values, starts, axis=1, dtype=np.float64))

    def exposures(self, offset: float, noise: Noise, spread: Array) -> Array | None:
        sums, counts = (totals.reshape(len(totals), -1) for totals in (self._sums, self._counts))
        # Only patches that keep their pixels from plane to plane can be compared.
        usual = np.median(counts, axis=0)
        whole = np.abs(counts - usual) <= 0.01 * usual
        patches = (usual > 0) & (whole.mean(axis=0) > 0.8)
        means = np.where(whole, sums / np.maximum(counts, 1), np.nan)[:, patches]
        means[self.lit == 0] = np.nan
        variances = np.maximum(noise.gain * means + noise.floor, 0) @ usual[patches]
        return exposures((means - offset) * usual[patches], variances, spread)
