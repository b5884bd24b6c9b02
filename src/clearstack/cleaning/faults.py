"""What was found wrong with a volume, and how it is taken out."""

import math
import zlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from clearstack.cleaning.clipping import mark_saturated
from clearstack.model.arrays import Array, Region, Shape
from clearstack.quality.noise import Noise


@dataclass(frozen=True)
class Tally:
    """How much was found, over any number of volumes."""

    non_finite: int = 0
    saturated: int = 0
    ceiling: float = math.inf
    blank: int = 0
    hot_pixels: int = 0
    #: The root mean square of the exposure's jitter, and the share of the light that is lost by the last plane.
    flicker: float = 0.0
    bleaching: float = 0.0
    dark_planes: int = 0
    #: How far the darker pixels lie below an offset that was given, or found in another time point.
    below_offset: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.non_finite + other.non_finite,
            self.saturated + other.saturated,
            min(self.ceiling, other.ceiling),
            self.blank + other.blank,
            max(self.hot_pixels, other.hot_pixels),
            max(self.flicker, other.flicker),
            max(self.bleaching, other.bleaching, key=abs),
            self.dark_planes + other.dark_planes,
            max(self.below_offset, other.below_offset),
        )

    def values(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value and name != "ceiling"}

    def warnings(self) -> list[str]:
        end = "last" if self.bleaching > 0 else "first"
        texts = {
            "non_finite": f"{self.non_finite} NaN or infinite voxels were masked; their neighbours decide their "
            "values.",
            "saturated": f"{self.saturated} saturated voxels (at {self.ceiling:g}) were masked. Intensities there "
            "are estimates and must not be measured.",
            "blank": f"{self.blank} voxels in zero-filled regions were taken as not recorded, and stay zero.",
            "hot_pixels": f"{self.hot_pixels} hot pixel{'s were' if self.hot_pixels > 1 else ' was'} masked in every "
            "plane, and filled in from the neighbours.",
            "flicker": f"Flicker of {100 * self.flicker:.2g}% between the planes' exposures was corrected.",
            "bleaching": f"Bleaching of {abs(self.bleaching):.0%} towards the {end} plane was corrected, to the "
            "mean exposure.",
            "dark_planes": f"{self.dark_planes} plane{'s were' if self.dark_planes > 1 else ' was'} almost unexposed, "
            "and filled in from the neighbours.",
            "below_offset": f"Many pixels lie {self.below_offset:.3g} below the offset, and count as no light. "
            "If they hold any, give a lower camera offset.",
        }
        return [texts[name] for name in self.values()]


@dataclass(frozen=True)
class Blank:
    """The zero-filled pixels in some rows of one plane. They are packed, since a volume may not fit the memory."""

    plane: int
    row: int
    shape: Shape
    packed: bytes

    @classmethod
    def of(cls, plane: int, row: int, mask: Array) -> "Blank":
        return cls(plane, row, mask.shape, zlib.compress(np.packbits(mask).tobytes(), 1))

    def mask(self) -> Array:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.packed), np.uint8), count=math.prod(self.shape))
        return bits.reshape(self.shape).view(bool)


@dataclass(frozen=True, eq=False)
class Faults:
    """Places are those in the whole volume, where a 2-D image counts as one plane."""

    noise: Noise
    #: The pixel value without light.
    offset: float = 0.0
    ceiling: float = math.inf
    #: The row and the column of each hot pixel.
    hot: Array = field(default_factory=lambda: np.empty((0, 2), int))
    blanks: tuple[Blank, ...] = ()
    #: What each plane's light is divided by. NaN masks a plane.
    exposure: Array | None = None
    tally: Tally = Tally()
    #: The voxel at which the part in hand begins.
    origin: Shape = (0, 0, 0)

    def part(self, region: Region) -> "Faults":
        starts = (0, *(span.start for span in region))[-3:]
        return replace(self, origin=tuple(at + start for at, start in zip(self.origin, starts, strict=True)))

    def bleached(self, exposure: Array) -> "Faults":
        """With a slow change of the exposure as well."""
        first, last = float(exposure[0]), float(exposure[-1])
        tally = replace(self.tally, bleaching=(first - last) / max(first, last))
        return replace(self, exposure=exposure * (1 if self.exposure is None else self.exposure), tally=tally)

    def cleaned(self, pixels: Any) -> Array:
        """The image as `Problem.image` wants it: float32, NaN where masked and +inf where saturated."""
        with np.errstate(over="ignore"):
            image = np.ascontiguousarray(pixels, np.float32)
        sound = image.min() > -math.inf and image.max() < self.ceiling
        if sound and not (len(self.hot) or self.blanks) and self.exposure is None:
            return image
        if (isinstance(pixels, np.ndarray) and np.may_share_memory(image, pixels)) or not image.flags.writeable:
            image = image.copy()
        planes = image.reshape(-1, *image.shape[-2:])
        if not sound:
            image[np.isinf(image)] = np.nan
        places = self.hot - self.origin[1:]
        planes[:, *places[((places >= 0) & (places < planes.shape[1:])).all(axis=1)].T] = np.nan
        self.fill_blanks(image, np.nan)
        if not sound:
            mark_saturated(image, self.ceiling)
        if self.exposure is not None:
            planes -= np.float32(self.offset)
            planes /= self.exposure[self.origin[0] : self.origin[0] + len(planes), None, None].astype(np.float32)
            planes += np.float32(self.offset)
        return image

    def fill_blanks(self, image: Array, value: float) -> None:
        planes = image.reshape(-1, *image.shape[-2:])
        first, top, left = self.origin
        for blank in self.blanks:
            start, stop = max(blank.row, top), min(blank.row + blank.shape[0], top + planes.shape[1])
            if 0 <= blank.plane - first < len(planes) and start < stop:
                mask = blank.mask()[start - blank.row : stop - blank.row, left : left + planes.shape[2]]
                planes[blank.plane - first, start - top : stop - top][mask] = value
