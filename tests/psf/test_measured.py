import numpy as np
import pytest

import clearstack as cs
from clearstack.psf.geometry import fwhm, resized
from clearstack.psf.measured import prepare_psf
from clearstack.quality.simulate import SPACING, WIDEFIELD
from tests.support.images import distance, gaussian
from tests.support.shared import DATA, needs_shared


@pytest.mark.parametrize("noise", [0, 3])
def test_a_raw_bead_loses_its_offset_is_centred_and_says_so(noise):
    true = gaussian((2, 1.5, 1.5), (31, 40, 40))
    raw = np.roll(true, (3, -5, 4), (0, 1, 2)) * 4000 / true.max() + np.random.default_rng(0).normal(
        100, noise, true.shape
    )
    result = cs.deconvolve(np.ones((8, 16, 16)), raw.round().astype(np.uint16), cs.RLTV(iterations=1, tv=0))
    assert distance(resized(result.psf, true.shape), true) < 0.02
    assert all(word in " ".join(result.warnings) for word in ("offset", "centred", "normalised"))


@pytest.mark.parametrize(
    "psf",
    [
        gaussian((3, 3), (9, 9)),
        np.ones((9, 9)),
        np.hypot(*np.ogrid[-8:9, -8:9]) <= 5,
        gaussian((2, 2), (16, 16)),
        cs.make_psf(WIDEFIELD, SPACING),
        cs.make_psf(WIDEFIELD, SPACING, (9, 11, 11)),
        cs.make_psf(WIDEFIELD, SPACING[1:]),
        cs.make_psf(WIDEFIELD.replace(spherical=25), SPACING),
    ],
)
def test_a_clean_psf_is_only_normalised(psf):
    prepared, changes = prepare_psf(psf)
    np.testing.assert_allclose(prepared, psf / psf.sum(), rtol=1e-5)
    assert changes == []


def test_another_voxel_size_is_resampled_and_said_so():
    fine = cs.Stack(gaussian((4, 6, 6)), "ZYX", (0.1, 0.04, 0.04))
    result = cs.deconvolve(np.ones((8, 16, 16)), fine, cs.RLTV(iterations=1, tv=0), spacing=(0.2, 0.08, 0.08))
    assert fwhm(result.psf) == pytest.approx(2.355 * np.array([2, 3, 3]), rel=0.02)
    assert "resampled" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("psf", "words"),
    [(np.zeros((5, 5)), "empty"), (np.full((5, 5), np.nan), "NaN"), (np.zeros((0, 5)), "empty"), (np.ones(5), "2-D")],
)
def test_a_useless_psf_is_refused_with_its_cause(psf, words):
    with pytest.raises(cs.InputError, match=words):
        cs.deconvolve(np.ones((8, 8)), psf)


@needs_shared
@pytest.mark.parametrize("name", ["pycudadecon_psf.tif", "mpicbg_psf.tif"])
def test_real_psfs_come_out_centred(name):
    psf, changes = prepare_psf(cs.read(DATA / name).data)
    assert psf[tuple(side // 2 for side in psf.shape)] > 0.9 * psf.max() and "centred" in " ".join(changes)
