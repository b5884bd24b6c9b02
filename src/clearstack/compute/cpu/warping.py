"""Grid warping's two kernels on the CPU; `Device.proximity` and `Device.warp` state what they compute."""

import math

import numpy as np

from clearstack.compute.cpu.jit import kernel
from clearstack.compute.device import TANGENT_REACH, WARP_DAMPING, WARP_STEPS, EdgeProfile
from clearstack.compute.threads import split, workers_for
from clearstack.model.arrays import Array, Shape


@kernel
def _displacement_at(table: Array, reach: float, distance: float) -> float:
    at = min(abs(distance) / reach, 1.0) * (len(table) - 1)
    below = min(int(at), len(table) - 2)
    value = table[below] + (at - below) * (table[below + 1] - table[below])
    return -value if distance < 0 else value


@kernel
def _proximity(
    voxels: Array, edges: Array, table: Array, reach: float, spread: float, steps: Array, box: Array,
    start: int, stop: int, sums: Array,
) -> None:  # fmt: skip
    """Each edge point scatters into rows `start` to `stop`, which no other thread writes to."""
    limit, rim = (TANGENT_REACH * spread) ** 2, math.exp(-0.5 * TANGENT_REACH**2)
    for number in range(len(voxels)):
        k, j, i = voxels[number]
        oz, oy, ox, nz, ny, nx, strength, thickness = edges[number]
        for z in range(max(k - box[0], 0), min(k + box[0] + 1, sums.shape[1])):
            for y in range(max(j - box[1], start), min(j + box[1] + 1, stop)):
                dz, dy = (z - k) * steps[0] - oz, (y - j) * steps[1] - oy
                if dz * dz + dy * dy > reach * reach + limit:
                    continue
                for x in range(max(i - box[2], 0), min(i + box[2] + 1, sums.shape[3])):
                    dx = (x - i) * steps[2] - ox
                    normal = dz * nz + dy * ny + dx * nx
                    along = dz * dz + dy * dy + dx * dx - normal * normal
                    if abs(normal) > reach or along > limit:
                        continue
                    weight = math.exp(-0.5 * along / (spread * spread)) - rim
                    change = _displacement_at(table, reach, normal + thickness / 2)
                    change -= _displacement_at(table, reach, normal - thickness / 2)
                    sums[0, z, y, x] += weight * strength * change / thickness
                    sums[1, z, y, x] += weight * strength
                    sums[2, z, y, x] += weight


@kernel
def _sample(volume: Array, z: float, y: float, x: float) -> float:
    planes, height, width = volume.shape
    z, y, x = min(max(z, 0.0), planes - 1.0), min(max(y, 0.0), height - 1.0), min(max(x, 0.0), width - 1.0)
    k, j, i = int(z), int(y), int(x)
    right, total = min(i + 1, width - 1), 0.0
    for plane, deep in ((k, 1 - (z - k)), (min(k + 1, planes - 1), z - k)):
        for row, down in ((j, 1 - (y - j)), (min(j + 1, height - 1), y - j)):
            total += (
                deep * down * ((1 - (x - i)) * volume[plane, row, i] + (x - i) * volume[plane, row, right])
            )
    return total


@kernel
def _warp(image: Array, deep: Array, down: Array, along: Array, start: int, stop: int, out: Array) -> None:
    for k in range(image.shape[0]):
        for j in range(start, stop):
            for i in range(image.shape[2]):
                if deep[k, j, i] == 0 and down[k, j, i] == 0 and along[k, j, i] == 0:
                    out[k, j, i] = image[k, j, i]
                    continue
                z, y, x = float(k), float(j), float(i)
                for _ in range(WARP_STEPS):
                    dz = k - z - _sample(deep, z, y, x)
                    dy = j - y - _sample(down, z, y, x)
                    dx = i - x - _sample(along, z, y, x)
                    if max(abs(dz), abs(dy), abs(dx)) < 1e-3:
                        break
                    z, y, x = z + WARP_DAMPING * dz, y + WARP_DAMPING * dy, x + WARP_DAMPING * dx
                out[k, j, i] = _sample(image, z, y, x)


def proximity(shape: Shape, voxels: Array, edges: Array, profile: EdgeProfile) -> Array:
    sums = np.zeros((3, *shape), np.float32)
    points = np.ascontiguousarray(voxels), np.ascontiguousarray(edges), profile.displacement
    sizes = float(profile.reach), float(profile.spread), np.array(profile.steps, float), np.array(profile.box)
    split(
        lambda _, start, stop: _proximity(*points, *sizes, start, stop, sums),
        shape[1],
        workers_for(sums.size),
    )
    return sums


def warp(image: Array, displacement: Array) -> Array:
    out = np.empty(image.shape, np.float32)
    image = np.require(image, requirements="W")
    split(
        lambda _, start, stop: _warp(image, *displacement, start, stop, out),
        image.shape[1],
        workers_for(out.size),
    )
    return out
