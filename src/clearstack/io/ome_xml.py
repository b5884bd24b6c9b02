"""Reading OME-XML metadata."""

import json
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from clearstack.io.metadata import calibration, micrometres, number, seconds
from clearstack.io.source import Source

_NAMESPACE = "clearstack"


def describe(source: Source, xml: str, scene: int) -> None:
    """Fill in the calibration, channels and recipe of one image."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    pixels = images[scene].find("{*}Pixels") if scene < len(images) else None
    if pixels is None:
        return
    steps = [micrometres(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "XYZ"]
    source.steps = calibration(*steps)
    source.interval = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit"))
    settings = _attributes(images[scene].find("{*}ObjectiveSettings"))
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [each for each in objectives if each.get("ID") == settings.get("ID")] or objectives
    objective = used[0].attrib if len(used) == 1 else {}
    magnification = number(objective.get("NominalMagnification"))
    for channel in pixels.findall("{*}Channel"):
        facts: dict[str, Any] = {
            "name": channel.get("Name"),
            "na": objective.get("LensNA"),
            "objective": objective.get("Model"),
            "immersion_index": settings.get("RefractiveIndex"),
            "mode": " ".join(channel.get(key, "") for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")),
        }
        for name in ("Emission", "Excitation"):
            length = micrometres(channel.get(f"{name}Wavelength"), channel.get(f"{name}WavelengthUnit", "nm"))
            facts[name.lower()] = length and length * 1000
        # Only a spinning disk's pinholes are known to lie in the objective's own image plane.
        pinhole = micrometres(channel.get("PinholeSize"), channel.get("PinholeSizeUnit", "µm"))
        if pinhole and magnification and "Spinning" in facts["mode"]:
            facts["pinhole_radius"] = pinhole / 2 / magnification
        source.channels.append(facts)
    for annotation in root.iterfind("{*}StructuredAnnotations/{*}CommentAnnotation"):
        if annotation.get("Namespace") == _NAMESPACE:
            restore_own(source, json.loads(annotation.findtext("{*}Value", "{}")))


def restore_own(source: Source, stored: dict[str, Any]) -> None:
    """The reverse of `own_metadata`. The format's own calibration wins, since other programs keep that current."""
    source.channels = [dict(channel) for channel in stored.get("channels", [])]
    source.recipe = json.dumps(stored["recipe"]) if stored.get("recipe") else None
    if not source.steps and list(stored.get("spacing") or [])[-2:] == [1, 1]:
        source.steps = dict(zip("XYZ", reversed(stored["spacing"]), strict=False))


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib
