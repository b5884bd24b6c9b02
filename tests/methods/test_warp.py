import numpy as np
import pytest
from scipy import ndimage, special

import clearstack as cs
from clearstack.compute.select import select_device
from clearstack.methods.warp.field import displacement_profile, solve_poisson
from tests.support.images import distance, gain


def edge(shape, normal, spacing, sigma, offset=0.3):
    """Each voxel's distance from a flat edge through the middle, and the blurred edge."""
    places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    away = (places * spacing) @ normal / np.linalg.norm(normal) - offset
    return away, special.ndtr(away / sigma)


def rise(away, image):
    order = np.argsort(away.ravel(), kind="stable")
    return np.ptp(np.interp((0.1, 0.9), np.maximum.accumulate(image.ravel()[order]), away.ravel()[order]))


@pytest.mark.parametrize("model", ["piecewise", "gaussians"])
@pytest.mark.parametrize(
    ("normal", "spacing"),
    [
        ((0, 1), (1, 1)),
        ((1, 1), (1, 1)),
        ((1, -0.3), (1, 1)),
        ((1, 2, 0.5), (1, 1, 1)),
        ((1, 0, 0), (2, 1, 1)),
        ((1, 1, 0), (2, 1, 1)),
    ],
)
def test_a_flat_edge_narrows_and_stays_in_place(normal, spacing, model):
    away, image = edge(
        (96, 96) if len(normal) == 2 else (40, 48, 48),
        normal,
        spacing,
        2.0 * (1 + (model == "gaussians" and spacing[0] > 1) / 2),
    )
    sharper = cs.sharpen(image, spacing, cs.Warp(model=model))
    inner = tuple(slice(side // 4, -side // 4) for side in image.shape)
    assert rise(away[inner], sharper[inner]) < 0.75 * rise(away[inner], image[inner])
    assert abs(16 * (sharper - image)[inner][np.abs(away[inner]) < 8].mean()) < 0.1 * max(spacing)
    assert image.astype(np.float32).min() <= sharper.min() and sharper.max() <= image.astype(np.float32).max()


@pytest.mark.parametrize("model", ["piecewise", "gaussians"])
def test_a_flat_edge_follows_the_one_dimensional_profile(model):
    away, image = edge((64, 128), (0, 1), (1, 1), 4.0)
    table, reach = displacement_profile(model, 4.0)
    fine = np.linspace(-60, 60, 4001)
    moved = fine + 0.6 * np.sign(fine) * np.interp(np.abs(fine), np.linspace(0, reach, len(table)), table)
    sharper = cs.sharpen(image, settings=cs.Warp(model=model, width=4, strength=0.6))
    np.testing.assert_allclose(sharper[32], np.interp(away[32], moved, special.ndtr(fine / 4)), atol=0.02)


def test_the_proximity_is_zero_on_the_edge():
    for model in ("piecewise", "gaussians"):
        table, reach = displacement_profile(model, 2.0)
        assert 1 + table[1] / (reach / 256) == pytest.approx(0, abs=0.01) and table[-1] == 0


def test_the_poisson_solve_inverts_the_laplacian(device):
    source, steps, chosen = (np.random.default_rng(0).normal(size=(5, 8, 9)), (2.0, 1.0, 1.5), select_device(device))
    with chosen.session():
        potential = chosen.download(solve_poisson(chosen, chosen.upload(source), steps))
    laplacian = sum(
        np.diff(potential, 2, axis, prepend=-potential.take([0], axis), append=-potential.take([-1], axis)) / step**2
        for axis, step in enumerate(steps)
    )
    np.testing.assert_allclose(laplacian, source, atol=1e-4)


def test_flat_noisy_regions_are_left_as_they_were():
    away, image = edge((128, 128), (1, 2), (1, 1), 2.0)
    noise = np.random.default_rng(0).normal(0, 0.02, image.shape).astype(np.float32)
    noisy = (image + noise).astype(np.float32)
    np.testing.assert_array_equal(cs.sharpen(noisy)[np.abs(away) > 14], noisy[np.abs(away) > 14])
    np.testing.assert_array_equal(cs.sharpen(noise), noise)


@pytest.mark.parametrize("spacing", [(1, 1), (2.5, 1, 1)])
def test_solid_bodies_gain_on_every_device(device, spacing):
    shape, rng = (20, 56, 56) if len(spacing) == 3 else (128, 128), np.random.default_rng(0)
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    truth = 100.0 * np.any(
        [np.linalg.norm(places - rng.random(len(shape)) * shape * spacing, axis=-1) < 13 for _ in range(6)], axis=0
    )
    image = ndimage.gaussian_filter(truth, 1.8 / np.array(spacing)) + rng.normal(0, 1, shape)
    sharper = cs.sharpen(image, spacing, device=device)
    assert gain(sharper, image, truth) > 0.3 and distance(sharper, cs.sharpen(image, spacing, device="cpu")) < 1e-3


def test_crowded_edges_do_not_drift():
    truth = 100.0 * (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), 3) > 0)
    image = ndimage.gaussian_filter(truth, 1.5)
    assert np.mean((cs.sharpen(image) > 50) != (image > 50)) < 0.01


@pytest.mark.parametrize("sigma", [1, 2.5])
def test_the_width_is_measured_from_the_edges(sigma):
    result = cs.deconvolve(edge((96, 96), (1, 3), (1, 1), sigma)[1], None, cs.Warp())
    assert result.recipe.record[0].method.width == pytest.approx(sigma, rel=0.05)


def test_warping_can_follow_any_method():
    stack, method = (cs.Stack(edge((64, 64), (1, 3), (1, 1), 3)[1], "YX"), cs.GRBF(sigma=1.5, regularization=0.01))
    result = cs.run(stack, cs.Recipe(method=method, sharpen=cs.Warp()))
    np.testing.assert_array_equal(result.image, cs.sharpen(cs.deconvolve(stack.data, None, method).image))
    assert "not for photometry" in " ".join(result.notes)
