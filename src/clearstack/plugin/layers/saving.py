"""The manifest's writer."""

from pathlib import Path

from clearstack.io.writing import write
from clearstack.model.errors import InputError
from clearstack.plugin.layers.opening import LayerData
from clearstack.plugin.layers.stacks import joined, stack_of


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
