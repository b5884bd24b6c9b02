"""ICS 1 and 2, through DIPlib, which reads a file whole."""

from functools import partial
from pathlib import Path
from typing import Any

import diplib
import numpy as np
import psutil

from clearstack.io.lazy import check_size
from clearstack.io.metadata.values import axis_letter, calibration, coordinate, micrometres, number, seconds
from clearstack.io.sets.data_set import DataSet
from clearstack.io.source import Source, one_scene, scene_count, scene_names
from clearstack.model.errors import InputError


def data_set(path: Path) -> DataSet:
    """Version 1 keeps its pixels in a second file."""
    header, pixels = (path.with_suffix(end.upper() if path.suffix.isupper() else end) for end in (".ics", ".ids"))
    return DataSet(header if header.exists() else path, [header, pixels], partial(read, path))


def read(path: Path, scene: int) -> Source:
    path = path.with_suffix(".ICS" if path.suffix.isupper() else ".ics")
    header = _header(path)
    order, sizes = header["layout order"][1:], [int(size) for size in header["layout sizes"]]
    stored = sum(part.stat().st_size for part in path.parent.iterdir() if part.name.startswith(path.stem + "."))
    packed = header.get("representation compression", ["uncompressed"]) != ["uncompressed"]
    check_size(tuple(sizes[1:]), f"V{max(sizes[0] // 8, 1)}", stored, packed)
    if np.prod(sizes, dtype=float) / 8 > psutil.virtual_memory().available / 2:
        raise InputError("An ICS file is read whole, and this one does not fit in memory. Convert it to OME-TIFF.")
    # DIPlib reorders the dimensions by their names, but in this mode the memory stays in the file's order.
    image = np.asarray(diplib.ImageReadICS(str(path), mode="fast"))
    data = np.array(image.transpose(np.argsort(image.strides)[::-1]), order="C").reshape(sizes[:0:-1])
    # Here p stands for probe.
    labels = ["C" if label == "p" else axis_letter(label) for label in order]
    axes = "".join(reversed(labels))

    def parameters(key: str) -> dict[str, tuple[str, str]]:
        values, units = header.get(f"parameter {key}", [])[1:], header.get("parameter units", [])[1:]
        return {axis: (value, unit) for axis, value, unit in zip(labels, values, units, strict=False)}

    scales, origins = parameters("scale"), parameters("origin")
    x, y, z = (micrometres(*scales.get(axis, (None, None))) for axis in "XYZ")
    count = data.shape[axes.index("C")] if "C" in axes else 1
    scenes = scene_count(data.shape, axes)
    source = Source(
        data,
        axes,
        calibration(x, y if "Y" in axes else x, z),
        [_facts(header, at) for at in range(count)],
        seconds(*scales["T"]) if "T" in scales else None,
        tuple(scene_names("", scenes)) if scenes > 1 else (),
        position={axis: coordinate(*origins[axis]) for axis in "XYZ" if axis in origins},
    )
    return one_scene(source, scene)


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
        "pinhole_spacing": "PinholeSpacing",
        "depletion": "STEDLambda",
        "depletion_saturation": "STEDSatFactor",
    }
    radius = number(sensor("sensor s_params PinholeRadius"))
    facts = {fact: sensor(f"sensor s_params {key}") for fact, key in names.items()}
    # The radius is back-projected, in nanometres or, from some writers, micrometres.
    return facts | {
        "mode": sensor("sensor type"),
        "pinhole_radius": radius and (radius / 1000 if radius > 20 else radius),
    }
