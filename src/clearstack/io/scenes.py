"""From the planes that an acquisition left, each with its indices, to scenes of whole time points."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from clearstack.io.source import check_scene
from clearstack.model.arrays import Array
from clearstack.model.errors import InputError

#: Whatever reads a plane, by its position and its T, C and Z index. None is a plane that should be there and is not.
Planes = Mapping[Any, Any]
_Local = dict[tuple[int, int, int], Any]


@dataclass(frozen=True)
class Scene:
    """Those channels of one position that were taken at the same depths and times."""

    position: Any
    name: str
    #: The indices of the whole time points, the channels and the depths.
    times: list[int]
    channels: list[int]
    depths: list[int]
    planes: _Local
    #: How many time points are listed, whole or not.
    listed: int
    notes: tuple[str, ...] = ()
    #: Why it cannot be read.
    fault: str = ""

    @property
    def stride(self) -> int:
        """How many of the acquisition's intervals lie between two time points."""
        return self.times[1] - self.times[0] if len(self.times) > 1 else 1

    @property
    def begun(self) -> int:
        """How many time points have any plane."""
        return len({time for (time, _, _), item in self.planes.items() if item is not None})

    def grid(self) -> Array:
        """The planes as a TCZ array of objects."""
        indices = product(self.times, self.channels, self.depths)
        items = np.fromiter((self.planes[index] for index in indices), object)
        return items.reshape(len(self.times), len(self.channels), len(self.depths))


def stop_note(whole: int, planned: int) -> str:
    return (
        f"The acquisition was stopped, or its last files are missing: {whole} of {planned} time points "
        f"{'is' if whole == 1 else 'are'} whole. The rest is left out."
    )


def scenes_of(
    planes: Planes, name: Callable[[Any], str] = str, planned: Mapping[str, int] | None = None, together: bool = False
) -> list[Scene]:
    """The scenes in the order of their positions. Indices may start anywhere, and positions may differ in size.

    Parameters
    ----------
    planned
        The lengths of T, C and Z that the header announces, as far as it does.
    together
        Whether each time point visits every position, so that it is whole only when the last one is.
    """
    by_position: dict[Hashable, _Local] = defaultdict(dict)
    for (position, time, channel, depth), item in planes.items():
        by_position[position][time, channel, depth] = item
    taken = sorted(key for key, local in by_position.items() if any(item is not None for item in local.values()))  # type: ignore[type-var]
    if not taken:
        raise InputError("It holds no planes: the acquisition never began, or its files are missing.")
    scenes = [scene for key in taken for scene in _parts(key, name(key), by_position[key], planned or {})]
    lost = [name(key) for key in by_position.keys() - set(taken)]
    while not scenes[-1].times and scenes[-1].begun == 1 and any(scene.times for scene in scenes):
        lost.append(scenes.pop().name)
    ends = [scene.times[-1] for scene in scenes if scene.times and scene.stride == 1]
    last = min(ends) if together and ends and max(ends) - min(ends) == 1 else None
    return [_finished(scene, last, (planned or {}).get("T", 0), sorted(lost)) for scene in scenes]


def pick(scenes: Sequence[Scene], scene: int) -> Scene:
    check_scene(scene, len(scenes))
    if scenes[scene].fault:
        raise InputError(scenes[scene].fault)
    return scenes[scene]


def _parts(position: Any, name: str, local: _Local, planned: Mapping[str, int]) -> list[Scene]:
    """A channel that was taken in one plane of a stack, or at every few time points, is a scene of its own."""
    times: dict[int, set[int]] = defaultdict(set)
    depths: dict[int, set[int]] = defaultdict(set)
    for time, channel, depth in local:
        times[channel].add(time)
        depths[channel].add(depth)
    deepest, longest = max(map(len, depths.values())), max(map(len, times.values()))
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for channel in sorted(times):
        flat = len(depths[channel]) == 1 and (deepest > 2 or len(times[channel]) > 1) and deepest > 1
        once = len(times[channel]) == 1 and longest > 2
        stride = _stride(sorted(times[channel])) if len(times[channel]) > 2 else 1
        groups[min(depths[channel]) if flat else None, once, stride or 1].append(channel)
    short = longest == 1 and (len(times) < planned.get("C", 0) or deepest < planned.get("Z", 0))
    parts = []
    for channels in sorted(groups.values(), key=lambda channels: -len(depths[channels[0]]) * len(times[channels[0]])):
        own = local if len(groups) == 1 else {index: item for index, item in local.items() if index[1] in channels}
        part = _checked(position, name, own, short)
        if len(groups) > 1:
            listed = f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))}"
            note = "Channels that were taken at different depths or times are scenes of their own."
            part = replace(part, name=f"{name} {listed}".strip(), notes=(note,))
        parts.append(part)
    return parts


def _stride(indices: list[int]) -> int | None:
    """The distance between sorted indices, if it is even."""
    steps = {after - before for before, after in pairwise(indices)} or {1}
    return steps.pop() if len(steps) == 1 else None


def _checked(position: Any, name: str, local: _Local, short: bool) -> Scene:
    begun, channels, depths = (sorted({index[axis] for index in local}) for axis in range(3))
    volume = list(product(channels, depths))
    whole = [time for time in begun if all(local.get((time, *rest)) is not None for rest in volume)]
    scene = Scene(position, name, whole, channels, depths, local, len(begun))
    remedy = "Add the missing planes, or copy it again."
    if _stride(depths) != 1:
        fault = f"Its Z numbers have a gap. {remedy}"
    elif short or not whole:
        fault = f"It has no whole time point: it is truncated, or was stopped during the first. {remedy}"
    elif whole != begun[: len(whole)] or not _stride(whole):
        fault = f"It is damaged: planes are missing before its last whole time point. {remedy}"
    else:
        return scene
    return replace(scene, times=[], fault=fault)


def _finished(scene: Scene, last: int | None, planned: int, lost: list[str]) -> Scene:
    times = [time for time in scene.times if last is None or time <= last] or scene.times
    # A channel that was taken only now and then has fewer time points than the acquisition by design.
    expected = max(scene.listed, 0 if scene.notes or scene.stride > 1 else planned)
    notes = [stop_note(len(times), expected)] * (len(times) < expected)
    if lost:
        notes.append(f"Scenes whose planes are missing or incomplete are left out: {', '.join(lost)}.")
    return replace(scene, times=times, notes=(*scene.notes, *notes))
