"""Table I of Krylov et al.: warping after RL-TV on a pollen grain with Gibson-Lanni blur."""

import numpy as np
from common import OPTICS, real_image, table
from scipy import signal

import clearstack as cs
from clearstack.quality.metrics import psnr

SPACING = (0.2, 0.08, 0.08)
truth, psf = real_image("pollen.tif"), cs.make_psf(OPTICS, SPACING)
blurred = signal.fftconvolve(truth, psf, "same").clip(0)


def rows():
    # The paper does not define its noise level. Here it is the counts that one photon gives.
    for level, paper in ((0, "0.04, 0.14"), (15, "0.05, 0.16"), (50, "0.22, 0.38")):
        image = np.random.default_rng(0).poisson(blurred / level) * level if level else blurred
        for label, method in (
            ("200 plain", cs.RLTV(iterations=200, tv=0.0005, acceleration="none", offset=0)),
            ("automatic", cs.RLTV()),
        ):
            restored = cs.deconvolve(image, psf, method, SPACING).image
            gains = [
                psnr(cs.sharpen(restored, SPACING, cs.Warp(model=model)), truth) - psnr(restored, truth)
                for model in ("gaussians", "piecewise")
            ]
            yield (
                level,
                label,
                f"{psnr(image, truth):.2f}",
                f"{psnr(restored, truth):.2f}",
                *(f"{gain:+.2f}" for gain in gains),
                paper,
            )


table("PSNR in dB", ("noise", "RL-TV", "blurred", "restored", "Gaussians", "piecewise", "the paper's gains"), rows())
