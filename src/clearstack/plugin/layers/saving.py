"""The manifest's writer."""

from dataclasses import replace
from pathlib import Path

from napari.layers import Image

from clearstack.io.writing import write
from clearstack.model.errors import InputError
from clearstack.plugin.layers.opening import LayerData
from clearstack.plugin.layers.stacks import joined, stack_of

_KEPT = ("scale", "translate", "units", "rgb", "metadata", "name", "multiscale", "colormap")


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Save image layers as the channels of one file. napari has already asked about overwriting."""
    stacks = []
    for data, options, _ in layers:
        layer = Image(data, contrast_limits=(0, 1), **{key: options[key] for key in _KEPT if key in options})
        stack = stack_of(layer).stack
        nameless = len(layers) > 1 and stack.channel_names == ("",)
        stacks.append(replace(stack, channel_names=(layer.name,)) if nameless else stack)
    sources = [each for stack in stacks for each in (stack.path, *stack.files) if each]
    if Path(path).exists() and any(each.exists() and each.samefile(path) for each in sources):
        raise InputError(f"{Path(path).name} is the file that this layer is read from. Choose another name.")
    return [str(write(path, joined(stacks), overwrite=True))]
