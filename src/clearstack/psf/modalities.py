"""How each kind of microscope combines its excitation and its detection."""

import math

import numpy as np

from clearstack.model.arrays import Array
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.psf.focus import FWHM_PER_SIGMA, Focus


class Microscope:
    """The radial PSF of one channel. Raises if the optics are incomplete."""

    def __init__(self, optics: Optics) -> None:
        self.optics = optics = optics.completed()
        if optics.modality == "transmitted":
            raise InputError("Transmitted light has no fluorescence PSF. Choose another modality or channel.")
        assert optics.emission and optics.na
        self._detection = Focus(optics, optics.emission)
        self._excitation = Focus(optics, optics.excitation or optics.emission)
        #: The focus that sets the scale of the PSF.
        self.focus = self._excitation if optics.modality == "two-photon" else self._detection
        self._pinhole_radius = (optics.pinhole or 0) * 0.61 * optics.emission / 1000 / optics.na
        self._centre = self._brightest_depth()

    def profile(self, depths: Array, radii: Array) -> Array:
        """The PSF at `depths` from its brightest plane, and at `radii`, which are evenly spaced from 0."""
        optics, at = self.optics, depths + self._centre
        if optics.modality == "two-photon":
            return self._excitation.intensity(at, radii) ** 2
        if optics.modality == "confocal":
            passed = _spread(self._detection, at, radii, {self._pinhole_radius: 1.0})
            return self._excitation.intensity(at, radii) * passed
        detection = self._detection.intensity(at, radii)
        if optics.modality == "spinning-disk":
            return detection * self._disk_modulation(at, radii)
        if optics.modality == "light-sheet":
            assert optics.sheet_thickness
            return detection * np.exp(-0.5 * (depths[:, None] * FWHM_PER_SIGMA / optics.sheet_thickness) ** 2)
        return detection

    def _disk_modulation(self, depths: Array, radii: Array) -> Array:
        """The excitation, convolved with the autocorrelation of the pinhole pattern.

        The pattern turns, so beyond a pinhole's own hexagonal cell its neighbours act as an even glow.
        """
        assert self.optics.pinhole_spacing
        cell = max(0.525 * self.optics.pinhole_spacing, self._pinhole_radius)
        glow = (self._pinhole_radius / cell) ** 2
        # Two discs whose centres are t diameters apart share this much of their area.
        t = np.linspace(0, 1, 13)
        overlap = 2 / math.pi * (np.arccos(t) - t * np.sqrt(1 - t**2))
        discs = dict(zip((t[1:] + t[:-1]) * self._pinhole_radius, -np.diff(overlap), strict=True))
        discs[cell] = discs.get(cell, 0.0) - glow
        energy = np.ones((len(depths), 1))
        if self.optics.model == "gaussian":
            energy = np.exp(-0.5 * (depths[:, None] * FWHM_PER_SIGMA / self._excitation.axial_width) ** 2)
        return np.maximum(_spread(self._excitation, depths, radii, discs) + glow * energy, 0)

    def _brightest_depth(self) -> float:
        low, high = self.focus.focal_range()
        if low == high == 0:
            return 0.0
        foci = [self.focus]
        if self.optics.modality in ("confocal", "spinning-disk"):
            foci.append(self._excitation)
        low, high = low - self.focus.axial_width, high + self.focus.axial_width
        for _ in range(2):
            depths = np.linspace(low, high, int(np.clip(8 * (high - low) / self.focus.axial_width, 101, 1001)))
            on_axis = np.prod([focus.intensity(depths, np.zeros(1))[:, 0] for focus in foci], axis=0)
            best, step = depths[on_axis.argmax()], depths[1] - depths[0]
            low, high = best - step, best + step
        return float(best)


def _spread(focus: Focus, depths: Array, radii: Array, discs: dict[float, float]) -> Array:
    """A focus convolved with a weighted sum of discs, {radius: weight}, at `radii`."""
    farthest = radii[-1] + max(discs)
    step = max(focus.lateral_width / 16, farthest / 3000)
    edges = np.arange(0, farthest + step, step)
    shared = sum(weight * _overlap(edges[:, None], radius, radii) for radius, weight in discs.items())
    return focus.intensity(depths, edges[1:] - step / 2) @ np.diff(shared, axis=0)


def _overlap(first: Array, second: float, apart: Array) -> Array:
    """The area that two discs of these radii share, with their centres that far apart."""
    apart = np.maximum(apart, 1e-9)
    area = 0.0
    for own, other in ((np.maximum(first, 1e-9), second), (second, first)):
        angle = np.arccos(np.clip((apart**2 + own**2 - other**2) / (2 * apart * own), -1, 1))
        area = area + own**2 * (angle - np.sin(2 * angle) / 2)
    return np.asarray(area)
