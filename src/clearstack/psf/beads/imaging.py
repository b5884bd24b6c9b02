"""The image of a bead through a pupil, and its least-squares fit to a measured one."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from clearstack.model.arrays import Array, Shape, Spacing
from clearstack.model.optics import ZERNIKE_TERMS, Optics
from clearstack.psf.background import robust_std
from clearstack.psf.beads.averaging import ball_transform
from clearstack.psf.geometry import centre_of
from clearstack.psf.modalities import Microscope
from clearstack.psf.pupil import Window
from clearstack.psf.zernike import balanced_focus, spherical_rms

#: What a fit can vary. Aberrations are in radians RMS, and are added to the nominal ones. "aperture" is the NA's
#: relative change, "z", "y" and "x" the bead's place in the PSF's widths, "blur" the variance of a further
#: Gaussian in squared lateral widths, and "fading" the fall of the bead's logarithm over the planes.
TERMS = (*ZERNIKE_TERMS, "secondary_spherical", "spherical")
PLACEMENT = ("z", "y", "x", "blur", "fading")
NAMES = (*TERMS, "aperture", *PLACEMENT)
_LIMITS = dict.fromkeys(TERMS, (-4.0, 4.0)) | {
    "aperture": (-0.4, 0.1),
    "z": (-4.0, 4.0),
    "y": (-6.0, 6.0),
    "x": (-6.0, 6.0),
    "blur": (-0.02, 1.0),
    "fading": (-1.0, 2.0),
}
# The step of the finite differences. The planes are float32, and every parameter is of the order of 1.
_STEP = 2e-3


class BeadModel:
    """A measured bead, and what parameters in the order of `NAMES` predict for it.

    The bead's brightness, and a sloping background in each plane, are solved for in every prediction.
    """

    def __init__(
        self, optics: Optics, bead: Array, counts: Array, noise: float, spacing: Spacing, diameter: float, slab: float
    ) -> None:
        """`counts` is the number of measurements behind each voxel, and `slab` the depth that a plane averages."""
        self._optics, self.bead, self._spacing = optics, bead, spacing
        self._diameter, self._slab = diameter, slab
        self._focus = Microscope(optics).focus
        self._per_radian = 1 / (spherical_rms(optics.replace(spherical=1)) - spherical_rms(optics.replace(spherical=0)))
        # Room for the cone, so that it does not wrap into the bead's box.
        self._grid = tuple(
            fft.next_fast_len(max(side, side // 2 + math.ceil(24 * self._focus.lateral_width / pitch)), real=True)
            for side, pitch in zip(bead.shape[1:], spacing[1:], strict=True)
        )
        self._frequencies = (
            fft.fftfreq(self._grid[0], spacing[1])[:, None].astype(np.float32),
            fft.rfftfreq(self._grid[1], spacing[2]).astype(np.float32),
        )
        self._ball = ball_transform(np.hypot(*self._frequencies).astype(float), diameter).astype(np.float32)
        self.valid, self._counts = counts > 0, counts
        # Shot noise grows with the root of the light. The floor stands for the camera's noise and, in a bright
        # bead, for all that the model lacks.
        smooth = ndimage.gaussian_filter(bead, (0, 1, 1))
        smooth -= np.median(smooth, axis=(1, 2), keepdims=True)
        floor = max(0.02 * smooth.max(), 10 * noise / math.sqrt(counts.max()))
        self._weights = np.sqrt(counts / counts.max() / (smooth.clip(0) + floor) / smooth.max())
        y, x = np.indices(bead.shape[1:]) / max(bead.shape[1:]) - 0.5
        self._slopes = np.array([np.ones_like(y), y, x]).reshape(3, -1)
        weighted = self._slopes * self._weights.reshape(len(bead), 1, -1)
        self._to_slopes = np.linalg.pinv(weighted @ weighted.mT, rcond=1e-9) @ weighted
        self._planes = lru_cache(maxsize=2)(self._diffracted)
        self._measured = self._flattened(bead)

    def optics(self, values: Array) -> Optics:
        """The optics that the parameters stand for."""
        nominal, named = self._optics, dict(zip(NAMES, values.tolist(), strict=False))
        assert nominal.na and nominal.immersion_index
        return nominal.replace(
            **{name: float(np.clip(getattr(nominal, name) + named[name], -10, 10)) for name in TERMS[:-1]},
            spherical=float(np.clip(nominal.spherical + named["spherical"] * self._per_radian, -200, 200)),
            na=float(np.clip(nominal.na * (1 + named["aperture"]), 0.01, min(nominal.immersion_index, 1.7))),
        )

    def fit(self, start: Array, names: Sequence[str], planes: Array, rounds: int = 30) -> tuple[Array, Array]:
        """The parameters with `names` fitted to those planes, and the standard errors of all."""
        from scipy import optimize

        free = [NAMES.index(name) for name in names]

        def whole(varied: Array) -> Array:
            values = start.copy()
            values[free] = varied
            return values

        def residual(varied: Array) -> Array:
            return self.residual(whole(varied), planes)[planes].ravel()

        def jacobian(varied: Array) -> Array:
            # The last parameters change no diffraction, so they go first, while its planes are still at hand.
            here = residual(varied)
            columns = [residual(varied + _STEP * unit) - here for unit in np.eye(len(free))[::-1]]
            return np.array(columns[::-1]).T / _STEP

        low, high = np.array([_LIMITS[name] for name in names]).T
        # The solver's first step is as long as its start, so that is moved away from 0.
        found = optimize.least_squares(
            lambda moved: residual(moved - 0.2 + start[free]),
            np.full(len(free), 0.2),
            lambda moved: jacobian(moved - 0.2 + start[free]),
            (low + 0.2 - start[free] - 1e-9, high + 0.2 - start[free] + 1e-9),
            ftol=3e-3,
            xtol=3e-3,
            max_nfev=rounds,
        )
        errors = np.zeros(len(NAMES))
        variance = 2 * found.cost / self.valid[planes].sum()
        errors[free] = np.sqrt(np.diag(np.linalg.pinv(found.jac.T @ found.jac)) * variance)
        return whole(found.x - 0.2 + start[free]), errors

    def residual(self, values: Array, planes: Array) -> Array:
        """The weighted misfit in all planes, with the brightness that suits `planes`."""
        shape = self._flattened(self._image(values))
        return (self._measured - self._brightness(shape, planes) * shape) * self._weights

    def compared(self, values: Array, planes: Array) -> tuple[Array, Array]:
        """The bead without its background, and the prediction with the brightness that suits `planes`."""
        image = self._image(values)
        image *= self._brightness(self._flattened(image), planes)
        return (image + self._flattened(self.bead - image)) * self.valid, image

    def error(self, values: Array, taught: Array, planes: Array) -> float:
        """The weighted RMS error over the RMS light in `planes`, where there is light. Neither counts the noise."""
        measured, fitted = self.compared(values, taught)
        # No PSF holds a checkerboard, so that part of the misfit is each voxel's noise, shot noise included.
        # Aligning the beads weakens it, by as much as most voxels show.
        scatter = np.sqrt(np.maximum(self._counts, 1))
        checkers = ndimage.convolve(measured - fitted, np.outer([1, -2, 1], [1, -2, 1])[None] / 6)
        typical, finest = (robust_std((each * scatter)[self.valid]) for each in (measured - fitted, checkers))
        noise = (checkers * min(typical / max(finest, 1e-30), 3)) ** 2
        light = np.maximum(ndimage.gaussian_filter(measured, (0, 1, 1)), fitted)
        lit = ndimage.minimum_filter(self.valid, (1, 3, 3)) & (
            light > np.maximum(typical / scatter, 1e-3 * light.max())
        )
        weights = (self._weights**2 * lit)[planes]
        missed, seen = (np.vdot(weights, (each**2 - noise)[planes]) for each in (measured - fitted, measured))
        return math.sqrt(max(missed, 0) / seen) if seen > 0 else 1.0

    def _brightness(self, shape: Array, planes: Array) -> float:
        weighted = (shape * self._weights**2)[planes]
        return float(np.vdot(weighted, self._measured[planes]) / max(np.vdot(weighted, shape[planes]), 1e-300))

    def _flattened(self, planes: Array) -> Array:
        fits = self._to_slopes @ (planes * self._weights).reshape(len(planes), -1, 1)
        return planes - (fits[..., 0] @ self._slopes).reshape(planes.shape)

    def _diffracted(self, values: tuple[float, ...]) -> Array:
        optics, shape = self.optics(np.array(values)), self.bead.shape
        window = Window(optics, _window_size(optics))
        origin = optics.z_sign * (balanced_focus(window.microscope.focus) - window.microscope.centre)
        depths = (np.arange(shape[0]) - shape[0] // 2) * self._spacing[0] - values[-1] * self._focus.axial_width
        return window.transfer(depths + origin, self._grid, self._spacing[1:], haze=False)

    def _image(self, values: Array) -> Array:
        *pupil, y, x, blur, fading = values.tolist()
        width, (rows, columns) = self._focus.lateral_width, self._frequencies
        variance = blur * width**2
        # A variance a little below 0 lets a fit settle at 0 from both sides.
        exponent = np.minimum(-2 * math.pi**2 * variance * (rows**2 + columns**2), 2)
        moved = self._ball * np.exp(exponent - 2j * math.pi * width * (y * rows + x * columns))
        image = _centred(fft.irfft2(self._planes(tuple(pupil)) * moved, self._grid), self.bead.shape)
        axial = ((self._diameter**2 / 20 or variance) + self._slab**2 / 12) / self._spacing[0] ** 2
        passes = max(math.ceil(2 * axial), 1)
        for _ in range(passes):
            side = axial / (2 * passes)
            image = ndimage.convolve1d(image, [side, 1 - 2 * side, side], axis=0, mode="nearest")
        return image * np.exp(-fading * np.linspace(-0.5, 0.5, len(image)))[:, None, None]


def _window_size(optics: Optics) -> int:
    """A fit looks only near the focus, so 30 lateral widths to either side do, or fewer with no cone."""
    return {"spinning-disk": 240, "sted": 384}.get(optics.modality or "", 120)


def _centred(periodic: Array, shape: Shape) -> Array:
    rows, columns = (np.arange(side) - middle for side, middle in zip(shape[1:], centre_of(shape[1:]), strict=True))
    return periodic[:, rows[:, None], columns].astype(np.float64)
