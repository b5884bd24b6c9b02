"""The default run on simulated widefield stacks, beside other ways to restore them. Arguments pick scenes by name."""

import sys

import numpy as np
from common import OPTICS, table
from scipy import ndimage
from skimage.restoration import richardson_lucy

import clearstack as cs
from clearstack.quality.camera import Camera
from clearstack.quality.simulate import CAMERA, SPACING, cell, record

FIELD = (32, 128, 128)
# The specimen goes on beyond the field, on every side.
WHOLE = (44, 192, 192)


def whole_cell(seed):
    return sum(cell(WHOLE, SPACING, seed))


def spots(seed):
    inside = np.abs(np.linspace(-1, 1, WHOLE[0]))[:, None, None] < 0.5
    return ndimage.gaussian_filter(np.random.default_rng(seed).poisson(4e-4, WHOLE) * inside + 1e-4, (0.5, 0.8, 0.8))


def tissue(seed):
    """Bodies with a grain, through the whole depth."""
    rng = np.random.default_rng(seed)
    bodies, grain = (ndimage.gaussian_filter(rng.normal(size=WHOLE), np.divide(size, SPACING)) for size in (0.8, 0.2))
    return ndimage.gaussian_filter((bodies > 0.5 * bodies.std()) * np.exp(0.4 * grain / grain.std()), (0.5, 0.8, 0.8))


#: The specimen, the field, the photons at the peak, and the camera.
SCENES = {
    "cell": (whole_cell, FIELD, 3000, CAMERA),
    "dim": (whole_cell, FIELD, 150, CAMERA),
    "spots": (spots, FIELD, 800, CAMERA),
    "tissue": (tissue, FIELD, 8000, CAMERA),
    "thin": (whole_cell, (8, 96, 96), 3000, CAMERA),
    "unsteady": (whole_cell, FIELD, 3000, Camera(flicker=0.015, bleaching=0.25, hot_pixels=10)),
}


def score(image, truth):
    """Decibels of the truth's variance over the error's, after the best scale and offset."""
    return -10 * np.log10(1 - np.corrcoef(np.ravel(image), truth.ravel())[0, 1] ** 2)


def skimage_at_its_best(image, truth, offset):
    """With the true offset taken off, and the number of iterations that the truth picks. Padding makes it worse."""
    psf, light, best = cs.make_psf(OPTICS, SPACING), (image - np.float32(offset)).clip(0), -np.inf
    for iterations in (10, 20, 40, 80, 160, 320):
        own = score(richardson_lucy(light, psf, iterations, clip=False), truth)
        if own < best:
            break
        best = own
    return best


def rows(names):
    for name in names:
        specimen, field, peak, camera = SCENES[name]
        image, truth = record(specimen(seed=2), OPTICS, SPACING, field, peak, camera)
        wiener, default = (cs.deconvolve(image, OPTICS, method, SPACING).image for method in (cs.Wiener(), cs.RLTV()))
        peer = skimage_at_its_best(image, truth, camera.offset)
        scores = score(image, truth), peer, score(wiener, truth), score(default, truth)
        yield name, *(f"{each:.1f}" for each in scores)


table(
    "Signal to error in dB, whatever the scale and offset",
    ("Scene", "Raw", "scikit-image at its best", "`Wiener()`", "`RLTV()`"),
    rows(sys.argv[1:] or SCENES),
)
