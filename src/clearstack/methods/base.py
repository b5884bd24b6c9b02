"""What a method is: frozen settings that turn a problem into a stream of steps."""

import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from clearstack.compute.device import Device, padded_shape
from clearstack.model.arrays import Array, DeviceArray, Region, Shape, Spacing
from clearstack.model.settings import Settings


@dataclass(frozen=True)
class Curve:
    """A diagnostic that a method wants plotted, such as a score against a candidate value."""

    x_label: str
    y_label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    log_x: bool = False
    log_y: bool = False


@dataclass
class Findings:
    """What a run has to tell besides its image, in plain words."""

    #: Reasons to doubt the result.
    warnings: list[str] = field(default_factory=list)
    #: What was chosen or done, and how far to trust it.
    notes: list[str] = field(default_factory=list)
    #: Why the run stopped where it did.
    stopped: str = ""
    #: Figures by name, such as a confidence.
    values: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    #: The held-out score at each iteration of the trial that chose the settings.
    held_out: list[float] = field(default_factory=list)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def absorb(self, later: "Findings") -> None:
        """Add what a later stage found."""
        for text in later.warnings:
            self.warn(text)
        self.notes += [text for text in later.notes if text not in self.notes]
        self.stopped, self.held_out = later.stopped or self.stopped, later.held_out or self.held_out
        self.values |= later.values
        self.curves |= later.curves


@dataclass(frozen=True)
class Problem:
    """One 2-D or 3-D image to restore."""

    #: Host float32, C-contiguous, never written to. NaN marks a masked voxel and +inf a saturated one.
    image: Array
    #: Host float32 of unit sum with the image's number of axes, or None.
    psf: Array | None
    spacing: Spacing | None
    device: Device
    #: The pixel value at which the detector saturates.
    ceiling: float = math.inf
    findings: Findings = field(default_factory=Findings)
    #: What `tune` worked out that is no setting, such as a PSF, for `steps` to go on from.
    learned: dict[str, Any] = field(default_factory=dict)

    @property
    def known_psf(self) -> Array:
        """The PSF of a method that requires one, which the driver has checked."""
        assert self.psf is not None
        return self.psf

    @property
    def axis_weights(self) -> tuple[float, ...]:
        """What turns a difference along each axis into one over the finest voxel step."""
        spacing = self.spacing or (1.0,) * self.image.ndim
        return tuple(min(spacing) / step for step in spacing)

    def part(self, region: Region) -> "Problem":
        """The same problem for a part of the image, with the same findings."""
        return replace(self, image=np.ascontiguousarray(self.image[region]))

    def filled(self) -> Array:
        """The image for a method that cannot mask: a masked voxel takes its nearest neighbour's value."""
        if np.isfinite(self.image).all():
            return self.image
        image = np.minimum(self.image, np.float32(self.ceiling))
        masked = ~np.isfinite(image)
        if not masked.any():
            return image
        from scipy.ndimage import distance_transform_edt

        return image[tuple(distance_transform_edt(masked, return_distances=False, return_indices=True))]


@dataclass(frozen=True)
class Step:
    """The state after one unit of work. Its arrays are valid only until the next step is asked for.

    The last step of `Method.steps`, and no other, has `iteration == total`. It carries the result.
    """

    iteration: int
    #: The iterations that this phase expects at most.
    total: int
    #: What the user is told is going on.
    phase: str = "Deconvolving"
    #: Makes the estimate, in the input's units, on the device. The result may be a view.
    estimate: Callable[[], DeviceArray] | None = None
    #: The part of the image that `estimate` covers, when that is not all of it.
    region: Region | None = None
    #: Makes the current PSF of a blind method, on the device.
    psf: Callable[[], DeviceArray] | None = None
    fit: float | None = None
    held_out: float | None = None
    change: float | None = None


class Method(Settings):
    """A restoration method. A setting of None is chosen from the data by `tune`."""

    #: Its name in recipes and on the command line.
    name: ClassVar[str]
    #: Its name in the dock.
    title: ClassVar[str]
    psf_use: ClassVar[Literal["required", "optional", "none"]] = "required"
    #: Whether it estimates the PSF, which its steps then carry.
    blind: ClassVar[bool] = False
    #: The size of the crop that it is tuned on when the image is too large to take whole.
    tuning_voxels: ClassVar[int] = 2_000_000
    #: Named sets of settings that the dock and the command line offer.
    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    #: A noun phrase and its sources, for the methods paragraph of a report.
    summary: ClassVar[str]
    references: ClassVar[tuple[str, ...]] = ()

    def tune(self, problem: Problem) -> Generator[Step, None, Self]:
        """Return these settings with every open choice made, so that they repeat the result exactly."""
        yield from ()
        return self

    @abstractmethod
    def steps(self, problem: Problem) -> Iterator[Step]:
        """Restore the image with settings that `tune` returned."""

    def describe(self) -> str:
        """The title and the settings that differ from their defaults, on one line."""
        changed = self.model_dump(exclude_defaults=True)
        shown = (
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}" for name, value in changed.items()
        )
        return f"{self.title} {', '.join(shown)}".strip()

    def draft(self) -> Self | None:
        """Quick settings that need no tuning, to show while the real ones are chosen; None if there are none."""
        return None

    def until(self, iteration: int) -> Self:
        """The settings that repeat a run which was stopped after that iteration."""
        return self

    def output_shape(self, shape: Shape) -> Shape:
        """The shape of the result, which covers the same field of view."""
        return shape

    def reach(self, psf_shape: Shape) -> Shape:
        """How many voxels of context a part of an image needs along each axis (PSF shape 1 if none)."""
        return tuple(size // 2 for size in psf_shape)

    def memory(self, shape: Shape, psf_shape: Shape) -> int:
        """The bytes that a run allocates at its peak (PSF shape 1 if none)."""
        return 32 * math.prod(padded_shape(shape, psf_shape))
