"""Calibration, optics and position in OME-XML."""

import json
from typing import Any
from xml.etree.ElementTree import Element

from clearstack.io.metadata.own import restore_own
from clearstack.io.metadata.values import (
    calibration,
    color,
    coordinate,
    micrometres,
    number,
    seconds,
    time_step,
    typical_step,
)
from clearstack.io.source import Source

_NAMESPACE = "clearstack"


def describe(source: Source, root: Element, number_of_image: int) -> None:
    """Fill in the calibration, position, channels and recipe of one image."""
    images = root.findall("{*}Image")
    pixels = images[number_of_image].find("{*}Pixels") if number_of_image < len(images) else None
    if pixels is None:
        return
    image = images[number_of_image]
    planes = {tuple(int(plane.get(f"The{axis}", 0)) for axis in "TCZ"): plane for plane in pixels.iterfind("{*}Plane")}
    first_volume = [plane for (time, channel, _), plane in sorted(planes.items()) if time == channel == 0]
    x, y, z = (micrometres(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "XYZ")
    z = z or typical_step(_length(plane, "PositionZ", "µm") for plane in first_volume)
    source.steps = calibration(x, y or (x if pixels.get("SizeY") == "1" else None), z)
    moments = [
        plane.get("DeltaT") and (seconds(plane.get("DeltaT"), plane.get("DeltaTUnit")) or 0)
        for (_, channel, depth), plane in sorted(planes.items())
        if channel == depth == 0
    ]
    asked = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit"))
    source.interval = time_step(asked, typical_step(moments))
    label = image.find("{*}StageLabel")
    if first_volume and first_volume[0].get("PositionX"):
        source.position = {axis: _length(first_volume[0], f"Position{axis}", "µm") for axis in "XYZ"}
    elif label is not None:
        source.position = {axis: _length(label, axis, "µm") for axis in "XYZ"}
    source.channels = [_facts(root, image, channel) for channel in pixels.iterfind("{*}Channel")]
    for annotation in root.iterfind("{*}StructuredAnnotations/{*}CommentAnnotation"):
        if annotation.get("Namespace") == _NAMESPACE:
            restore_own(source, json.loads(annotation.findtext("{*}Value", "{}")))


def _facts(root: Element, image: Element, channel: Element) -> dict[str, Any]:
    settings = _attributes(image.find("{*}ObjectiveSettings"))
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [each for each in objectives if each.get("ID") == settings.get("ID")] or objectives
    objective = used[0].attrib if len(used) == 1 else {}
    packed = channel.get("Color", "")
    facts: dict[str, Any] = {
        "name": channel.get("Name") or channel.get("Fluor"),
        "color": color((int(packed) % 2**32).to_bytes(4)) if packed.removeprefix("-").isdigit() else None,
        "na": objective.get("LensNA"),
        "objective": objective.get("Model"),
        "immersion_index": settings.get("RefractiveIndex"),
        "mode": " ".join(channel.get(key, "") for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")),
        "emission": _nanometres(channel, "EmissionWavelength"),
        "excitation": _nanometres(channel, "ExcitationWavelength") or _light_source(root, channel),
    }
    # Only a spinning disk's pinholes are known to lie in the objective's own image plane.
    pinhole, magnification = _length(channel, "PinholeSize", "µm"), number(objective.get("NominalMagnification"))
    if pinhole and magnification and "Spinning" in facts["mode"]:
        facts["pinhole_radius"] = pinhole / 2 / magnification
    return facts


def _light_source(root: Element, channel: Element) -> float | None:
    """The wavelength that the channel's light source was set to, or else that of its laser."""
    settings = channel.find("{*}LightSourceSettings")
    if settings is None:
        return None
    # The laser stood inside a LightSource element until the schema of 2016.
    sources = [each for each in root.iterfind("{*}Instrument/*") if each.get("ID") == settings.get("ID")]
    holders = [settings, *(each for source in sources for each in source.iter())]
    return next(filter(None, (_nanometres(each, "Wavelength") for each in holders)), None)


def _length(element: Element, key: str, default_unit: str) -> float | None:
    return coordinate(element.get(key), element.get(f"{key}Unit", default_unit))


def _nanometres(element: Element, key: str) -> float | None:
    length = number(_length(element, key, "nm"))
    return length and length * 1000


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib
