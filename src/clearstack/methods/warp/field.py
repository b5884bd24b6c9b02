"""From edges to a displacement: the proximity p, the Poisson equation  laplace u = p - 1,  and d = grad u."""

import math
from typing import Literal

import numpy as np
from scipy import special

from clearstack.compute.device import Device, EdgeProfile
from clearstack.compute.spectra import along
from clearstack.methods.warp.edges import Edges
from clearstack.model.arrays import Array, DeviceArray, Shape

ProximityModel = Literal["piecewise", "gaussians"]
#: The half-width a of the piecewise model's dense zone, in edge widths.
DENSE_ZONE = 1.7


def displacement_profile(model: ProximityModel, width: float) -> tuple[Array, float]:
    """The 1-D displacement, the integral of p - 1, from the edge out to the returned reach."""
    if model == "piecewise":
        # Equation 10: p is 0 up to a, then 3 up to 1.5 a. The table runs on, for voxels that straddle its end.
        dense = DENSE_ZONE * width
        reach = 1.5 * dense + 1.5
        return np.interp(np.linspace(0, reach, 257), [0, dense, 1.5 * dense], [0, -dense, 0]), reach
    # Equation 8, with the sign of kappa that makes p(0) = 0.
    distance = np.linspace(0, 5.5, 257)
    profile = -2 * math.sqrt(2 * math.pi) * width * (special.ndtr(distance) - special.ndtr(distance / 2))
    return profile - profile[-1] * distance / distance[-1], 5.5 * width


def displacement(
    device: Device,
    shape: Shape,
    steps: tuple[float, ...],
    edges: Edges,
    model: ProximityModel,
    width: float,
    strength: float,
) -> DeviceArray:
    """Where each voxel moves to, in voxels, with shape (3, *shape)."""
    xp = device.xp
    table, reach = displacement_profile(model, width)
    spread = max(width, 0.6 * max(step for step, side in zip(steps, shape, strict=True) if side > 1))
    profile = EdgeProfile(device.upload(strength * table), reach, spread, steps)
    thickness = xp.sqrt(((edges.normals * device.upload(np.array(steps))) ** 2).sum(1, keepdims=True))
    relative = edges.strengths[:, None] / edges.strengths.max()
    points = xp.concatenate([edges.offsets, edges.normals, relative, thickness], 1).astype(np.float32)
    weighted, total, cover = device.proximity(shape, edges.voxels, points, profile)
    # Past the end of an edge the mean is over ever fewer points, so its effect is faded out.
    presence = xp.minimum(cover / np.float32(0.3 * _full_cover(shape, steps, spread)), np.float32(1))
    potential = solve_poisson(device, weighted / xp.maximum(total, np.float32(1e-20)) * presence, steps)
    # The potential of a curved or crowded edge reaches far, and would resample regions that have no edge.
    nearby = device.ndimage.uniform_filter(presence, [3 if side > 1 else 1 for side in shape], mode="nearest")
    nearby = xp.minimum(2 * nearby, np.float32(1)) * (nearby > 1e-4)
    field = xp.zeros((3, *shape), np.float32)
    # For the same reason the edges themselves drift, which the paper forbids. The drift is measured at the
    # edge points, spread over their surroundings, and taken off.
    index = tuple(edges.voxels.T)
    places = (edges.voxels + edges.offsets / device.upload(np.array(steps))).T
    sigmas = [reach / 2.5 / step if side > 1 else 0.0 for step, side in zip(steps, shape, strict=True)]

    def around(values: DeviceArray) -> DeviceArray:
        volume = xp.zeros(shape, np.float32)
        volume[index] = values
        return device.ndimage.gaussian_filter(volume, sigmas, mode="constant", truncate=3.5)

    density = around(1.0) + np.float32(1e-12)
    for axis, step in enumerate(steps):
        if shape[axis] > 1:
            part = xp.gradient(potential, step * step, axis=axis)
            drift = around(device.ndimage.map_coordinates(part, places, order=1, mode="nearest")) / density
            field[axis] = (part - drift) * nearby
    return field


def solve_poisson(device: Device, source: DeviceArray, steps: tuple[float, ...]) -> DeviceArray:
    """The u whose discrete Laplacian is `source`, and which is 0 on the outer faces of the border voxels."""
    axes = tuple(axis for axis, side in enumerate(source.shape) if side > 1)
    eigenvalues = device.xp.zeros(source.shape, np.float32)
    for axis in axes:
        side = source.shape[axis]
        own = (2 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side)) / steps[axis]) ** 2
        eigenvalues -= along(device.upload(own), axis, source.ndim)
    return device.fft.idstn(device.fft.dstn(source, type=2, axes=axes) / eigenvalues, type=2, axes=axes)


def _full_cover(shape: Shape, steps: tuple[float, ...], spread: float) -> float:
    """The least sum of tangential weights that an endless flat edge gives."""
    coarsest = sorted(step for step, side in zip(steps, shape, strict=True) if side > 1)[1:]
    return 0.8 * math.prod(math.sqrt(2 * math.pi) * spread / step for step in coarsest)
