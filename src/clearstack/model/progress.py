"""What a run reports while it works."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from clearstack.model.arrays import Array, Region


class Record(NamedTuple):
    """One row of a run's history. A figure that the method does not have is None."""

    iteration: int
    seconds: float
    fit: float | None
    held_out: float | None
    change: float | None


@dataclass(frozen=True)
class Update:
    """Progress. `image` and `psf` fetch host copies, and work only during the callback."""

    phase: str
    iteration: int
    total: int
    record: Record | None = None
    #: Takes an index into the estimate, so that only that part is copied from the device.
    image: Callable[..., Array] | None = None
    #: The part of the volume that `image` covers, when that is not all of it.
    region: Region | None = None
    psf: Callable[..., Array] | None = None
    #: Whether this is a trial of settings, not the final run.
    tuning: bool = False
    time: int = 0
    channel: int = 0
    #: Which of the channel's tiles and time points this is, from 0, and their number.
    part: int = 0
    parts: int = 1
    channels: int = 1

    @property
    def share(self) -> float:
        """Roughly how much of the whole run is done, from 0 to 1. Tuning counts for nothing: its length is unknown."""
        own = 0 if self.tuning else self.iteration / max(self.total, 1)
        return (self.channel + (self.part + own) / self.parts) / self.channels

    @property
    def caption(self) -> str:
        channel = f"Channel {self.channel + 1} of {self.channels}: " * (self.channels > 1)
        part = f", part {self.part + 1} of {self.parts}" * (self.parts > 1)
        count = (
            f": {self.iteration}" + f" of {self.total}" * (not self.tuning) if self.iteration and self.total > 1 else ""
        )
        return f"{channel}{self.phase}{count}{part}"


Listener: TypeAlias = Callable[[Update], object]
