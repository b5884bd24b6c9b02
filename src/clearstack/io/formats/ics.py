"""ICS 1 and 2, through DIPlib, which reads a file whole."""

from pathlib import Path
from typing import Any

import diplib
import numpy as np
import psutil

from clearstack.io.lazy import check_size
from clearstack.io.metadata import calibration, micrometres, number
from clearstack.io.source import Source, check_scene
from clearstack.model.errors import InputError

_AXES = {
    "x": "X",
    "y": "Y",
    "z": "Z",
    "t": "T",
    "time": "T",
    "c": "C",
    "ch": "C",
    "channel": "C",
    "probe": "C",
    "p": "C",
}


def read(path: Path, scene: int) -> Source:
    check_scene(scene, 1)
    path = path.with_suffix(".ICS" if path.suffix.isupper() else ".ics")
    header = _header(path)
    order, sizes = header["layout order"][1:], [int(size) for size in header["layout sizes"]]
    stored = sum(part.stat().st_size for part in path.parent.iterdir() if part.name.startswith(path.stem + "."))
    packed = header.get("representation compression", ["uncompressed"]) != ["uncompressed"]
    check_size(tuple(sizes[1:]), f"V{max(sizes[0] // 8, 1)}", stored, packed)
    if np.prod(sizes, dtype=float) / 8 > psutil.virtual_memory().available / 2:
        raise InputError("An ICS file is read whole, and this one does not fit in memory. Convert it to OME-TIFF.")
    image = diplib.ImageReadICS(str(path))
    channels = image.TensorElements()
    # DIPlib puts x, y, z and t first, and NumPy sees the reverse. Channels may have become tensor elements.
    labels = [_AXES.get(label.lower(), "Q") for label in order]
    spatial = [axis for axis in labels if axis != "C" or channels == 1]
    spatial.sort(key=lambda axis: "XYZT".find(axis) % 5)
    data = np.array(image)
    axes = "".join(reversed(spatial)) + "C" * (channels > 1)
    scales, units = header.get("parameter scale", [])[1:], header.get("parameter units", [])[1:]
    steps = {axis: micrometres(scale, unit) for axis, scale, unit in zip(labels, scales, units, strict=False)}
    count = data.shape[axes.index("C")] if "C" in axes else 1
    return Source(data, axes, calibration(*map(steps.get, "XYZ")), [_facts(header, at) for at in range(count)])


def _header(path: Path) -> dict[str, list[str]]:
    """The header's lines by their leading words. DIPlib passes on neither the axes' names nor the optics."""
    with path.open("rb") as stream:
        text = stream.read(2**20).split(b"\nend", 1)[0].decode("latin-1")
    header = {}
    for line in text.splitlines()[1:]:
        words = [word.strip() for word in line.split(text[0]) if word.strip()]
        lead = 3 if words[:2] == ["sensor", "s_params"] else 2
        header[" ".join(words[:lead])] = words[lead:]
    return header


def _facts(header: dict[str, list[str]], channel: int) -> dict[str, Any]:
    def sensor(key: str) -> str | None:
        values = header.get(key, [])
        return values[channel] if channel < len(values) else values[0] if len(values) == 1 else None

    names = {
        "na": "NumAperture",
        "immersion_index": "RefrInxLensMedium",
        "sample_index": "RefrInxMedium",
        "emission": "LambdaEm",
        "excitation": "LambdaEx",
    }
    radius = number(sensor("sensor s_params PinholeRadius"))
    facts = {fact: sensor(f"sensor s_params {key}") for fact, key in names.items()}
    # The radius is back-projected, in nanometres or, from some writers, micrometres.
    return facts | {
        "mode": sensor("sensor type"),
        "pinhole_radius": radius and (radius / 1000 if radius > 20 else radius),
    }
