"""What a device offers to the methods, which are written once for all devices."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len

from clearstack.model.arrays import Array, DeviceArray, Region, Shape


def fast_shape(shape: Sequence[int]) -> Shape:
    """The next shape whose sides transform fast, on the CPU and in cuFFT."""
    return tuple(int(next_fast_len(side, real=True)) for side in shape)


def as_planes(shape: Shape) -> tuple[int, int, int]:
    """Kernels treat a 2-D image as a stack of planes that are one row high."""
    return shape[0], math.prod(shape[1:-1]), shape[-1]


def padded_shape(image_shape: Shape, psf_shape: Shape) -> Shape:
    """The grid of an estimate: image + PSF - 1, and laterally up to a length that transforms fast."""
    first, *others = (size + reach - 1 for size, reach in zip(image_shape, psf_shape, strict=True))
    return (first, *fast_shape(others))


class Blur(ABC):
    """The non-circulant blur H from the estimate's grid to the image, and its adjoint.

    (H x)[i] = sum_j psf[j] x[window.start + i + psf_shape // 2 - j], so light from beyond the field of
    view is modelled and nothing wraps. Arrays are C-contiguous float32 on the device. The input is
    read in full before the output is written, so the two may share memory. One thread uses an instance.
    """

    def __init__(self, image_shape: Shape, psf_shape: Shape) -> None:
        self.image_shape = tuple(image_shape)
        self.grid = padded_shape(image_shape, psf_shape)
        #: The part of the grid that lies under the image.
        self.window: Region = tuple(
            slice((reach - 1) // 2, (reach - 1) // 2 + size) for size, reach in zip(image_shape, psf_shape, strict=True)
        )

    @abstractmethod
    def set_psf(self, psf: DeviceArray) -> None:
        """Take another PSF of the same shape, already on the device."""

    @abstractmethod
    def forward(self, estimate: DeviceArray, out: DeviceArray) -> None:
        """Blur an array of the grid's shape into one of the image's."""

    @abstractmethod
    def adjoint(self, image: DeviceArray, out: DeviceArray) -> None:
        """Back-project an array of the image's shape into one of the grid's."""


class Levels(NamedTuple):
    """How pixel values become the solver's counts: max(value - offset, 0) * scale.

    `background`, `ceiling` (the saturation level) and `guard` (added to divisors) are in counts.
    """

    offset: float
    scale: float
    background: float
    ceiling: float
    guard: float


class Sums(NamedTuple):
    """What the kernels of one iteration add up."""

    #: Sum of 2 (counts - reblurred)^2 / (counts + reblurred), close to the Poisson deviance.
    misfit: float
    #: Squared error of the held-out voxels.
    held_out: float
    #: Squared norms of the estimate's change and of the new estimate.
    change: float
    norm: float
    #: For vector extrapolation: this step's product with the last, and its squared norm.
    alignment: float
    step: float


#: No estimate falls below this many counts (the mean is about 1): zero could never grow again.
FLOOR = 1e-12
#: The total variation is rounded off below this gradient, relative to the voxel's value.
TV_ROUNDING = 0.01


class EdgeProfile(NamedTuple):
    """How an edge point acts on its surroundings. Lengths are in units of the finest voxel step."""

    #: The 1-D displacement, at even steps from the edge out to `reach`, where it is 0. On the device.
    displacement: DeviceArray
    reach: float
    #: The standard deviation of the weight along the edge, which ends at `TANGENT_REACH` times this.
    spread: float
    #: The voxel's size along each of the three axes.
    steps: tuple[float, ...]

    @property
    def box(self) -> Shape:
        """Half the size, in voxels, of the box that a point can act on."""
        radius = math.hypot(self.reach, TANGENT_REACH * self.spread)
        return tuple(math.ceil(radius / step) for step in self.steps)


TANGENT_REACH = 2.5
#: The search for the point that moved onto a voxel: its steps, and the share of the error that each removes.
WARP_STEPS, WARP_DAMPING = 24, 0.5


class Kernels(ABC):
    """The fused passes of a Richardson-Lucy iteration, for one grid. One thread uses an instance."""

    @abstractmethod
    def score(self, reblurred: DeviceArray, indices: DeviceArray, counts: DeviceArray, levels: Levels) -> None:
        """Sum the squared error of `counts` (float32) against `reblurred` + background at flat int64 `indices`."""

    @abstractmethod
    def residual(self, reblurred: DeviceArray, image: DeviceArray, levels: Levels) -> None:
        """Replace `reblurred` by counts / (reblurred + background) - 1, and sum the misfit.

        A NaN in `image` is masked and gives 0. A +inf is saturated: it says only that the
        counts are at least the ceiling.
        """

    @abstractmethod
    def update(
        self,
        point: DeviceArray,
        correction: DeviceArray,
        gain: DeviceArray,
        estimate: DeviceArray,
        last_step: DeviceArray | None,
        tv: float,
        weights: Sequence[float],
        momentum: float,
        overshoot: float,
    ) -> None:
        """Step from `point`, store the result in `estimate` and the next point in `correction`.

        new = point (1 + gain correction) / (1 - tv div(grad point / |grad point|)), with each axis's
        difference times its entry in `weights`. The next point leads the new estimate by
        momentum (new - estimate) + overshoot (new - point); a fall is taken in the reciprocal, so that
        the point stays positive. `last_step`, when given, is replaced by new - point.
        """

    @abstractmethod
    def read(self) -> Sums:
        """Fetch and clear the sums: the iteration's one read-back."""


class Device(ABC):
    """A place to compute. Work on it happens inside `session`, in one thread."""

    #: "cpu" or "cuda".
    name: str
    #: What the user is told, such as "CPU (8 threads, ducc0)".
    description: str
    #: numpy or cupy.
    xp: Any
    #: scipy.fft or cupyx.scipy.fft. Pass no `workers`; `session` sets them.
    fft: Any
    #: scipy.ndimage or cupyx.scipy.ndimage.
    ndimage: Any
    #: What a run allocates here, relative to the estimate of `Method.memory`.
    memory_factor = 1.0

    @contextmanager
    def session(self) -> Iterator[None]:
        """Hold the device for a run, and release its memory afterwards. Its failures become `DeviceError`."""
        yield

    @abstractmethod
    def upload(self, array: Array, dtype: DTypeLike = np.float32) -> DeviceArray:
        """A C-contiguous device array. It may share memory with `array`, so do not write to it."""

    @abstractmethod
    def download(self, array: DeviceArray) -> Array:
        """A C-contiguous copy on the host."""

    @abstractmethod
    def free_memory(self) -> int:
        """The bytes that a run could still allocate."""

    @abstractmethod
    def blur(self, image_shape: Shape, psf: Array) -> Blur:
        """The blur operator of a host PSF that has as many axes as the image."""

    @abstractmethod
    def proximity(self, shape: Shape, voxels: DeviceArray, edges: DeviceArray, profile: EdgeProfile) -> DeviceArray:
        """The sums of equation 7 of Krylov et al., as float32 of shape (3, *shape), for a 3-D `shape`.

        `voxels` (n, 3) are the int64 places of the edge points, in C order. `edges` (n, 8) holds each one's
        offset from there, its unit normal, its strength |g| and the voxel's thickness along the normal. Over
        the points within reach, the three are the sums of G |g| (p - 1), of G |g| and of G. G is
        (1 - t^2 / (TANGENT_REACH spread)^2)^3 at a distance t along the edge: a Gaussian that ends.
        """

    @abstractmethod
    def warp(self, image: DeviceArray, displacement: DeviceArray) -> DeviceArray:
        """Resample a 3-D image whose voxels have moved by `displacement` (3, *shape), in voxels.

        Each output voxel finds the point that moved onto it, and interpolates the image there linearly.
        """

    @abstractmethod
    def kernels(self, grid: Shape) -> Kernels:
        """The fused kernels for estimates of this shape."""
