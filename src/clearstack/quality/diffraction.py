"""The light that a simulated microscope collects, from its pupil by plain FFTs.

It shares no code with `psf`, so that each checks the other. The theory is scalar, the indices match and there is
no aberration.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, special

from clearstack.model.arrays import Array, Shape, Spacing
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics


def collected(specimen: Array, optics: Optics, spacing: Spacing, shape: Shape) -> Array:
    """The light in a field of that shape, in the middle of a specimen that repeats sideways.

    Every plane of the specimen lights every recorded one, as far as its cone reaches.
    """
    field = middle(specimen.shape, shape)
    distances = np.abs(np.arange(len(specimen))[field[0], None] - np.arange(len(specimen)))
    planes = np.stack([point_image(optics, spacing, at, specimen.shape[1:]) for at in range(distances.max() + 1)])
    transfer, spectra = fft.rfft2(planes).real, fft.rfft2(specimen.astype(np.float32))
    light = np.stack([(transfer[row] * spectra).sum(axis=0) for row in distances])
    return np.asarray(fft.irfft2(light, specimen.shape[1:])[:, field[1], field[2]].clip(0))


def middle(whole: Shape, shape: Shape) -> tuple[slice, ...]:
    return tuple(slice((side - size) // 2, (side + size) // 2) for side, size in zip(whole, shape, strict=True))


@lru_cache(maxsize=128)
def point_image(optics: Optics, spacing: Spacing, planes: int, period: Shape) -> Array:
    """What each pixel collects from a point so many planes out of focus, at the origin of a field that repeats.

    In widefield it sums to 1. The array is shared between callers, and read-only.
    """
    optics = optics.completed()
    assert optics.na and optics.emission and optics.immersion_index
    defocus = planes * spacing[0]
    # The waves of a point must not meet those of its copies, and the samples must hold the band.
    # Pinholes double that, but its last quarter is too faint to count.
    cone = 2 * abs(defocus) * min(math.tan(math.asin(optics.na / optics.immersion_index)), 3) + 16 / optics.na
    band = 2000 * optics.na / optics.emission * (1 if optics.modality in ("widefield", "light-sheet") else 1.5)
    repeats = [math.ceil(cone / (side * pixel)) for side, pixel in zip(period, spacing[1:], strict=True)]
    finer = [math.ceil(2 * band * pixel) for pixel in spacing[1:]]
    down, along = (
        fft.fftfreq(side * times * samples, pixel / samples).astype(np.float32)
        for side, times, samples, pixel in zip(period, repeats, finer, spacing[1:], strict=True)
    )
    pixel_area = np.sinc(down * spacing[1])[:, None] * np.sinc(along * spacing[2])
    image = _filtered(_intensity(optics, defocus, down, along), pixel_area)[:: finer[0], :: finer[1]]
    image = image.reshape(repeats[0], period[0], repeats[1], period[1]).sum(axis=(0, 2)) * math.prod(finer)
    image.flags.writeable = False
    return np.asarray(image)


def _intensity(optics: Optics, defocus: float, down: Array, along: Array) -> Array:
    assert optics.na and optics.emission and optics.immersion_index
    na, index, frequency = optics.na, optics.immersion_index, np.hypot(down[:, None], along)

    def focus(nanometres: float) -> Array:
        sine = frequency * (nanometres / 1000)
        # A sample on the rim counts by the share of it that is inside.
        passed = np.clip((na - sine) / (max(down[1], along[1]) * nanometres / 1000) + 0.5, 0, 1)
        inside, pupil = passed > 0, np.zeros(sine.shape, np.complex64)
        path = defocus * np.sqrt(index**2 - sine[inside].clip(max=na) ** 2)
        pupil[inside] = passed[inside] * np.exp(2j * np.pi * path / (nanometres / 1000))
        light = np.abs(fft.ifft2(pupil)) ** 2
        return np.asarray(light / light.sum())

    def disc(radius: float) -> Array:
        turns = np.maximum(2 * np.pi * radius * frequency, 1e-6)
        return np.asarray(2 * special.j1(turns) / turns)

    detection, pinhole = focus(optics.emission), (optics.pinhole or 0) * 0.61 * optics.emission / 1000 / na
    if optics.modality == "widefield":
        return detection
    if optics.modality == "light-sheet" and optics.sheet_thickness:
        return detection * 0.5 ** ((2 * defocus / optics.sheet_thickness) ** 2)
    if optics.modality == "confocal" and optics.excitation:
        passing = _filtered(detection, disc(pinhole)) * math.pi * pinhole**2 * down[1] * along[1] * detection.size
        return np.asarray(focus(optics.excitation) * passing)
    if optics.modality == "spinning-disk" and optics.excitation and optics.pinhole_spacing:
        # Light passes a pinhole twice. The others, each in a hexagon of its own, turn and so make an even glow.
        cell = optics.pinhole_spacing * math.sqrt(math.sqrt(3) / (2 * math.pi))
        own = _filtered(focus(optics.excitation), disc(pinhole) ** 2 - disc(cell))
        own *= math.pi * pinhole**2 * down[1] * along[1] * detection.size
        return np.asarray(detection * (own + (pinhole / cell) ** 2))
    raise InputError(f"The simulator has no {optics.modality} microscope.")


def _filtered(image: Array, transfer: Array) -> Array:
    return np.asarray(fft.irfft2(fft.rfft2(image) * transfer[:, : image.shape[1] // 2 + 1], image.shape), np.float32)
