"""The OME-XML of a file that Clearstack writes, and what it stores beside that in every format."""

import json
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from clearstack.io.scaling import Scaling
from clearstack.model.stack import Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "sted": "STED",
    "transmitted": "BrightField",
}
PIXEL_TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
PIXEL_TYPES |= {"float32": "float", "float64": "double"}


def own_metadata(stack: Stack, scaling: Scaling | None) -> dict[str, Any]:
    """What Clearstack stores in a file of any format, beside what the format has fields for."""
    return {
        "channels": [
            {"name": name, "optics": optics.given(), "color": color}
            for name, optics, color in zip(stack.channel_names, stack.optics, stack.channel_colors, strict=True)
        ],
        "spacing": stack.spacing or stack.pixel_size,
        "translation": stack.translation,
        "intensity": scaling and {"scale": scaling.scale, "offset": scaling.offset},
        "recipe": json.loads(stack.recipe) if stack.recipe else None,
    }


def legal_text(text: str) -> str:
    """XML cannot hold control characters or lone surrogates, however they are escaped."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)


def ome_xml(stack: Stack, scaling: Scaling | None) -> bytes:
    """The OME-XML of a stack whose planes are stored in order in one TIFF file."""
    root = Element("OME", xmlns=_SCHEMA, Creator="Clearstack")
    lens = next((optics for optics in stack.optics if optics.na), stack.optics[0])
    if lens.na:
        _add(_add(root, "Instrument", ID="Instrument:0"), "Objective", ID="Objective:0", LensNA=lens.na)
    image = _add(root, "Image", ID="Image:0")
    if scaling:
        _add(image, "Description").text = f"intensity = stored * {scaling.scale!r} + {scaling.offset!r}"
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
        Type=PIXEL_TYPES["uint16" if scaling else stack.data.dtype.name],
        **{f"Size{axis}": stack.size(axis) for axis in "XYZCT"},
        **_lengths("PhysicalSize", dict(steps)),
    )
    for at, (name, optics, color) in enumerate(
        zip(stack.channel_names, stack.optics, stack.channel_colors, strict=True)
    ):
        _add(
            pixels,
            "Channel",
            ID=f"Channel:0:{at}",
            Name=name or None,
            SamplesPerPixel=1,
            Color=color and int.from_bytes(bytes.fromhex(color[1:] + "ff"), signed=True),
            AcquisitionMode=_MODES.get(optics.modality or ""),
            EmissionWavelength=optics.emission,
            ExcitationWavelength=optics.excitation,
        )
    _add(pixels, "TiffData", IFD=0, PlaneCount=stack.size("T") * stack.size("C") * stack.size("Z"))
    _add_positions(pixels, stack)
    _add(image, "AnnotationRef", ID="Annotation:0")
    comment = _add(_add(root, "StructuredAnnotations"), "CommentAnnotation", ID="Annotation:0", Namespace="clearstack")
    _add(comment, "Value").text = json.dumps(own_metadata(stack, scaling))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")


def _add_positions(pixels: Element, stack: Stack) -> None:
    """Where the planes of the first time point lie; the later ones lie there too."""
    if not stack.translation:
        return
    step = stack.spacing[0] if stack.spacing and "Z" in stack.axes else None
    for channel, z in np.ndindex(stack.size("C"), stack.size("Z") if step else 1):
        place = dict(zip("XYZ", reversed(stack.translation), strict=False))
        if step:
            place["Z"] += z * step
        _add(pixels, "Plane", TheZ=z, TheC=channel, TheT=0, **_lengths("Position", place))


def _lengths(prefix: str, by_axis: dict[str, float]) -> dict[str, Any]:
    values = {f"{prefix}{axis}": length for axis, length in by_axis.items()}
    return values | {f"{key}Unit": "µm" for key in values}


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    given = {key: legal_text(str(value)) for key, value in attributes.items() if value is not None}
    return ElementTree.SubElement(parent, tag, given)
