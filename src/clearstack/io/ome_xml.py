"""Reading and writing OME-XML metadata."""

import json
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from clearstack.io.metadata import calibration, micrometres, number, seconds
from clearstack.io.source import Source
from clearstack.model.stack import Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NAMESPACE = "clearstack"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "transmitted": "BrightField",
}
PIXEL_TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
PIXEL_TYPES |= {"float32": "float", "float64": "double"}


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


def own_metadata(stack: Stack) -> dict[str, Any]:
    """What Clearstack stores in a file of any format, beside what the format has fields for."""
    return {
        "channels": [
            {"name": name, "optics": optics.given()}
            for name, optics in zip(stack.channel_names, stack.optics, strict=True)
        ],
        "spacing": stack.spacing or stack.pixel_size,
        "recipe": json.loads(stack.recipe) if stack.recipe else None,
    }


def restore_own(source: Source, stored: dict[str, Any]) -> None:
    """The reverse of `own_metadata`. The format's own calibration wins, since other programs keep that current."""
    source.channels = [dict(channel) for channel in stored.get("channels", [])]
    source.recipe = json.dumps(stored["recipe"]) if stored.get("recipe") else None
    if not source.steps and list(stored.get("spacing") or [])[-2:] == [1, 1]:
        source.steps = dict(zip("XYZ", reversed(stored["spacing"]), strict=False))


def build(stack: Stack) -> bytes:
    """The OME-XML of a stack whose planes are stored in order in one TIFF file."""
    root = Element("OME", xmlns=_SCHEMA, Creator="Clearstack")
    lens = stack.optics[0]
    if lens.na:
        _add(_add(root, "Instrument", ID="Instrument:0"), "Objective", ID="Objective:0", LensNA=lens.na)
    image = _add(root, "Image", ID="Image:0")
    if lens.na:
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=lens.immersion_index)
    steps = zip("XYZ", reversed(stack.spacing or stack.pixel_size or ()), strict=False)
    pixels = _add(
        image,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="XYZCT",
        TimeIncrement=stack.interval,
        Type=PIXEL_TYPES[stack.data.dtype.name],
        **{f"Size{axis}": stack.size(axis) for axis in "XYZCT"},
        **{
            key: value
            for axis, step in steps
            for key, value in ((f"PhysicalSize{axis}", step), (f"PhysicalSize{axis}Unit", "µm"))
        },
    )
    for at, (name, optics) in enumerate(zip(stack.channel_names, stack.optics, strict=True)):
        _add(
            pixels,
            "Channel",
            ID=f"Channel:0:{at}",
            Name=name or None,
            SamplesPerPixel=1,
            AcquisitionMode=_MODES.get(optics.modality or ""),
            EmissionWavelength=optics.emission,
            ExcitationWavelength=optics.excitation,
        )
    _add(pixels, "TiffData", IFD=0, PlaneCount=stack.size("T") * stack.size("C") * stack.size("Z"))
    _add(image, "AnnotationRef", ID="Annotation:0")
    comment = _add(_add(root, "StructuredAnnotations"), "CommentAnnotation", ID="Annotation:0", Namespace=_NAMESPACE)
    _add(comment, "Value").text = json.dumps(own_metadata(stack))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    # XML cannot hold control characters or lone surrogates, however they are escaped.
    legal = {
        key: re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", "\ufffd", str(value))
        for key, value in attributes.items()
        if value is not None
    }
    return ElementTree.SubElement(parent, tag, legal)
