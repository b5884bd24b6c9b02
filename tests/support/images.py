"""Small test images, made without the code under test."""

import numpy as np
from scipy import ndimage, signal


def gaussian(sigma, shape=None):
    shape = shape or tuple(2 * int(np.ceil(4 * each)) + 1 for each in sigma)
    grids = np.ogrid[tuple(slice(-(side // 2), side - side // 2) for side in shape)]
    psf = np.exp(-0.5 * sum((grid / each) ** 2 for grid, each in zip(grids, sigma, strict=True)))
    return psf / psf.sum()


def scene(shape, seed=0):
    """Spots and blobs on a dim background."""
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    spots = ndimage.gaussian_filter((rng.random(shape) < 0.004) * 1.0, 0.7)
    return (blobs > 1.2 * blobs.std()) + 3 * spots / spots.max() + 0.05


def observed(shape, psf, peak=500.0, seed=0, noisy=True):
    """An image into which light leaks across every border, and its truth."""
    whole = scene(tuple(side + reach - 1 for side, reach in zip(shape, psf.shape, strict=True)), seed)
    blurred = signal.fftconvolve(whole, psf, "valid")
    gain = peak / blurred.max()
    truth = (
        gain * whole[tuple(slice(reach // 2, reach // 2 + side) for side, reach in zip(shape, psf.shape, strict=True))]
    )
    return (np.random.default_rng(seed).poisson(blurred * gain) if noisy else blurred * gain).astype(np.float32), truth


def scan(sigma, sparse, side=300, waver=0.06):
    """A point scan whose brightness wavers along its columns, of lone specks or of a `scene`, and its truth."""
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(1.0 * rng.poisson(5e-4, (side, side)), 1.5) if sparse else scene((side, side))
    light = ndimage.gaussian_filter(truth, sigma)
    streaks = ndimage.gaussian_filter1d(rng.normal(size=light.shape), 8, axis=0)
    gain = 400 / light.max()
    return rng.poisson(gain * light * (1 + waver * streaks / streaks.std()).clip(0)), gain * truth


def psnr(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((np.asarray(image, float) - truth) ** 2))


def gain(result, image, truth):
    return psnr(result, truth) - psnr(image, truth)


def distance(first, second):
    """The relative root mean square difference."""
    return np.linalg.norm(np.asarray(first, float) - second) / np.linalg.norm(second)


def backgrounds(shape):
    """Levels of about 100 by kind, for a 3-D shape."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    blotches = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(300, 300)), 16)
    return {
        "even": np.full(shape, 100.0),
        "sloping": 110 + 30 * x + 10 * y - 12 * (x**2 + y**2),
        "blotchy": np.full(shape, 100.0) + 10 * blotches[: shape[1], : shape[2]] / blotches.std(),
        "fading": (100 + 10 * x) * np.exp(-0.4 * z),
    }
