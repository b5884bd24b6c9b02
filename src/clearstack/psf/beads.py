"""A PSF from an image of sub-resolution beads."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from clearstack.model.arrays import Array, LazyArray, Shape, Spacing, as_image, as_spacing
from clearstack.model.errors import InputError
from clearstack.model.settings import Settings, setting
from clearstack.psf.geometry import centre_of, fwhm, profile_width, trim
from clearstack.psf.measured import above_noise

# Distances in full widths at half maximum: the room that a bead needs from others and from the border,
# and half the size of the PSF.
_APART, _INSIDE, _REACH = 3.5, 1.25, 6.0
_MOST_BEADS = 200


class BeadSettings(Settings):
    diameter: float | None = setting(
        None,
        "Bead diameter",
        "The beads' own size, which is taken out of the PSF. Unset, it is left in.",
        unit="µm",
        ge=0,
        le=10,
    )


@dataclass(frozen=True, eq=False)
class Beads:
    """A PSF of unit sum, its widths in micrometres, and the beads behind it, in voxel coordinates."""

    psf: Array
    fwhm: tuple[float, ...]
    used: Array
    #: The beads that were skipped, by reason: "touching", "saturated" or "border".
    rejected: dict[str, Array]
    #: The relative standard deviation of single beads' widths.
    spread: float
    warnings: list[str]

    def summary(self) -> str:
        widths = ", ".join(
            f"{axis} {width:.3f}" for axis, width in zip("ZYX"[-len(self.fwhm) :], self.fwhm, strict=True)
        )
        skipped = ", ".join(f"{len(places)} {reason}" for reason, places in self.rejected.items() if len(places))
        agreement = f" Their widths vary by {self.spread:.0%}." if len(self.used) > 1 else ""
        return f"FWHM {widths} µm from {len(self.used)} beads (skipped: {skipped or 'none'}).{agreement}"


def psf_from_beads(beads: LazyArray, spacing: Sequence[float], diameter: float | None = None) -> Array:
    """The PSF, of unit sum and centred, from a 2-D or 3-D image of beads. `measure_beads` tells more."""
    return measure_beads(beads, spacing, diameter).psf


def measure_beads(beads: LazyArray, spacing: Sequence[float], diameter: float | None = None) -> Beads:
    """Find the beads, skip touching, saturated and border ones, align the rest below a voxel and average them.

    `spacing` and `diameter` are in micrometres.
    """
    raw = np.asarray(as_image(beads, "bead image"))
    steps, diameter = as_spacing(spacing, raw.ndim), BeadSettings(diameter=diameter).diameter
    if raw.ndim == 3 and len(raw) == 1:
        raw, steps = raw[0], steps[1:]
    finite = np.isfinite(raw)
    if not finite.any() or min(raw.shape) < 5:
        raise InputError("The bead image is too small, or holds no finite values. Choose a stack through whole beads.")
    image = raw.astype(np.float32)
    level, noise = _background(image[finite])
    image = np.where(finite, image - np.float32(level), np.float32(0))
    peaks, widths = _find(image, noise)
    reasons, own_widths = _judge(raw, image, peaks, widths)
    used = np.flatnonzero(reasons == "")[:_MOST_BEADS]
    if not used.size:
        tally = ", ".join(f"{count} {reason}" for reason, count in Counter(reasons.tolist()).items())
        raise InputError(f"No usable bead was found ({tally}). Image sparser, unsaturated beads, with planes to spare.")
    shape = tuple(
        2 * min(math.ceil(_REACH * width), (side - 1) // 2) + 1 for width, side in zip(widths, image.shape, strict=True)
    )
    centres = np.array([_locate(image, peaks[at], widths) for at in used])
    average, counts = _average(image, centres, [np.delete(peaks, at, 0) for at in used], shape, widths)
    floor = _floor(average, counts, widths)
    scatter = np.sqrt(np.maximum(counts, 1))
    psf = trim(above_noise((average - floor) * (counts > 0) * scatter, noise) / scatter, 0.002)
    warnings = []
    if diameter:
        if diameter > 1.1 * min(fwhm(psf, steps)[-2:]):
            raise InputError(f"Beads of {diameter:g} µm are larger than their image. Give the diameter in micrometres.")
        psf = _without_bead(psf, steps, diameter)
    else:
        warnings.append("The beads' diameter was not given, so the PSF is wider than the true one by their size.")
    spread = float(np.mean(own_widths[used].std(axis=0) / own_widths[used].mean(axis=0)))
    if len(used) < 3:
        warnings.append(f"Only {len(used)} beads were usable, too few to check one against another.")
    if spread > 0.15:
        warnings.append("The beads' widths differ much. The PSF may vary over the field, or some may be clumps.")
    rejected = {reason: peaks[reasons == reason].astype(float) for reason in ("touching", "saturated", "border")}
    psf = (psf / psf.sum()).astype(np.float32)
    return Beads(psf, fwhm(psf, steps), centres, rejected, spread, warnings)


def _background(values: Array) -> tuple[float, float]:
    sample = values[:: 1 + values.size // 2_000_000].astype(np.float64)
    level = float(np.median(sample))
    steps = np.diff(sample)
    for _ in range(4):
        steps = steps[np.abs(steps) <= 5 * steps.std() + 1e-30]
    return level, float(steps.std() / math.sqrt(2))


def _widths_at(image: Array, peak: Array, reach: Iterable[float]) -> Array:
    lines = [
        image[(*peak[:axis], slice(max(0, at - math.ceil(half)), at + math.ceil(half) + 1), *peak[axis + 1 :])]
        for axis, (at, half) in enumerate(zip(peak.tolist(), reach, strict=True))
    ]
    # No brighter neighbour on the line may take the peak's place.
    return np.array([profile_width(np.minimum(line, image[tuple(peak)])) for line in lines])


def _find(image: Array, noise: float) -> tuple[Array, Array]:
    """The beads' brightest voxels, the brightest first, and a typical bead's widths in voxels."""
    # A hot pixel is gone after a median, and a bead is not.
    smooth = ndimage.gaussian_filter(ndimage.median_filter(image, (1, 3, 3)[-image.ndim :]), 1.0)

    def maxima(size: Sequence[int], share: float) -> Array:
        found = np.argwhere(
            (smooth == ndimage.maximum_filter(smooth, size)) & (smooth > max(share * smooth.max(), 3 * noise, 0))
        )
        return found[np.argsort(-smooth[tuple(found.T)], kind="stable")][: 10 * _MOST_BEADS]

    sizes = np.array(
        [_widths_at(smooth, peak, [40] * image.ndim) for peak in maxima([5] * image.ndim, 0.2)[:30]]
    ).reshape(-1, image.ndim)
    sizes = sizes[np.isfinite(sizes).all(axis=1)]
    if not len(sizes):
        raise InputError(
            "No bead was found that stands out and lies whole within the image. Choose a stack through bright beads."
        )
    widths = np.sqrt(np.maximum(np.median(sizes, axis=0) ** 2 - 2.355**2, 2))
    kept: list[Array] = []
    for peak in maxima([int(width) | 1 for width in np.maximum(widths, 3)], 0.04):
        if kept:
            offsets = np.abs(np.array(kept) - peak) / widths
            brighter = smooth[tuple(np.array(kept).T)] / smooth[tuple(peak)]
            lateral = np.hypot(offsets[:, -2], offsets[:, -1])
            # A flat top, a lobe along the axis or a ring belongs to a bead that is already known.
            if np.any(
                (offsets.max(axis=1) < 0.6)
                | ((lateral < 0.7) & (brighter > 1.3))
                | ((lateral < _REACH) & (brighter > 6))
            ):
                continue
        kept.append(peak)
    return np.array(kept), widths


def _judge(raw: Array, image: Array, peaks: Array, widths: Array) -> tuple[Array, Array]:
    """Why each bead is skipped, or "", and each one's own widths."""
    reasons = np.full(len(peaks), "", "U9")
    smooth = ndimage.gaussian_filter(image, widths / 6)
    own = np.array([_widths_at(smooth, peak, 2 * widths) for peak in peaks])
    scaled = peaks / widths / np.array([1.5, 1, 1][-image.ndim :])
    reasons[spatial.KDTree(scaled).query(scaled, 2)[0][:, 1] < _APART] = "touching"
    room = np.minimum(peaks, np.array(image.shape) - 1 - peaks) / widths
    reasons[(room.min(axis=1) < _INSIDE) | ((reasons == "") & ~np.isfinite(own).all(axis=1))] = "border"
    top = np.nanmax(raw)
    full = raw.dtype.kind in "iu" and int(top) + 1 in {2**bits for bits in (8, 10, 12, 14, 15, 16)}
    for at, peak in enumerate(peaks):
        core = raw[
            tuple(
                slice(max(0, place - math.ceil(width)), place + math.ceil(width) + 1)
                for place, width in zip(peak, widths, strict=True)
            )
        ]
        if np.count_nonzero(core == top) >= (1 if full else 5):
            reasons[at] = "saturated"
    single = reasons == ""
    if single.sum() > 2:
        # Two beads too close to tell apart look like one that is wide, or twice as bright.
        heights = smooth[tuple(peaks.T)]
        wide = (own > 1.25 * np.median(own[single], axis=0)).any(axis=1)
        longer = (own > 1.08 * np.median(own[single], axis=0)).any(axis=1) & (
            heights > 1.3 * np.median(heights[single])
        )
        reasons[single & (wide | longer)] = "touching"
    return reasons, own


