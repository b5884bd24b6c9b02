"""RL-TV with no settings, against the best setting found by looking at the truth."""

import numpy as np
from common import load_cases, real_image, table
from skimage.restoration import richardson_lucy

import clearstack as cs
from clearstack.psf.geometry import gaussian_psf
from clearstack.quality.simulate import photograph

cases = load_cases()
rng = np.random.default_rng(0)


def best_by_truth(image, psf, truth, chosen):
    """The best iteration of runs with a quarter to four times the chosen weight."""
    scores, stack = [], cs.Stack(image, "ZYX"[-image.ndim :], cases.SPACING)
    for factor in (0.25, 0.5, 1, 2, 4):
        method = chosen.replace(tv=min(chosen.tv * factor, 0.15), iterations=int(1.5 * chosen.iterations) + 10)
        cs.run(
            stack,
            cs.Recipe(method=method),
            psf=psf,
            on_update=lambda update: scores.append(cases.psnr(update.image(), truth)),
        )
    return max(scores)


def camera(case, gain, offset, read_noise):
    truth, psf, image = case
    return gain * truth + offset, psf, (gain * image + rng.normal(offset, read_noise, image.shape)).round()


def blurred(specimen, sigma, peak):
    psf = gaussian_psf(sigma)
    image, truth = photograph(specimen, psf, peak)
    return truth, psf, image


def stacks():
    for name in ("bright", "medium", "dim", "standard"):
        yield name, cases.make(**cases.CASES[name])
    yield "seed 21, 15 photons", cases.make(peak=15, seed=21)
    yield "seed 22, 200 photons, gain 2.2, offset 100", camera(cases.make(peak=200, seed=22), 2.2, 100, 3)
    yield "seed 23, 1500 photons, gain 0.5, offset 400", camera(cases.make(peak=1500, seed=23), 0.5, 400, 2)
    yield "confocal-like, 8 photons", blurred(cases.specimen((52, 174, 174), rng), (1.6, 1.4, 1.4), 8)
    yield "pollen, 300 photons", blurred(real_image("pollen.tif"), (1.2, 1.8, 1.8), 300)
    yield "maize (2-D), 100 photons", blurred(real_image("maize_confocal.tif"), (1.8, 1.8), 100)
    yield "maize (2-D), undersampled, 50 photons", blurred(real_image("maize_confocal.tif"), (0.4, 0.4), 50)


def rows():
    for name, (truth, psf, image) in stacks():
        result, wiener = (cs.deconvolve(image, psf, method, cases.SPACING) for method in (cs.RLTV(), cs.Wiener()))
        peer = richardson_lucy(image.astype(np.float32), psf, 20, clip=False)
        scores = [cases.psnr(each, truth) for each in (image, peer, wiener.image, result.image)]
        yield (
            name,
            *(f"{score:.1f}" for score in scores),
            f"{best_by_truth(image, psf, truth, result.recipe.record[0].method) - scores[-1]:.2f}",
        )


table(
    "PSNR in dB",
    ("stack", "raw", "scikit-image, 20 iterations", "Wiener()", "RLTV()", "below the best setting"),
    rows(),
)
