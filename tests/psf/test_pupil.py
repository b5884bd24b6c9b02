import numpy as np
import pytest
from scipy import fft

import clearstack as cs
from clearstack.model.optics import ZERNIKE_TERMS
from clearstack.psf.modalities import Microscope
from clearstack.psf.pupil import pixel_planes, transfer_planes
from tests.support.images import distance
from tests.support.optics import point_on_pixels

LENS = cs.Optics(na=1.3, emission=520, immersion_index=1.515, modality="widefield")
SPACING = (0.18, 0.08, 0.07)
TERMS = dict(zip(ZERNIKE_TERMS, (0.6, -0.3, 0.5, 0.2, -0.25, 0.35), strict=True))


def test_zernike_terms_match_an_independent_sum_over_the_pupil():
    expected = point_on_pixels(LENS, (11, 32, 35), SPACING, (5, 16, 17), TERMS)
    assert distance(cs.make_psf(LENS.replace(**TERMS), SPACING, expected.shape), expected / expected.sum()) < 0.01


@pytest.mark.filterwarnings("ignore::clearstack.psf.models.SamplingWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"spherical": 8, "z_direction": "towards"},
        {"model": "vectorial", "na": 1.45, "sample_index": 1.33, "start_depth": 3},
        {"modality": "confocal", "spherical": 4},
        {"modality": "spinning-disk"},
        {"modality": "two-photon"},
        {"modality": "light-sheet"},
        {"modality": "sted", "depletion_3d": 0.4, "depletion_saturation": 8},
    ],
)
def test_a_vanishing_term_gives_the_radial_model(changes):
    radial, whole = (cs.make_psf(LENS.replace(**changes, coma_x=coma), SPACING, (7, 24, 25)) for coma in (0, 1e-6))
    # The vectorial pupil has a cusp at the critical angle, which a square grid samples less well.
    assert distance(whole, radial) < (0.03 if "model" in changes else 0.012)


def test_planes_have_the_scale_of_the_radial_profile():
    optics, depths, radii = LENS.replace(modality="confocal"), np.array([0, 0.5]), np.arange(0, 6, 0.005)
    expected = Microscope(optics).profile(depths, radii) @ (2 * np.pi * radii * radii[1])
    np.testing.assert_allclose(transfer_planes(optics, depths, (8, 9), (0.1, 0.1))[:, 0, 0], expected, rtol=0.01)


@pytest.mark.parametrize(("depth", "error"), [(0.0, 0.003), (-3.0, 0.003), (15.0, 0.012), (-40.0, 0.012)])
def test_a_cone_wider_than_the_grid_has_the_pupils_autocorrelation(depth, error):
    """The overlap integral of two pupils, at the first frequencies along X of a grid 12 µm wide."""
    v, u = np.meshgrid(*[np.linspace(-1, 1, 700)] * 2, indexing="ij", sparse=True)

    def pupil(u):
        r2 = u**2 + v**2
        phase = depth * 2 * np.pi / 0.52 * np.sqrt(1.515**2 - 1.3**2 * r2.clip(0, 1))
        return (r2 < 1) * np.exp(1j * (phase + 2 * 6**0.5 * (u**2 - v**2) + 8**0.5 * (3 * r2 - 2) * u))

    whole = pupil(u)
    expected = [
        np.vdot(pupil(u - at / 12 * 0.52 / 1.3), whole) / np.vdot(whole, whole) * np.sinc(at / 120) for at in range(4)
    ]
    planes = transfer_planes(LENS.replace(astigmatism=2, coma_x=1), np.array([depth]), (45, 120), (0.1, 0.1))
    assert planes.dtype == np.complex64 and planes.shape == (1, 45, 61)
    np.testing.assert_allclose(planes[0, 0, :4], expected, atol=error)


def test_coarse_pixels_hold_the_sum_of_fine_ones():
    optics, depths = LENS.replace(**TERMS), np.array([0.0, 0.7])
    fine = fft.irfft2(transfer_planes(optics, depths, (60, 75), (0.1, 0.08)), (60, 75))
    binned = np.roll(fine, (1, 2), (1, 2)).reshape(2, 20, 3, 15, 5).sum(axis=(2, 4))
    np.testing.assert_allclose(transfer_planes(optics, depths, (20, 15), (0.3, 0.4)), fft.rfft2(binned), atol=1e-4)


def test_a_small_array_is_a_crop_of_a_large_one():
    small, large = (pixel_planes(LENS.replace(**TERMS), np.array([4.0]), (n, n), (0.1, 0.1)) for n in (21, 301))
    assert distance(small, large[:, 140:161, 140:161]) < 1e-3
