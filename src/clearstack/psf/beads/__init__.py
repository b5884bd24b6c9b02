"""What an image of sub-resolution beads tells: the PSF as measured, and the pupil behind it."""

from clearstack.psf.beads.averaging import Beads, BeadSettings, measure_beads, psf_from_beads
from clearstack.psf.beads.retrieval import PupilFit, fit_pupil

__all__ = ["BeadSettings", "Beads", "PupilFit", "fit_pupil", "measure_beads", "psf_from_beads"]
