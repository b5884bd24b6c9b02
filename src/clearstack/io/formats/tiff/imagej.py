"""ImageJ's header."""

from typing import Any

import numpy as np

from clearstack.io.formats.tiff.pages import pixel_size, resolution_unit
from clearstack.io.metadata import imagej_info
from clearstack.io.metadata.values import calibration, color, micrometres, seconds, signed, step_size
from clearstack.io.source import Source
from clearstack.model.arrays import Array

# tifffile signs as this version. Its callers leave the step out because they do not know it.
_IMITATION = "1.11a"


def describe(source: Source, metadata: dict[str, Any], page: Any) -> None:
    unit = str(metadata.get("unit") or resolution_unit(page) or "")
    z_unit = metadata.get("zunit", unit)
    # ImageJ leaves out a step of 1. In any unit but micrometres, that is a default which nobody set.
    omitted = (
        "spacing" not in metadata and micrometres(1, z_unit) == 1 and metadata.get("ImageJ") not in (_IMITATION, "")
    )
    depth = 1.0 if omitted else step_size(metadata.get("spacing"), z_unit)
    source.steps = calibration(*pixel_size(page, unit, metadata.get("yunit")), depth)
    if omitted and source.steps and set(source.axes) & set("ZIQ"):
        source.notes.append(
            "The Z step is 1 µm, as ImageJ shows it. That is also ImageJ's default: check that it was set."
        )
    source.interval = seconds(metadata.get("finterval"), metadata.get("tunit"))
    # The origin is the pixel that lies at 0.
    source.position = {
        axis: -origin * step
        for axis, step in source.steps.items()
        if step and (origin := signed(metadata.get(f"{axis.lower()}origin")))
    }
    info = str(metadata.get("Info", ""))
    imagej_info.describe(source, info)
    if imagej_info.OWN_PREFIX in info:
        return
    tables = np.reshape(metadata.get("LUTs", []), (-1, 3, 256))
    if len(tables) == len(source.channels):
        for channel, table in zip(source.channels, tables, strict=True):
            channel["color"] = color(table[:, -1])
    if source.data.dtype == np.uint16 and [metadata.get(key) for key in ("cf", "c0", "c1")] == [0, -32768, 1]:
        source.data = _lowered(source.data)


def _lowered(stored: Array) -> Array:
    """ImageJ stores signed pixels raised by 32768."""
    return (stored.astype(np.int32) - 32768).astype(np.int16)
