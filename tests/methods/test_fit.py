import pytest

import clearstack as cs
from tests.support.images import gain, observed

NOMINAL, SPACING = (
    cs.Optics(na=0.9, emission=520, immersion_index=1.0, modality="confocal", pinhole=2),
    (0.3, 0.13, 0.13),
)


def stack(optics):
    return observed((20, 48, 48), cs.make_psf(optics, SPACING, (25, 21, 21)), 3000)


@pytest.mark.parametrize("spherical", [-9, 9])
def test_spherical_aberration_of_either_sign_is_found(spherical):
    image, truth = stack(NOMINAL.replace(spherical=spherical))
    fit = cs.fit_psf(image, NOMINAL, SPACING)
    assert fit.refined and fit.optics.spherical == pytest.approx(spherical, abs=4)
    fitted, nominal = (cs.deconvolve(image, psf, spacing=SPACING).image for psf in (fit.psf, NOMINAL))
    assert gain(fitted, nominal, truth) > 0.5


def test_the_nominal_psf_stays_when_nothing_is_clearly_better():
    fit = cs.fit_psf(stack(NOMINAL)[0], NOMINAL, SPACING)
    assert not fit.refined and "nominal PSF was kept" in fit.findings.notes[0]


def test_an_underfilled_aperture_is_found():
    lens, spacing = cs.Optics(na=1.3, emission=520, immersion_index=1.515), (0.28, 0.1, 0.1)
    image = observed((20, 40, 40), cs.make_psf(lens.replace(na=1.05), spacing), 20000)[0]
    assert cs.fit_psf(image, lens, spacing).optics.na == pytest.approx(1.05, abs=0.1)


def test_the_fit_runs_on_every_device(device):
    image = observed((64, 64), cs.make_psf(NOMINAL, SPACING[1:]))[0]
    assert cs.fit_psf(image, NOMINAL, SPACING, device).optics == NOMINAL.completed()


def test_a_recipe_refines_and_can_fix_what_it_found():
    image = cs.Stack(stack(NOMINAL.replace(spherical=9))[0], "ZYX", SPACING, (NOMINAL,))
    result = cs.run(image, cs.Recipe(method=cs.RLTV(iterations=5, tv=0), refine_psf=True))
    fixed = result.recipe.fixed()
    assert fixed.optics.spherical > 5 and not fixed.refine_psf
    assert (cs.run(image, fixed).image == result.image).all()
