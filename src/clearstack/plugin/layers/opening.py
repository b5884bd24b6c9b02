"""Files and stacks as layers: the manifest's reader."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from clearstack.io.reading import format_of, read
from clearstack.model.stack import Stack
from clearstack.plugin.layers.stacks import KEY, Known

LayerData = tuple[Any, dict[str, Any], str]
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def layers_of(stack: Stack, name: str) -> list[LayerData]:
    """A calibrated layer for each channel."""
    axes, count, family = stack.axes.replace("C", ""), stack.size("C"), object()
    steps = stack.spacing or stack.pixel_size or ()
    lead = len(axes) - len(steps)
    layers = []
    for at in range(count):
        data = (
            stack.data[(slice(None),) * stack.axes.index("C") + (at,)] if count > 1 or "C" in stack.axes else stack.data
        )
        fluorescent = count > 1 and stack.optics[at].modality != "transmitted"
        options = {
            "name": f"{name} {stack.channel_label(at)}" if count > 1 else name,
            "scale": (1.0,) * lead + steps,
            "units": ("pixel",) * lead + ("um",) * len(steps),
            "axis_labels": tuple(axes),
            "rgb": False,
            "colormap": _COLOURS[at % len(_COLOURS)] if fluorescent else "gray",
            "blending": "additive" if count > 1 else "translucent",
            "metadata": {KEY: Known.of(stack, at, family)},
        }
        layers.append((data, options, "image"))
    return layers


def file_layers(path: str | Path, scene: int = 0) -> list[LayerData]:
    stack = read(path, scene)
    name = Path(path).stem.removesuffix(".ome")
    return layers_of(stack, f"{name} {stack.scenes[scene]}" if len(stack.scenes) > 1 else name)


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    return file_layers if isinstance(path, str) and format_of(Path(path)) else None
