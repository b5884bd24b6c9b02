"""Figures of merit for an image, alone or against a reference."""

import math

import numpy as np
from scipy import fft, ndimage

from clearstack.model.arrays import Array, LazyArray, Spacing
from clearstack.model.errors import InputError
from clearstack.psf.geometry import profile_width


def _pair(image: LazyArray, reference: LazyArray) -> tuple[Array, Array]:
    if tuple(image.shape) != tuple(reference.shape):
        raise InputError(
            f"The image is {tuple(image.shape)} and the reference {tuple(reference.shape)}. "
            "Choose one of the same shape."
        )
    return np.asarray(image, np.float64), np.asarray(reference, np.float64)


def mse(image: LazyArray, reference: LazyArray) -> float:
    """The mean squared error, with no rescaling."""
    return float(np.mean(np.subtract(*_pair(image, reference)) ** 2))


def psnr(image: LazyArray, reference: LazyArray) -> float:
    """10 log10(peak^2 / MSE) in decibels, where the peak is the reference's maximum."""
    error, peak = mse(image, reference), float(np.max(np.asarray(reference)))
    return math.inf if error == 0 else 10 * math.log10(peak**2 / error) if peak else -math.inf


def ssim(image: LazyArray, reference: LazyArray) -> float:
    """The mean structural similarity, over the reference's range."""
    from skimage.metrics import structural_similarity

    first, second = (np.squeeze(each) for each in _pair(image, reference))
    window = (min(7, *first.shape) - 1) | 1
    planes = {"channel_axis": 0, "win_size": (min(7, *first.shape[1:]) - 1) | 1} if window < 3 else {"win_size": window}
    return float(structural_similarity(first, second, data_range=float(np.ptp(second)) or 1.0, **planes))


def total_intensity(image: LazyArray) -> float:
    """The sum of the finite voxels. A lazy image is read a chunk at a time."""
    return float(np.where(np.isfinite(image), image, 0).sum(dtype=np.float64))


def flux_ratio(result: LazyArray, raw: LazyArray) -> float:
    """The result's mean intensity over the raw image's; NaN where that is 0."""
    before = total_intensity(raw) / raw.size
    return total_intensity(result) / result.size / before if before else math.nan


def _log_spectrum(image: LazyArray) -> Array:
    return np.log1p(np.abs(fft.fftn(np.asarray(image, np.float64))))


def mfs(image: LazyArray) -> float:
    """The mean of the frequency spectrum, mean log(1 + |F|): equation 12 of Chen and Chen. Noise raises it too."""
    return float(_log_spectrum(image).mean())


def radial_mfs(image: LazyArray, spacing: Spacing | None = None) -> tuple[Array, Array]:
    """Frequencies, in cycles per micrometre or per pixel, and the MFS on the ring or shell of each."""
    steps = spacing or (1.0,) * len(image.shape)
    axes = np.meshgrid(*map(fft.fftfreq, image.shape, steps), indexing="ij", sparse=True)
    width = max(1 / (side * step) for side, step in zip(image.shape[-2:], steps[-2:], strict=True))
    rings = np.rint(np.sqrt(sum(axis**2 for axis in axes)) / width).astype(int).ravel()
    count = int(0.5 / max(steps[-2:]) / width) + 1
    means = np.bincount(rings, _log_spectrum(image).ravel(), count) / np.bincount(rings, minlength=count).clip(1)
    return np.arange(count) * width, means[:count]


def line_profile(
    image: LazyArray, start: Array, end: Array, spacing: Spacing | None = None
) -> tuple[Array, Array, float]:
    """Distances along a line between two voxel positions, the values there, and the FWHM of its peak.

    Lengths are in the unit of `spacing`. The width is measured above the profile's lowest value.
    """
    start, end = np.asarray(start, float), np.asarray(end, float)
    length = float(np.linalg.norm((end - start) * (spacing or 1.0)))
    points = np.linspace(start, end, max(3, math.ceil(4 * np.abs(end - start).max()) + 1)).T
    points = points.clip(0, np.array(image.shape)[:, None] - 1)
    corner = (points.min(axis=1) - 6).clip(0).astype(int)
    box = tuple(slice(low, math.ceil(high) + 7) for low, high in zip(corner, points.max(axis=1), strict=True))
    part = np.nan_to_num(np.asarray(image[box], np.float64), posinf=0, neginf=0)
    values = ndimage.map_coordinates(part, points - corner[:, None], order=3, mode="nearest").clip(part.min())
    distances = np.linspace(0, length, len(values))
    return distances, values, profile_width(values, float(values.min())) * float(distances[1])
