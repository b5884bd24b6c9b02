"""The colour that a channel is shown in."""

from bisect import bisect
from typing import Any

import numpy as np

from clearstack.model.stack import Stack

# napari's colormaps from short waves to long, and the nanometres between them. Far red is magenta by custom.
_HUES, _EDGES = ("blue", "cyan", "green", "yellow", "red", "magenta"), (470, 500, 550, 585, 645)
_WITHOUT_A_WAVELENGTH = ("green", "magenta", "cyan", "yellow", "red", "blue")


def colormaps_of(stack: Stack) -> list[str]:
    """For each channel the file's colour, else that of its emission, else one that is free. One alone is grey."""
    count, given = stack.size("C"), stack.channel_colors
    # Some software writes the same colour for every channel, which tells nothing.
    telling = count == 1 or len(set(given)) > 1
    chosen = {at: colour for at, colour in enumerate(given) if telling and colour and colour != "#000000"}
    for at, optics in enumerate(stack.optics):
        if count == 1 or optics.modality == "transmitted":
            chosen.setdefault(at, "gray")
    lit = sorted((optics.emission, at) for at, optics in enumerate(stack.optics) if optics.emission)
    for emission, at in lit:
        own = bisect(_EDGES, emission)
        nearest = sorted(_HUES, key=lambda hue: abs(_HUES.index(hue) - own - 0.1))
        chosen.setdefault(at, next((hue for hue in nearest if hue not in chosen.values()), nearest[0]))
    for at in range(count):
        chosen.setdefault(at, next((hue for hue in _WITHOUT_A_WAVELENGTH if hue not in chosen.values()), "gray"))
    return [chosen[at] for at in range(count)]


def colour_of(layer: Any) -> str | None:
    """The "#rrggbb" that a layer's colormap rises to from black. None for grey, and for a map of several hues."""
    black, middle, top = layer.colormap.map(np.array([0, 0.5, 1]))[:, :3]
    if layer.rgb or black.any() or not np.allclose(middle, top / 2, atol=0.02) or np.ptp(top) < 0.01:
        return None
    return "#" + bytes(np.rint(255 * top).astype(np.uint8)).hex()
