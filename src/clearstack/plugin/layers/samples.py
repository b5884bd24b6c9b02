"""The manifest's samples."""

from dataclasses import replace

import napari

from clearstack.plugin.layers.opening import LayerData, layers_of
from clearstack.quality import simulate


def _sample(name: str) -> list[LayerData]:
    stack = simulate.SAMPLES[name]()
    known = [
        "axes",
        "spacing",
        *(f"{field}.{at}" for at, optics in enumerate(stack.optics) for field in optics.given()),
    ]
    return layers_of(
        replace(stack, origins=dict.fromkeys(known, "file")), name.replace("_", " "), napari.current_viewer()
    )


def widefield_sample() -> list[LayerData]:
    return _sample("widefield_cell")


def confocal_sample() -> list[LayerData]:
    return _sample("confocal_cell")


def beads_sample() -> list[LayerData]:
    return _sample("beads")
