"""Images of points by a plain sum over the pupil, made without the code under test."""

import numpy as np


def point_image(optics, z, y, x, terms=(), taper=0.0):
    """The intensity on the grid of these micrometre coordinates. `terms` are Zernike's, in radians RMS."""
    terms, steps = dict(terms), (np.arange(160) + 0.5) / 80 - 1
    v, u = np.meshgrid(steps, steps, indexing="ij")
    r2 = u**2 + v**2
    shapes = {
        "astigmatism": 6**0.5 * (u**2 - v**2),
        "oblique_astigmatism": 6**0.5 * 2 * u * v,
        "coma_x": 8**0.5 * (3 * r2 - 2) * u,
        "coma_y": 8**0.5 * (3 * r2 - 2) * v,
        "trefoil_x": 8**0.5 * (u**3 - 3 * u * v**2),
        "trefoil_y": 8**0.5 * (3 * u**2 * v - v**3),
        "spherical": 5**0.5 * (6 * r2**2 - 6 * r2 + 1),
    }
    k = 2000 * np.pi / optics.emission
    pupil = (r2 < 1) * np.exp(1j * sum(amount * shapes[name] for name, amount in terms.items()) - taper * r2)
    axial = k * np.sqrt(optics.immersion_index**2 - optics.na**2 * r2.clip(0, 1))
    rows, columns = (np.exp(1j * k * optics.na * np.outer(at, steps)) for at in (y, x))
    return np.array([np.abs(rows @ (pupil * np.exp(1j * depth * axial)) @ columns.T) ** 2 for depth in z])


def point_on_pixels(optics, shape, spacing, place, terms=(), taper=0.0):
    """A point at a fractional voxel position, integrated over each pixel."""
    z = (np.arange(shape[0]) - place[0]) * spacing[0]
    y, x = (
        ((np.arange(3 * side) - 1) / 3 - at) * step
        for side, at, step in zip(shape[1:], place[1:], spacing[1:], strict=True)
    )
    return point_image(optics, z, y, x, terms, taper).reshape(shape[0], shape[1], 3, shape[2], 3).sum(axis=(2, 4))
