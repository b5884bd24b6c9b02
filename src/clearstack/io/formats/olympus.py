"""Olympus OIB and OIF, through oiffile."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import oiffile

from clearstack.io.lazy import by_plane, lazy_regions
from clearstack.io.metadata import calibration, micrometres
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region, Shape
from clearstack.model.errors import InputError


def read(path: Path, scene: int) -> Source:
    with oiffile.OifFile(path) as file:
        check_scene(scene, len(file.series))
        series, main = file.series[scene], file.mainfile
        names = np.array(list(series), object)
        if names.size != np.prod(series.shape):
            raise InputError("It is truncated: some of its planes are missing. Copy or export it again.")
        first = file.asarray(names[0])
        # The objective is described only beside each plane.
        with file.open_file(names[0].rsplit(".", 1)[0] + ".pty") as stream:
            acquisition = oiffile.SettingsFile(stream, "plane").get("Acquisition Parameters Common", {})
        axes = series.axes.upper().replace("L", "Q" if "C" in series.axes.upper() else "C") + "YX"
        fetch = partial(_read_box, path, names.reshape(series.shape))
        data = lazy_regions(fetch, (*series.shape, *first.shape), first.dtype, axes, whole_planes=True)
        scenes = tuple(f"series {at}" for at in range(len(file.series)))
    frame, depth = main["Reference Image Parameter"], main.get("Axis 3 Parameters Common", {})
    steps = [micrometres(frame.get(f"{side}ConvertValue"), frame.get(f"{side}Unit")) for side in ("Width", "Height")]
    z = micrometres(abs(depth.get("Interval", 0)), depth.get("PixUnit"))
    count = data.shape[axes.index("C")] if "C" in axes else 1
    channels = [_facts(main.get(f"Channel {at + 1} Parameters", {}), acquisition) for at in range(count)]
    return Source(data, axes, calibration(steps[0], steps[1], z), channels, scenes=scenes)


def _read_box(path: Path, names: Array, box: Region) -> Array:
    with oiffile.OifFile(path) as file:

        def plane(index: Shape, rest: Region) -> Array:
            return file.asarray(names[index])[rest]

        return by_plane(plane, names.ndim, box)


def _facts(channel: dict[str, Any], acquisition: dict[str, Any]) -> dict[str, Any]:
    dye = channel.get("DyeName")
    return {
        "name": dye if dye not in (None, "", "None") else channel.get("CH Name"),
        "emission": channel.get("EmissionWavelength"),
        "excitation": channel.get("ExcitationWavelength"),
        "na": acquisition.get("ObjectiveLens NAValue"),
        "objective": acquisition.get("ObjectiveLens Name"),
        "mode": f"{channel.get('LightType', '')} {'confocal' * (channel.get('Confocal') == 'ON')}",
    }
