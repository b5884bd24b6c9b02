import numpy as np
from scipy import ndimage

from clearstack.quality.residual import unexplained
from tests.support.images import gaussian, observed


def test_a_stacks_residual_shows_a_wrong_psf_but_not_the_haze():
    psf, inner = gaussian((1, 1.5, 1.5)), np.s_[4:-4, 8:-8, 8:-8]
    sharp, truth = observed((16, 48, 48), psf, noisy=False)
    raw = 0.4 * sharp + 0.6 * ndimage.gaussian_filter(sharp, (8, 15, 15)) + 100
    right, wrong = (unexplained(raw, truth, each, 0)[inner].std() for each in (psf, gaussian((1, 0.7, 0.7))))
    assert right < 0.02 * raw.std() and wrong > 10 * right
