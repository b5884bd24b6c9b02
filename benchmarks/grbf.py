"""Tables 1, 3, 4 and 7 of Chen and Chen, and GRBF's defaults on spoiled images. Images are scaled to 255."""

import numpy as np
from common import median_time, real_image, table, timed
from scipy import ndimage
from skimage.restoration import richardson_lucy

import clearstack as cs
from clearstack.methods.grbf.axis import decompose
from clearstack.psf.geometry import gaussian_psf
from clearstack.quality.metrics import mfs, mse
from clearstack.quality.simulate import derenzo

SIGMA, INNER = 1.2, np.s_[16:-16, 16:-16]
PSF, PAPER = gaussian_psf((SIGMA, SIGMA)), cs.GRBF(sigma=SIGMA, regularization=0)
images = {name.split("_")[0]: real_image(name) for name in ("maize_confocal.tif", "neuron_confocal_512.tif")}
images = {name: image * 255 / image.max() for name, image in images.items()}


def blur(image):
    return ndimage.gaussian_filter(image, SIGMA)


def restore(image, method):
    return cs.deconvolve(image, PSF if method.psf_use == "required" else None, method, device="cpu").image


def comparison(name, truth):
    wiener = min(
        (cs.Wiener(regularization=weight) for weight in np.logspace(-10, -4, 7)),
        key=lambda each: mse(restore(blur(truth), each), truth),
    )
    for label, method in (
        ("Wiener, best weight", wiener),
        ("RL, 50 iterations", cs.RLTV(iterations=50, tv=0, acceleration="none")),
        ("GRBF", PAPER),
    ):
        seconds, result = timed(lambda method=method: restore(blur(truth), method))
        yield name, label, mse(result, truth), mse(result[INNER], truth[INNER]), mfs(result), seconds


def zooms(name, truth):
    for zoom in (0.5, 1, 2, 4):
        seconds, result = timed(lambda zoom=zoom: restore(blur(truth), PAPER.replace(zoom=zoom)))
        yield name, " × ".join(map(str, result.shape)), mfs(result), seconds


def intervals(name, truth):
    for interval in (1, 1.2, 1.4, 1.6, 1.8, 2):
        result = restore(blur(truth), PAPER.replace(interval=interval))
        yield name, str(interval), mse(result, truth), mfs(result)


def defaults(name, truth):
    for label, spoil in (("none", np.asarray), ("8 bits", np.round), ("Poisson", np.random.default_rng(0).poisson)):
        image = spoil(blur(truth))
        best = min(
            mse(restore(image, cs.GRBF(sigma=SIGMA, regularization=weight)), truth) for weight in np.logspace(-9, 1, 41)
        )
        blind = cs.deconvolve(image, None, cs.GRBF())
        sigma = blind.recipe.record[0].method.sigma[0]
        yield (
            name,
            label,
            mse(image, truth),
            mse(restore(image, cs.GRBF(sigma=SIGMA)), truth),
            best,
            sigma,
            mse(blind.image, truth),
        )


def each_image(rows, chosen=images):
    return (row for name, truth in chosen.items() for row in rows(name, truth))


restore(blur(images["neuron"]), cs.RLTV(iterations=2))
table(
    "Tables 1 and 7",
    ("image", "method", "MSE", "MSE, 16 px from the border", "MFS", "s"),
    each_image(comparison, images | {"Derenzo": derenzo()}),
)
table("Table 3", ("image", "size", "MFS", "s"), each_image(zooms))
table("Table 4", ("image", "spacing", "MSE", "MFS"), each_image(intervals))
table(
    "Defaults",
    ("image", "noise", "blurred", "automatic weight", "best weight", "estimated sigma", "with that sigma"),
    each_image(defaults),
)
square = blur(images["neuron"]).round().astype(np.float32)
peer = median_time(lambda: richardson_lucy(square, PSF, 50, clip=False), 5)
cold = median_time(lambda: (decompose.cache_clear(), restore(square, cs.GRBF(sigma=SIGMA))), 9)
warm = median_time(lambda: restore(square, cs.GRBF(sigma=SIGMA)), 9)
table(
    "512 × 512, over 50 scikit-image iterations",
    ("first image", "later ones of that size and sigma", "scikit-image, s"),
    [(cold / peer, warm / peer, peer)],
)
