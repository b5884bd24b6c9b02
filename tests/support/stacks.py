"""Stacks from the simulator, whose optics share no code with the PSF models."""

from functools import cache

import numpy as np
from scipy import ndimage

import clearstack as cs
from clearstack.cleaning.survey import survey
from clearstack.model.cleaning import Cleaning
from clearstack.psf.cone import Cone, has_cone
from clearstack.psf.models import model_psf
from clearstack.quality.camera import Camera
from clearstack.quality.diffraction import collected, middle

SPACING = (0.3, 0.13, 0.13)
WIDEFIELD = cs.Optics(na=1.0, emission=520, immersion_index=1.33, modality="widefield")
CONFOCAL = WIDEFIELD.replace(modality="confocal", excitation=488, pinhole=1)
CONES = {
    "widefield": WIDEFIELD,
    "spinning disk": CONFOCAL.replace(modality="spinning-disk", pinhole_spacing=2.5),
    "light sheet": WIDEFIELD.replace(modality="light-sheet", sheet_thickness=4),
    "open pinhole": CONFOCAL.replace(pinhole=8),
}
COUNTER = Camera(gain=1, offset=0, read_noise=0)


def specimen(shape, seed):
    """Blobs and spots that thin out towards the top and the bottom."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), (1.5, 4, 4), mode="wrap")
    height = np.linspace(-1, 1, shape[0])[:, None, None]
    matter = (field > field.std() * (1.2 + 3 * height**4)) + 20 * (rng.random(shape) < 0.002 * (1 - height**2))
    return ndimage.gaussian_filter(matter.astype(np.float32), (0.6, 0.9, 0.9), mode="wrap")


@cache
def lit(shape=(16, 48, 48), optics=WIDEFIELD, seed=0, spacing=SPACING):
    """The light of a specimen that goes on beyond the field, with a peak of 1, and the specimen under it."""
    whole = specimen((shape[0] + 6, shape[1] + 32, shape[2] + 32), seed)
    light = collected(whole, optics, spacing, shape)
    return light / light.max(), whole[middle(whole.shape, shape)]


@cache
def _known(optics, spacing):
    cone = has_cone(optics, spacing)
    return Cone(optics, spacing).near if cone else model_psf(optics, spacing), cone


def faults_of(image, optics=WIDEFIELD, spacing=SPACING, **switches):
    """What a run with these optics, or with none, finds."""
    known = _known(optics, spacing[-len(image.shape) :]) if optics else ()
    return survey(image, Cleaning(**switches), *known)


def score(image, truth):
    """Decibels of the truth's variance over the error's, after the best scale and offset."""
    return -10 * np.log10(1 - np.corrcoef(np.ravel(image), truth.ravel())[0, 1] ** 2)
