"""Telling one bead's light from what surrounds it: background, noise, hot pixels and other beads."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from clearstack.model.arrays import Array

# The background is read in a ring that starts this many lateral widths from the bead, where the image is so large.
# Further out it says little about that under the bead, and the PSF ends with the ring.
_RIM, _RIM_END = 16.0, 26.0
# Noise passes this many standard deviations in 3 voxels of a million.
_SIGNIFICANT = 4.5
# One axial width from its focus, a widefield PSF keeps most of a plane's light, a confocal one a quarter.
_CONE = 0.45
#: Under this ratio of a bead's peak to its noise, the rings and the cone are lost.
DIM = 30.0


@dataclass(frozen=True)
class Separated:
    """A bead's image without its background."""

    signal: Array
    #: The background under the bead.
    level: float
    #: The standard deviation of what the background's model leaves, noise aside.
    unevenness: float


def robust_std(values: Array) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def white_noise(differences: Array) -> float:
    """The noise behind differences of neighbouring pixels, some of which cross a bead."""
    differences = differences.ravel().astype(np.float64)
    for _ in range(4):
        within = differences[np.abs(differences) <= 5 * differences.std() + 1e-30]
        # Where photons are rare most differences are 0, and the single counts are the noise.
        differences = within if within.any() or np.abs(differences).max() > 2 else differences
    return float(differences.std() / math.sqrt(2))


def lateral_distance(shape: tuple[int, ...], place: Array, widths: Array) -> Array:
    """From a place to each pixel of a plane, in the bead's widths."""
    y, x = np.ogrid[: shape[-2], : shape[-1]]
    return np.hypot((y - place[-2]) / widths[-2], (x - place[-1]) / widths[-1])


def separate(image: Array, peak: Array, widths: Array, noise: float, valid: Array) -> Separated:
    """Take away a background that may slope, bulge, and fade or flicker from plane to plane. All are 3-D.

    `widths` are the bead's, at half its height, in voxels. The background is read only in `valid` voxels.
    """
    distance = lateral_distance(image.shape, peak, widths)
    within = distance <= _RIM_END
    start = min(float(np.median(distance[valid[peak[0]]])), _RIM)
    rim = within & (distance >= start)
    y, x = (np.indices(distance.shape) - peak[1:, None, None]) / (widths[1:, None, None] * max(start, 1))
    basis = np.array([np.ones_like(y), y, x, y**2 + x**2])
    focal = np.abs(np.arange(len(image)) - peak[0]) <= max(widths[0] / 2, 1)

    bulges = plane_fits(image[:, rim], basis[:, rim], valid[:, rim])[:, 3]
    overall, in_focus = float(np.median(bulges)), float(np.median(bulges[focal]))
    # The bead's own tails bulge too, but faintly, and not alike in all planes.
    bulge = min(overall, in_focus, key=abs) * (overall * in_focus > 0)
    height = image[tuple(peak)] - np.median(image[peak[0]][rim])
    if abs(bulge) < max(4 * robust_std(bulges) / math.sqrt(len(bulges)), 0.003 * height) or start < 3:
        bulge = 0.0
    flat = image - bulge * basis[3]
    fits = plane_fits(flat[:, rim], basis[:3, rim], valid[:, rim])
    signal = (flat - np.tensordot(fits, basis[:3], 1)) * within
    if _has_cone(signal * valid, peak[0], widths[0], distance):
        signal += _haze(signal * valid, fits[:, 0], peak[0], within.sum())[:, None, None] * within
    else:
        pattern = _fixed_pattern(signal * valid, peak[0], widths)
        # Away from the axis it is the background's. A trace of it is noise, or the bead's own faint light.
        beside = pattern[within & (distance > 2)]
        if beside.size and np.sqrt(np.mean(beside**2)) > max(0.1 * noise, 0.001 * height):
            signal -= pattern * within
    unevenness = _unevenness(signal[focal].mean(axis=0), peak[1:], rim & valid[peak[0]], noise / math.sqrt(focal.sum()))
    return Separated(signal, float(fits[peak[0], 0]), unevenness)


