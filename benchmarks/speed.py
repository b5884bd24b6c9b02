"""RL-TV's speed and memory, in units of one scikit-image iteration timed in the same run."""

import importlib.util
import os
import subprocess
import sys
import tracemalloc
from unittest import mock

import numpy as np
from common import load_cases, median_time, skimage_iteration, table, timed

import clearstack as cs
from clearstack.compute.cpu.blur import CpuBlur

cases = load_cases()
truth, psf, image = cases.make(**cases.CASES["standard"])


def run(method=None, data=image):
    return cs.deconvolve(data, psf, method, cases.SPACING, "cpu")


def iteration(data=image, count=15):
    return float(np.median(np.diff([row.seconds for row in run(cs.RLTV(iterations=count, tv=0.0005), data).history])))


def fft_share():
    spent = []

    def clocked(method):
        return lambda *arguments: spent.append(timed(lambda: method(*arguments))[0])

    with mock.patch.multiple(CpuBlur, _analyse=clocked(CpuBlur._analyse), _synthesise=clocked(CpuBlur._synthesise)):
        history = run(cs.RLTV(iterations=15, tv=0.0005)).history
    return sum(spent[-4 * 14 :]) / (history[-1].seconds - history[0].seconds)


def iterations_to(decibels):
    scores = []
    recipe = cs.Recipe(method=cs.RLTV(iterations=50, tv=0.0005))
    cs.run(
        cs.Stack(image, "ZYX", cases.SPACING),
        recipe,
        psf=psf,
        on_update=lambda update: scores.append(cases.psnr(update.image(), truth)),
    )
    return 1 + int(np.argmax(np.array(scores) >= decibels)), scores[-1]


def measurements():
    needed, at_50 = iterations_to(36)
    unit, own = skimage_iteration(image, psf), iteration()
    yield "scikit-image iteration, s", unit
    yield "RL-TV iteration, units", own / unit
    yield "share of it in FFTs", fft_share()
    with mock.patch.dict(os.environ, CLEARSTACK_FFT="scipy"):
        yield "with scipy.fft, units", iteration() / unit
    if importlib.util.find_spec("RedLionfishDeconv"):
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as redlionfish

        short, long = (timed(lambda n=count: redlionfish(image, psf, niter=n, method="cpu"))[0] for count in (2, 12))
        yield "RedLionfish CPU iteration (no padding, no TV), units", (long - short) / 10 / unit
    yield "PSNR after 50 iterations, dB", at_50
    yield (
        f"36 dB ({needed} iterations and set-up), units",
        median_time(lambda: run(cs.RLTV(iterations=needed, tv=0.0005))) / unit,
    )
    seconds, result = timed(run)
    yield f"automatic run ({cases.psnr(result.image, truth):.1f} dB), units", seconds / unit
    yield (
        "warping its result, units",
        median_time(lambda: cs.sharpen(result.image, cases.SPACING, device="cpu")) / unit,
    )
    yield ("warping the raw stack, units", median_time(lambda: cs.sharpen(image, cases.SPACING, device="cpu")) / unit)
    tracemalloc.start()
    run()
    yield (
        "peak bytes per padded voxel",
        tracemalloc.get_traced_memory()[1] / np.prod(np.add(image.shape, psf.shape) - 1),
    )
    tracemalloc.stop()
    yield (
        "time per voxel at 10 times the voxels, relative",
        iteration(np.tile(image, (1, 4, 4))[:, :810, :810], 6) / (810 / 256) ** 2 / own,
    )
    clock = "import time; start = time.perf_counter(); import clearstack; print(time.perf_counter() - start)"
    yield "import clearstack, s", float(subprocess.check_output([sys.executable, "-c", clock]))


table("Speed on the standard stack", ("measure", "value"), measurements())
