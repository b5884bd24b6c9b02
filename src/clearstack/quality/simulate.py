"""Simulated specimens with known truth: the samples, and phantoms for tests and benchmarks."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage, signal

from clearstack.model.arrays import Array, Shape, Spacing
from clearstack.model.optics import Optics
from clearstack.model.stack import Stack
from clearstack.psf.geometry import centre_of
from clearstack.quality.camera import Camera
from clearstack.quality.diffraction import collected, middle

SPACING = (0.2, 0.08, 0.08)
WIDEFIELD = Optics(na=1.3, emission=520, immersion_index=1.515, modality="widefield")
CAMERA = Camera()


def cell(shape: Shape, spacing: Spacing, seed: int = 0) -> tuple[Array, Array]:
    """Two stains of a 3-D cell: filaments that fan out from a centre, and a nuclear envelope with vesicles."""
    rng = np.random.default_rng(seed)
    size = np.multiply(shape, spacing)
    filaments, bodies = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for _ in range(40):
        turns = rng.uniform(0, 2 * math.pi) + np.cumsum(rng.normal(0, 0.012, 500))
        heading = np.stack([np.full(500, rng.normal(0, 0.12)), np.sin(turns), np.cos(turns)], axis=1)
        path = (size * (0.5, 0.6, 0.62) + np.cumsum(heading, axis=0)[15:] * size[1:].max() / 700) / spacing
        inside = ((path >= 0) & (path < shape)).all(axis=1)
        np.add.at(filaments, tuple(path[inside].astype(int).T), rng.uniform(0.5, 1))
    places = np.ogrid[tuple(map(slice, shape))]
    radius = np.sqrt(
        sum(
            ((at / side - centre) / half) ** 2
            for at, side, centre, half in zip(places, shape, (0.5, 0.42, 0.4), (0.16, 0.12, 0.15), strict=True)
        )
    )
    bodies += 0.25 * np.exp(-(((radius - 1) / 0.07) ** 2)) + 0.02 * (radius < 1)
    spots = rng.normal(0.5, (0.06, 0.2, 0.2), (90, 3)).clip(0, 0.999) * shape
    bodies[tuple(spots.astype(int).T)] += rng.uniform(4, 9, len(spots))
    return tuple(ndimage.gaussian_filter(stain, (0.5, 0.8, 0.8)) + 0.001 for stain in (filaments.clip(0, 1.5), bodies))


def points(shape: Shape, places: Sequence[Sequence[float]]) -> Array:
    """Sources of unit sum at fractional voxel positions. Each is a tapered sinc, which a sampled PSF shifts by."""
    specimen = np.zeros(shape, np.float32)
    for place in places:
        offsets = [np.arange(side) - at for side, at in zip(shape, place, strict=True)]
        specimen += math.prod(np.ix_(*(np.sinc(away) * np.exp(-((away / 4) ** 2)) for away in offsets)))
    return specimen


def record(
    specimen: Array, optics: Optics, spacing: Spacing, shape: Shape, peak: float, camera: Camera = CAMERA, seed: int = 0
) -> tuple[Array, Array]:
    """A stack of the middle of a larger specimen, through the whole PSF, and the specimen under it.

    The brightest voxel expects `peak` photons.
    """
    light = collected(specimen, optics, spacing, shape)
    return camera.record(light * (peak / light.max()), seed), specimen[middle(specimen.shape, shape)]


def photograph(specimen: Array, psf: Array, peak: float, seed: int = 0) -> tuple[Array, Array]:
    """Poisson counts of the part that the PSF sees whole, with that many photons at most, and its truth."""
    blurred = signal.fftconvolve(specimen, psf, "valid").clip(0)
    gain = peak / blurred.max()
    truth = specimen[
        tuple(
            slice((side - 1) // 2, (side - 1) // 2 + size) for side, size in zip(psf.shape, blurred.shape, strict=True)
        )
    ]
    return np.random.default_rng(seed).poisson(blurred * gain).astype(np.uint16), (truth * gain).astype(np.float32)


def bead_field(shape: Shape, psf: Array, places: Sequence[Sequence[float]], peak: float, seed: int = 0) -> Array:
    """Point sources at fractional voxel positions, on a camera offset of 100."""
    field = np.zeros([side + reach for side, reach in zip(shape, psf.shape, strict=True)])
    for place in places:
        whole = np.floor(place).astype(int)
        field[tuple(slice(at, at + side) for at, side in zip(whole, psf.shape, strict=True))] += ndimage.shift(
            psf, np.subtract(place, whole), order=5
        )
    seen = field[tuple(slice(at, at + side) for at, side in zip(centre_of(psf.shape), shape, strict=True))]
    return (np.random.default_rng(seed).poisson(seen.clip(0) * peak / psf.max() + 4) + 96).astype(np.uint16)


def derenzo(side: int = 256) -> Array:
    """A Derenzo phantom: six sectors of discs, each as far from the next as it is wide. Values are 0 to 255."""
    y, x = (np.mgrid[: 4 * side, : 4 * side] + 0.5) / (4 * side) - 0.5
    fine = np.zeros(y.shape)
    for sector, diameter in enumerate((0.016, 0.022, 0.028, 0.036, 0.046, 0.06)):
        cos, sin = math.cos(sector * math.pi / 3), math.sin(sector * math.pi / 3)
        for row in range(int((0.36 - diameter) / (diameter * math.sqrt(3))) + 1):
            for column in range(row + 1):
                out, across = 0.05 + diameter + row * diameter * math.sqrt(3), (2 * column - row) * diameter
                fine[(x - out * cos + across * sin) ** 2 + (y - out * sin - across * cos) ** 2 < diameter**2 / 4] = 255
    return fine.reshape(side, 4, side, 4).mean(axis=(1, 3))


def widefield_cell() -> Stack:
    filaments, bodies = cell((30, 168, 168), SPACING)
    image, _ = record(filaments + bodies, WIDEFIELD, SPACING, (20, 128, 128), 3000)
    return Stack(image, "ZYX", SPACING, (WIDEFIELD,), ("cell",))


def confocal_cell() -> Stack:
    lens = Optics(na=1.4, immersion_index=1.518, modality="confocal", pinhole=1.0)
    optics, spacing = (
        (lens.replace(emission=520, excitation=488), lens.replace(emission=610, excitation=561)),
        (0.16, 0.06, 0.06),
    )
    counter = Camera(gain=1, offset=0, read_noise=0)
    channels = [
        record(stain, each, spacing, (20, 128, 128), 150, counter, seed)[0]
        for seed, (stain, each) in enumerate(zip(cell((32, 160, 160), spacing, seed=1), optics, strict=True))
    ]
    return Stack(np.stack(channels), "CZYX", spacing, optics, ("filaments", "vesicles"))


def beads() -> Stack:
    places = [(15.3, 24.2, 25.6), (14.6, 26.7, 84.1), (16.1, 82.4, 28.8), (15.8, 86.5, 88.3), (15.0, 55.0, 57.5)]
    slide = points((32, 192, 192), np.add(places, (0, 40, 40)).tolist())
    return Stack(record(slide, WIDEFIELD, SPACING, (32, 112, 112), 4000)[0], "ZYX", SPACING, (WIDEFIELD,), ("beads",))


#: The samples by file name.
SAMPLES: dict[str, Callable[[], Stack]] = {
    "widefield_cell": widefield_cell,
    "confocal_cell": confocal_cell,
    "beads": beads,
}