def _locate(image: Array, peak: Array, widths: Array) -> Array:
    """The bead's centre below a voxel: the centroid under a Gaussian window that moves with it."""
    box = tuple(
        slice(max(0, at - math.ceil(1.5 * width)), min(side, at + math.ceil(1.5 * width) + 1))
        for at, width, side in zip(peak, widths, image.shape, strict=True)
    )
    grid, centre = np.mgrid[box].reshape(image.ndim, -1).T, peak.astype(float)
    for _ in range(20):
        weights = image[box].ravel().clip(0) * np.exp(
            -0.5 * (((grid - centre) / np.maximum(0.35 * widths, 0.8)) ** 2).sum(axis=1)
        )
        centre = weights @ grid / weights.sum()
    return centre


def _average(image: Array, centres: Array, others: list[Array], shape: Shape, widths: Array) -> tuple[Array, Array]:
    """The mean bead, and how many beads each voxel has: none count outside the image or nearer another bead."""
    offsets = np.indices(shape, float) - np.reshape(centre_of(shape), (-1,) + (1,) * len(shape))
    total, weight, counts = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    heights = []
    for centre, rest in zip(centres, others, strict=True):
        box = tuple(
            slice(max(0, int(at) - side // 2 - 6), int(at) + side // 2 + 8)
            for at, side in zip(centre, shape, strict=True)
        )
        places = [offset + at for offset, at in zip(offsets, centre, strict=True)]
        values = ndimage.map_coordinates(
            image[box], [place - part.start for place, part in zip(places, box, strict=True)], order=5, mode="mirror"
        )
        valid = np.all(
            [(place >= 0) & (place <= side - 1) for place, side in zip(places, image.shape, strict=True)], axis=0
        )
        for gap in rest[:, -2:] - centre[-2:]:
            if np.abs(gap / widths[-2:]).max() < 3 * _REACH and np.hypot(*(gap / widths[-2:])) > 1:
                valid &= offsets[-2] * gap[0] + offsets[-1] * gap[1] < gap @ gap / 2
        heights.append(max(float(values[centre_of(shape)]), 1e-30))
        total += values * valid
        weight += heights[-1] * valid
        counts += valid
    return np.mean(heights) * total / np.maximum(weight, 1e-30), counts


def _floor(average: Array, counts: Array, widths: Array) -> float:
    """The background that is left: in the focal planes the rim is dark, whatever haze the whole stack has."""
    *depth, height, width = average.shape
    focal = tuple(slice(side // 2 - 1, side // 2 + 2) for side in depth)
    y, x = np.ogrid[:height, :width]
    rim = (np.hypot((y - height // 2) / widths[-2], (x - width // 2) / widths[-1]) > 4) & (counts[focal] > 0)
    return float(np.median(average[focal][rim])) if rim.any() else 0.0


def _without_bead(psf: Array, steps: Spacing, diameter: float) -> Array:
    """Deconvolve by a ball. It is built in the frequency domain, since it may be smaller than a voxel."""
    padded = np.pad(psf, [(math.ceil(diameter / step) + 2,) * 2 for step in steps])
    axes = np.meshgrid(
        *(np.fft.fftfreq(side, step) for side, step in zip(padded.shape, steps, strict=True)),
        indexing="ij",
        sparse=True,
    )
    phase = np.pi * diameter * np.sqrt(sum(axis**2 for axis in axes)) + 1e-3
    ball = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    sharper = np.fft.ifftn(np.fft.fftn(padded) * ball * 1.003 / (ball**2 + 0.003)).real
    inner = tuple(
        slice((big - small) // 2, (big + small) // 2) for big, small in zip(padded.shape, psf.shape, strict=True)
    )
    return np.where(psf > 0, sharper[inner], 0).clip(0)
