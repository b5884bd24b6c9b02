"""Files and samples as layers, and layers as files: the manifest's reader, samples and writer."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from clearstack.io.reading import format_of, read
from clearstack.io.writing import write
from clearstack.model.errors import InputError
from clearstack.model.stack import Stack
from clearstack.plugin.layer_stacks import KEY, Known, joined, stack_of
from clearstack.quality import simulate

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


def _sample(name: str) -> list[LayerData]:
    stack = simulate.SAMPLES[name]()
    known = [
        "axes",
        "spacing",
        *(f"{field}.{at}" for at, optics in enumerate(stack.optics) for field in optics.given()),
    ]
    return layers_of(replace(stack, origins=dict.fromkeys(known, "file")), name.replace("_", " "))


def widefield_sample() -> list[LayerData]:
    return _sample("widefield_cell")


def confocal_sample() -> list[LayerData]:
    return _sample("confocal_cell")


def beads_sample() -> list[LayerData]:
    return _sample("beads")


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Save image layers as the channels of one file. napari has already asked about overwriting."""
    from napari.layers import Image

    kept = ("scale", "units", "rgb", "metadata", "name", "multiscale")
    stacks = [
        stack_of(Image(data, contrast_limits=(0, 1), **{key: options[key] for key in kept if key in options})).stack
        for data, options, _ in layers
    ]
    if any(
        stack.path and Path(path).exists() and stack.path.exists() and stack.path.samefile(path) for stack in stacks
    ):
        raise InputError(f"{Path(path).name} is the file that this layer is read from. Choose another name.")
    return [str(write(path, joined(stacks), overwrite=True))]
