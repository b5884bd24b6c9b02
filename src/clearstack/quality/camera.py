"""A simulated camera, and the lamp in front of it."""

from dataclasses import dataclass

import numpy as np

from clearstack.model.arrays import Array


@dataclass(frozen=True)
class Camera:
    #: Counts for each photon, and without light.
    gain: float = 2.0
    offset: float = 100.0
    #: In photons.
    read_noise: float = 1.5
    #: The root mean square of the exposure's jitter, and the share of the light that is lost by the last plane.
    flicker: float = 0.0
    bleaching: float = 0.0
    #: How many pixels read too much in every plane: by a quarter of the brightest light, or up to all of it.
    hot_pixels: int = 0

    def record(self, photons: Array, seed: int = 0) -> Array:
        """The 16-bit counts of a stack that expects so many photons. The faults leave a seed's other draws alone."""
        shot, read, lamp, chip = np.random.default_rng(seed).spawn(4)
        exposure = np.geomspace(1, 1 - self.bleaching, len(photons)) * lamp.normal(1, self.flicker, len(photons))
        electrons = shot.poisson((photons.T * exposure.clip(0)).T) + read.normal(0, self.read_noise, photons.shape)
        rows, columns = (chip.integers(side, size=self.hot_pixels) for side in photons.shape[-2:])
        electrons[..., rows, columns] += chip.uniform(0.25, 1, self.hot_pixels) * photons.max()
        return np.asarray(np.rint(self.gain * electrons + self.offset).clip(0, 65535), np.uint16)
