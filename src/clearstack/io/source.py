"""What a format's reader hands over, and how that becomes a `Stack`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from clearstack.io.metadata import channel_optics
from clearstack.model.arrays import LazyArray
from clearstack.model.errors import InputError
from clearstack.model.stack import AXES, Origin, Stack


@dataclass
class Source:
    """One scene as its file has it."""

    data: LazyArray
    #: A letter for each dimension, in the file's order: TCZYX, S for colour samples, anything else if unknown.
    axes: str
    #: Micrometres by axis letter. A placeholder is left out or None.
    steps: Mapping[str, float | None] = field(default_factory=dict)
    #: For each channel, the facts that `channel_optics` takes.
    channels: list[dict[str, Any]] = field(default_factory=list)
    interval: float | None = None
    scenes: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    recipe: str | None = None


def check_scene(scene: int, count: int) -> None:
    if not 0 <= scene < count:
        raise InputError(f"There is no scene {scene}: the file has {count}, numbered from 0.")


def guess_axes(axes: str) -> str:
    """Name the unknown dimensions: from the inside out, Z, then T, then C, as far as those are free."""
    free = [axis for axis in "ZTC" if axis not in axes]
    named = []
    for axis in reversed(axes):
        if axis not in AXES + "S":
            if not free:
                raise InputError(f"The image has more dimensions ({axes}) than {AXES}. Export one position of it.")
            axis = free.pop(0)
        named.append(axis)
    return "".join(reversed(named))


def arranged(data: LazyArray, axes: str) -> tuple[LazyArray, str]:
    """Put the dimensions in the order TCZYX. Colour samples become channels."""
    letters = set(axes)
    if len(axes) != len(data.shape) or len(letters) != len(axes) or not set("YX") <= letters <= set(AXES + "S"):
        raise InputError(
            f"The axes {axes!r} do not fit an image of shape {tuple(data.shape)}. Give one letter for each "
            f"dimension, from {AXES}, with Y and X among them."
        )
    order = [axis for axis in "TCSZYX" if axis in axes]
    if order != list(axes):
        data = data.transpose([axes.index(axis) for axis in order])
    if "S" in order and "C" in order:
        at = order.index("C")
        data = data.reshape((*data.shape[:at], -1, *data.shape[at + 2 :]))
        order.remove("S")
    return data, "".join(order).replace("S", "C")


def to_stack(source: Source, path: Path, scene: int, axes: str | None) -> Stack:
    """`axes` renames the dimensions that are longer than 1, in the file's order."""
    kept = [size > 1 or axis in "YX" for size, axis in zip(source.data.shape, source.axes, strict=True)]
    data = source.data if all(kept) else source.data[tuple(slice(None) if keep else 0 for keep in kept)]
    own = "".join(axis for axis, keep in zip(source.axes, kept, strict=True) if keep)
    if not set("YX") <= set(own):
        raise InputError(f"This is not an image: its axes are {own or 'empty'}, without both Y and X.")
    notes = list(source.notes)
    named = axes.upper() if axes else guess_axes(own)
    origins: dict[str, Origin] = {"axes": "user" if axes else "file" if named == own else "default"}
    if origins["axes"] == "default":
        notes.append(f"The file does not say what all its axes are. They were taken as {named}; change them if not.")
    data, ordered = arranged(data, named)
    count = data.shape[ordered.index("C")] if "C" in ordered else 1
    facts = source.channels
    if "S" in named and len(facts) != count:
        colours = ("red", "green", "blue", "alpha")
        facts = [{"name": colours[at] if count in (3, 4) else ""} for at in range(count)]
    elif len(facts) != count:
        facts = _shared(facts, count)
    optics = [channel_optics(channel, notes) for channel in facts]
    origins |= {f"{name}.{at}": "file" for at, known in enumerate(optics) for name in known.given()}
    steps = {axis: float(step) for axis, step in source.steps.items() if step and 0 < step < math.inf}
    spatial = [axis for axis in ordered if axis in "ZYX"]
    spacing = tuple(steps[axis] for axis in spatial) if set(spatial) <= set(steps) else None
    pixel_size = (steps["Y"], steps["X"]) if {"Y", "X"} <= set(steps) else None
    if pixel_size:
        origins["spacing"] = "file"
    return Stack(
        data,
        ordered,
        spacing,
        tuple(optics),
        tuple(str(channel.get("name") or "") for channel in facts),
        pixel_size,
        interval=source.interval if "T" in ordered and source.interval else None,
        origins=origins,
        notes=tuple(dict.fromkeys(notes)),
        path=path,
        scene=scene,
        scenes=source.scenes,
        recipe=source.recipe,
        file_axes=named,
    )


def _shared(channels: list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """Where the metadata describes other channels than the pixels have, keep what they all agree on."""
    first = channels[0] if channels else {}
    common = {key: value for key, value in first.items() if all(other.get(key) == value for other in channels)}
    return [common] * count
