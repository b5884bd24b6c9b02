"""Canny's edges in 2-D and 3-D, placed to a fraction of a voxel. Lengths are in the finest voxel step."""

import math
from typing import NamedTuple

import numpy as np
from skimage.filters import threshold_otsu

from clearstack.compute.device import Device
from clearstack.model.arrays import DeviceArray

_SMOOTHING = 1.0


class Edges(NamedTuple):
    """Edge points: (n, 3) voxel indices, offsets and unit normals, and n gradient magnitudes."""

    voxels: DeviceArray
    offsets: DeviceArray
    normals: DeviceArray
    strengths: DeviceArray


class Gradient:
    """The gradient of a smoothed 3-D image. A 2-D one has a single plane. `coarse` smooths twice as far."""

    def __init__(self, device: Device, image: DeviceArray, steps: tuple[float, ...], coarse: bool = False) -> None:
        self._device, self._steps = device, steps
        sigmas = [
            (1 + coarse) * _SMOOTHING / step if side > 1 else 0.0 for step, side in zip(steps, image.shape, strict=True)
        ]
        self._smooth = smooth = device.ndimage.gaussian_filter(image, sigmas, mode="nearest", truncate=3.0)
        self._parts = [
            device.xp.gradient(smooth, step, axis=axis).astype(np.float32, copy=False)
            if image.shape[axis] > 1
            else device.xp.zeros_like(smooth)
            for axis, step in enumerate(steps)
        ]
        self.magnitude = device.xp.sqrt(sum(part * part for part in self._parts))

    def threshold(self) -> float:
        """The strength of a sure edge: Otsu's split of the magnitudes, and well above what noise reaches."""
        sample = self._device.download(self.magnitude.reshape(-1)[:: (1 + self.magnitude.size // 10**6) | 1])
        if not sample.any():
            return math.inf
        # Noise alone gives a lower quartile near its standard deviation, and next to nothing beyond 6 times it.
        return max(float(threshold_otsu(sample.astype(np.float64))), 7.5 * float(np.quantile(sample, 0.25)))

    def edges(self, threshold: float) -> Edges:
        """The ridges of the magnitude above half the threshold that are joined to a point above all of it."""
        xp, ndimage = self._device.xp, self._device.ndimage
        steps = self._device.upload(np.array(self._steps))
        index = xp.nonzero(self.magnitude > threshold / 2)
        voxels, strengths = xp.stack(index, 1), self.magnitude[index]
        normals = xp.stack([part[index] for part in self._parts], 1) / strengths[:, None]
        # Along the normal as far as the next layer of voxels, so that a ridge is one voxel thick and closed.
        stride = 1 / abs(normals / steps).max(1, keepdims=True)
        ahead, behind = (
            ndimage.map_coordinates(
                self.magnitude, (voxels + sign * stride * normals / steps).T, order=1, mode="nearest"
            )
            for sign in (1, -1)
        )
        ridge = xp.nonzero((strengths >= ahead) & (strengths > behind))[0]
        mask = xp.zeros(self.magnitude.shape, bool)
        mask[tuple(axis[ridge] for axis in index)] = True
        labels, count = ndimage.label(mask, np.ones((3, 3, 3)).tolist())
        labels = labels[tuple(axis[ridge] for axis in index)]
        sure = xp.zeros(int(count) + 1, bool)
        sure[labels[strengths[ridge] > threshold]] = True
        kept = ridge[sure[labels]]
        # The magnitude across an edge is close to a Gaussian, whose logarithm is a parabola.
        rise, fall = (
            xp.log(strengths[kept] / xp.maximum(side[kept], 1e-3 * strengths[kept])) for side in (behind, ahead)
        )
        shift = (rise - fall) / (2 * xp.maximum(rise + fall, np.float32(1e-12)))
        return Edges(voxels[kept], shift[:, None] * stride[kept] * normals[kept], normals[kept], strengths[kept])

    def steps_among(self, edges: Edges, width: float) -> Edges:
        """The edges between two levels. The flanks of a line or a spot are left out: steepening them fattens it."""
        direction = edges.normals / self._device.upload(np.array(self._steps))

        def contrast(distance: float) -> DeviceArray:
            ahead, behind = (
                self._device.ndimage.map_coordinates(
                    self._smooth, (edges.voxels + reach * direction).T, order=1, mode="nearest"
                )
                for reach in (distance, -distance)
            )
            return ahead - behind

        blur = math.hypot(width, _SMOOTHING)
        kept = contrast(3 * blur) > contrast(1.5 * blur) * 0.85
        return Edges(*(part[kept] for part in edges))


def edge_width(device: Device, coarse: Gradient, edges: Edges, otherwise: float = 1.0) -> float:
    """The median standard deviation of the edges' blur.

    Smoothing by s lowers the slope of an edge of blur w in proportion to 1 / sqrt(w^2 + s^2).
    """
    if not len(edges.voxels):
        return otherwise
    slopes = device.xp.maximum(coarse.magnitude[tuple(edges.voxels.T)], 1e-3 * edges.strengths)
    ratio = float(np.median(device.download(edges.strengths / slopes))) ** 2
    # A central difference smooths too, with a variance of 1/3.
    variance = (4 - ratio) * _SMOOTHING**2 / max(ratio - 1, 1e-3) - 1 / 3
    return float(np.clip(math.sqrt(max(variance, 0)), 0.5, 6))
