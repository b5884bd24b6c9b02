"""OME-Zarr up to 0.5 and plain Zarr arrays. Series and a plate's fields are scenes."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from clearstack.io import ome_xml
from clearstack.io.lazy import lazy_regions
from clearstack.io.metadata import calibration, micrometres, seconds
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region
from clearstack.model.errors import InputError


def read(path: Path, scene: int) -> Source:
    root = zarr.open(str(path), mode="r")
    if isinstance(root, zarr.Array):
        check_scene(scene, 1)
        return _source(path, root, "Q" * (root.ndim - 2) + "YX")
    with warnings.catch_warnings():
        # The OME-XML beside the arrays is no part of Zarr's own hierarchy.
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        images = _images(root)
    if not images:
        raise InputError("The store holds no OME-Zarr image. Choose one of the arrays inside it.")
    check_scene(scene, len(images))
    group = images[scene]
    scales = _attributes(group)["multiscales"][0]
    finest = scales["datasets"][0]
    array = group[finest["path"]]
    listed = [{"name": axis} if isinstance(axis, str) else axis for axis in scales.get("axes", "tczyx")]
    axes = "".join(_letter(axis) for axis in listed)
    source = _source(path, array, axes)
    source.scenes = tuple(image.path or path.name for image in images)
    xml = path / "OME" / "METADATA.ome.xml"
    if xml.is_file():
        ome_xml.describe(source, xml.read_text("utf-8-sig"), scene)
    factors = np.ones(len(axes))
    for transform in finest.get("coordinateTransformations", []) + scales.get("coordinateTransformations", []):
        factors *= transform.get("scale", 1)
    sized = {letter: (factor, axis.get("unit")) for letter, factor, axis in zip(axes, factors, listed, strict=True)}
    source.steps = calibration(*(micrometres(*sized.get(axis, (None, None))) for axis in "XYZ")) or source.steps
    if sized.get("T", (None, None))[1]:
        source.interval = seconds(*sized["T"])
    labels = [channel.get("label") for channel in _attributes(group).get("omero", {}).get("channels", [])]
    source.channels = source.channels or [{"name": label} for label in labels]
    if "clearstack" in group.attrs:
        ome_xml.restore_own(source, group.attrs["clearstack"])
    return source


def _attributes(group: Any) -> dict[str, Any]:
    attributes = dict(group.attrs)
    return attributes.get("ome", attributes)


def _images(group: Any, depth: int = 3) -> list[Any]:
    if "multiscales" in _attributes(group):
        return [group]
    children = sorted(group.groups(), key=lambda named: named[0].zfill(20)) if depth else []
    return [image for _, child in children for image in _images(child, depth - 1)]


def _letter(axis: dict[str, Any]) -> str:
    name = str(axis["name"]).upper()
    return {"time": "T", "channel": "C"}.get(axis.get("type", ""), name if name in list("TCZYX") else "Q")


def _source(path: Path, array: Any, axes: str) -> Source:
    return Source(lazy_regions(partial(_read_box, path, array.path), array.shape, array.dtype, axes), axes)


def _read_box(path: Path, inner: str, box: Region) -> Array:
    return np.asarray(zarr.open_array(str(path), path=inner, mode="r")[box])
