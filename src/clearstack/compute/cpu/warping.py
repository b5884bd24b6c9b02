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
    voxels: Array,
    edges: Array,
    table: Array,
    reach: float,
    spread: float,
    steps: Array,
    box: Array,
    start: int,
    stop: int,
    sums: Array,
) -> None:
    """Each edge point scatters into rows `start` to `stop`, which no other thread writes to."""
    limit = (TANGENT_REACH * spread) ** 2
    changes, per_step = np.empty(len(table)), (len(table) - 1) / reach
    for number in range(len(voxels)):
        k, j, i = voxels[number]
        oz, oy, ox, nz, ny, nx, strength, thickness = edges[number]
        if j + box[1] < start or j - box[1] >= stop:
            continue
        # p - 1, averaged over a voxel, at each step of the table.
        for at in range(len(changes)):
            ahead, behind = at / per_step + thickness / 2, at / per_step - thickness / 2
            changes[at] = (_displacement_at(table, reach, ahead) - _displacement_at(table, reach, behind)) / thickness
        for z in range(max(k - box[0], 0), min(k + box[0] + 1, sums.shape[1])):
            for y in range(max(j - box[1], start), min(j + box[1] + 1, stop)):
                dz, dy = (z - k) * steps[0] - oz, (y - j) * steps[1] - oy
                room = reach * reach + limit - dz * dz - dy * dy
                if room < 0:
                    continue
                # The row's stretch within the bounding sphere, and within reach along the normal.
                left, right, part = -math.sqrt(room), math.sqrt(room), dz * nz + dy * ny
                if abs(nx) > 1e-3:
                    left = max(left, -part / nx - reach / abs(nx))
                    right = min(right, -part / nx + reach / abs(nx))
                first, last = i + math.ceil((left + ox) / steps[2]), i + math.floor((right + ox) / steps[2])
                for x in range(max(first, i - box[2], 0), min(last + 1, i + box[2] + 1, sums.shape[3])):
                    dx = (x - i) * steps[2] - ox
                    normal = dz * nz + dy * ny + dx * nx
                    along = dz * dz + dy * dy + dx * dx - normal * normal
                    if abs(normal) > reach or along > limit:
                        continue
                    weight = (1 - along / limit) ** 3
                    change = changes[int(abs(normal) * per_step + 0.5)]
                    sums[0, z, y, x] += weight * strength * change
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
            total += deep * down * ((1 - (x - i)) * volume[plane, row, i] + (x - i) * volume[plane, row, right])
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
    # Edges crowd, so the threads share the points out evenly, not the rows.
    workers = workers_for(sums.size)
    rows = [0, *np.quantile(voxels[:, 1], np.arange(1, workers) / workers).astype(int).tolist(), shape[1]]
    split(lambda worker, *_: _proximity(*points, *sizes, rows[worker], rows[worker + 1], sums), workers, workers)
    return sums


def warp(image: Array, displacement: Array) -> Array:
    out = np.empty(image.shape, np.float32)
    image = np.require(image, requirements="W")
    split(lambda _, start, stop: _warp(image, *displacement, start, stop, out), image.shape[1], workers_for(out.size))
    return out