def above_noise(signal: Array, noise: float, floor: Array | float = 0.0) -> Array:
    """Smooth each voxel as far as white noise demands, and zero what stands out of neither that nor `floor`.

    Clipping alone would leave half of the noise, which over a whole stack outweighs the bead. A voxel is judged
    by its surroundings, since its own value would pick the noise's peaks.
    """
    if not noise:
        return signal * (signal > floor)
    axes = [axis for axis, side in enumerate(signal.shape) if side > 1]

    def blurred(values: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(values, sigma, mode="constant", axes=axes)

    kept = blurred(signal, 1.0) > np.maximum(2 * noise, floor)
    cleaned = signal * kept
    for sigma, wider in (1.0, 2.0), (2.0, 4.0), (4.0, 4.0):
        # Voxels that are kept already take no part, so that they do not bleed into their dim neighbours.
        rest, taken = signal * ~kept, blurred(1.0 * kept, sigma)
        smooth = blurred(rest, sigma) / np.maximum(1 - taken, 1e-6)
        scatter = noise * (2 * math.sqrt(math.pi) * wider) ** (-len(axes) / 2)
        new = blurred(rest, wider) > np.hypot(_SIGNIFICANT * scatter, floor)
        # The skirt of a bright core is too thin to stand out by itself.
        new = ~kept & (new | (taken > (0.05 if sigma == 1 else 0.5)))
        cleaned[new] = smooth[new]
        kept |= new
    return cleaned.clip(0)


def attached(cleaned: Array, peak: Array) -> Array:
    """Without the specks that lie apart from the bead at `peak`. A dark ring or a gap in the cone parts nothing."""
    labels, _ = ndimage.label(ndimage.maximum_filter(cleaned > 0, 5))
    return cleaned * (labels == labels[tuple(peak)])


def stands_alone(smooth: Array, place: Array, widths: Array) -> bool:
    """Whether a local maximum is dark all around, as a bead is. A PSF's ring or lobe has a bright side."""
    box = tuple(
        slice(max(at - math.ceil(2 * width), 0), at + math.ceil(2 * width) + 1)
        for at, width in zip(place[-2:], widths[-2:], strict=True)
    )
    plane = smooth[(*place[:-2], *box)]
    distance = lateral_distance(plane.shape, place[-2:] - [part.start for part in box], widths)
    return bool(plane[(distance >= 1.3) & (distance <= 2)].max(initial=0) < 0.4 * smooth[tuple(place)])


def mirrored(planes: Array, place: Array) -> Array:
    """Each plane turned half a turn about a pixel. What comes from outside is zero."""
    shifts = [2 * at + 1 - side for at, side in zip(place[-2:], planes.shape[-2:], strict=True)]
    return ndimage.shift(planes[..., ::-1, ::-1], [0] * (planes.ndim - 2) + shifts, order=0)


def plane_fits(values: Array, basis: Array, valid: Array) -> Array:
    """For each plane, the least-squares factors of `basis`, with outliers left out."""
    weights = valid.astype(float)
    for _ in range(4):
        normal = np.einsum("zp,ap,bp->zab", weights, basis, basis, optimize=True)
        fits = (np.linalg.pinv(normal, rcond=1e-9) @ ((weights * values) @ basis.T)[..., None])[..., 0]
        squares = (values - fits @ basis) ** 2
        variance = (weights * squares).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
        weights = 1.0 * (valid & (squares <= 12 * variance[:, None]))
    return fits


def _has_cone(signal: Array, focus: int, axial_width: float, distance: Array) -> bool:
    step, near = math.ceil(axial_width), signal[:, distance <= 6].sum(axis=1)
    if min(focus, len(signal) - 1 - focus) > 2 * axial_width:
        # What the first and last planes hold too is no part of the cone.
        near -= (near[0] + near[-1]) / 2
    return step <= focus < len(signal) - step and near[[focus - step, focus + step]].mean() > _CONE * near[focus]


def _haze(signal: Array, levels: Array, focus: int, area: int) -> Array:
    """The part of each plane's background level that is the bead's own cone, where that has reached the rim.

    A cone raises the rim on both sides of the focus, and by no more than the light that the plane has lost.
    """
    apart = np.arange(1, min(focus, len(signal) - 1 - focus) + 1)
    fade = np.median((levels[focus + apart] - levels[focus - apart]) / (2 * apart))
    steady = levels - fade * (np.arange(len(signal)) - focus)
    rise = ndimage.median_filter(steady, 3, mode="nearest") - np.median(steady[focus - 1 : focus + 2])
    sums = signal.sum(axis=(1, 2))
    return np.clip(rise, 0, np.maximum(sums[focus - 1 : focus + 2].mean() - sums, 0) / area)


def _fixed_pattern(signal: Array, focus: int, widths: Array) -> Array:
    """What the planes above a bead with no cone have in common with those below it."""
    offsets = (np.arange(len(signal)) - focus) / widths[0]
    sides = [signal[side] for side in (offsets < -1.5, offsets > 1.5) if side.any()]
    if len(sides) < 2:
        return np.zeros(signal.shape[1:])
    above, below = (ndimage.gaussian_filter(side.mean(axis=0), widths[1:] / 2) for side in sides)
    return np.median([above, below, np.zeros_like(above)], axis=0)


def _unevenness(plane: Array, peak: Array, rim: Array, noise: float) -> float:
    """From how the rim differs on opposite sides of the bead, which the bead's own rings do not."""
    paired = rim & (mirrored(rim.astype(float), peak) > 0)
    if paired.sum() < 50:
        return 0.0
    lopsided = ndimage.gaussian_filter((plane - mirrored(plane, peak)) * paired, 2.0)[paired] / math.sqrt(2)
    from_noise = noise**2 / (16 * math.pi)
    return math.sqrt(max(float(np.mean(lopsided**2)) - 2 * from_noise, 0))
