"""Zeiss CZI, through pylibCZIrw. Mosaics come stitched."""

from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pylibCZIrw import czi

from clearstack.io.lazy import by_plane, lazy_regions
from clearstack.io.metadata import calibration, micrometres, number
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region, Shape
from clearstack.model.errors import InputError

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def read(path: Path, scene: int) -> Source:
    with czi.open_czi(str(path)) as file:
        boxes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        check_scene(scene, len(boxes))
        key = list(boxes)[scene]
        bounds, kind = file.total_bounding_box, file.get_channel_pixel_type(0)
        root = ElementTree.fromstring(file.raw_metadata)
    others = [axis for axis, (start, stop) in bounds.items() if axis not in "TCZYX" and stop - start > 1]
    if others:
        raise InputError(f"It has the dimension {others[0]} (phases, views or raw Airyscan). Process it in ZEN first.")
    box, starts = boxes[key], {axis: bounds[axis][0] for axis in "TCZ"}
    shape = (*(bounds[axis][1] - starts[axis] for axis in "TCZ"), box.h, box.w, 3 if kind.startswith("Bgr") else 1)
    fetch = partial(_read_box, path, key, starts, (box.x, box.y))
    steps = [micrometres(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "XYZ"]
    names = [each.get("Name") for each in root.iterfind(".//Dimensions/S/Scenes/Scene")]
    return Source(
        lazy_regions(fetch, shape, _TYPES[kind], "TCZYXS"),
        "TCZYXS",
        calibration(*steps),
        _channels(root),
        number(root.findtext(".//Dimensions/T/Positions/Interval/Increment")),
        tuple((names[at] if at < len(names) else None) or f"scene {at}" for at in range(len(boxes))),
    )


def _read_box(path: Path, scene: int | None, starts: dict[str, int], corner: Shape, box: Region) -> Array:
    with czi.open_czi(str(path)) as file:

        def plane(index: Shape, rest: Region) -> Array:
            rows, columns, samples = rest
            roi = (
                corner[0] + columns.start,
                corner[1] + rows.start,
                columns.stop - columns.start,
                rows.stop - rows.start,
            )
            place = {axis: start + at for (axis, start), at in zip(starts.items(), index, strict=True)}
            return file.read(roi=roi, plane=place, scene=scene)[..., ::-1][..., samples]

        return by_plane(plane, 3, box)


def _channels(root: ElementTree.Element) -> list[dict[str, Any]]:
    objective = ".//Information/Instrument/Objectives/Objective/"
    shared = {
        "na": root.findtext(objective + "LensNA"),
        "objective": root.findtext(objective + "Manufacturer/Model"),
        "immersion_index": root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex")
        or root.findtext(objective + "ImmersionRefractiveIndex"),
    }
    return [
        {
            **shared,
            "name": channel.get("Name"),
            "emission": channel.findtext("EmissionWavelength"),
            "excitation": channel.findtext("ExcitationWavelength"),
            "pinhole": channel.findtext("PinholeSizeAiry"),
            "mode": " ".join(
                channel.findtext(tag, "") for tag in ("AcquisitionMode", "IlluminationType", "ContrastMethod")
            ),
        }
        for channel in root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    ]
