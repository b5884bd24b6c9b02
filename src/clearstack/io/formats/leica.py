"""Leica LIF, through liffile. Each series is a scene, and a wavelength sweep becomes channels."""

from functools import partial
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from clearstack.io.lazy import check_size, lazy_regions
from clearstack.io.metadata import calibration, micrometres, number
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region
from clearstack.model.errors import InputError


def read(path: Path, scene: int) -> Source:
    with liffile.LifFile(path) as file:
        # Each tile of an unstitched mosaic is a scene of its own.
        scenes = [(at, tile) for at, image in enumerate(file.images) for tile in range(image.sizes.get("M", 1))]
        check_scene(scene, len(scenes))
        names = tuple(file.images[at].path + f" tile {tile}" * ("M" in file.images[at].sizes) for at, tile in scenes)
        series, tile = scenes[scene]
        image = file.images[series]
        if image.memory_block.offset < 0:
            raise InputError("It is truncated: the pixels of this series are missing. Copy or export it again.")
        check_size(image.shape, image.dtype, path.stat().st_size - image.memory_block.offset, compressed=False)
        axes = "".join(dim if len(dim) == 1 else "Q" for dim in image.dims)
        steps = {axis: abs(float(at[1] - at[0])) for axis, at in image.coords.items() if axis in "TZYX" and len(at) > 1}
        data = lazy_regions(partial(_read_box, path, series), image.shape, image.dtype, axes)
        channels = _channels(image)
    if "M" in axes:
        data, axes = data[(slice(None),) * axes.index("M") + (tile,)], axes.replace("M", "")
    if "C" not in axes:
        axes = axes.replace("λ", "C") if "λ" in axes else axes.replace("Λ", "C")
    spacing = calibration(*(micrometres(steps.get(axis), "m") for axis in "XYZ"))
    return Source(data, axes, spacing, channels, steps.get("T"), names)


def _read_box(path: Path, series: int, box: Region) -> Array:
    with liffile.LifFile(path) as file:
        return np.array(file.images[series].asarray(out="memmap")[box])


def _channels(image: Any) -> list[dict[str, Any]]:
    confocal = image.xml_element.find(".//ATLConfocalSettingDefinition")
    setting = image.xml_element.find(".//ATLCameraSettingDefinition") if confocal is None else confocal
    if setting is None:
        return []
    shared = {
        "na": setting.get("NumericalAperture"),
        "objective": setting.get("ObjectiveName"),
        "immersion_index": setting.get("RefractionIndex"),
        "pinhole": setting.get("PinholeAiry"),
        "mode": "widefield" if confocal is None else "confocal",
    }
    for sweep in "λΛ":
        if sweep in image.sizes and "C" not in image.sizes:
            return [{**shared, "name": f"{sweep} {at * 1e9:.0f} nm"} for at in image.coords[sweep]]
    if confocal is None:
        own = [
            {
                "name": info.get("UserDefName"),
                "emission": info.get("EmissionWavelength"),
                "mode": "transmitted" if info.get("ContrastingMethodName", "").startswith("TL") else "widefield",
            }
            for info in setting.iter("WideFieldChannelInfo")
        ]
    else:
        sequence = image.xml_element.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        own = [facts for step in sequence or [confocal] for facts in _detectors(step, confocal)]
    return [shared | facts for facts in own] if len(own) == image.sizes.get("C", 1) else [shared]


def _detectors(step: Any, main: Any) -> list[dict[str, Any]]:
    """The active detectors of one scan. The middle of a detector's band stands for the emission."""
    bands = {band.get("Channel"): band for setting in (main, step) for band in setting.findall("Spectro/MultiBand")}
    found: list[dict[str, Any]] = []
    for detector in step.findall("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), {})
        low, high = number(band.get("LeftWorld")), number(band.get("RightWorld"))
        found.append(
            {"name": band.get("DyeName") or detector.get("Name"), "emission": low and high and (low + high) / 2}
        )
        if detector.get("ScanType") == "TLD" or "trans" in detector.get("Name", "").lower():
            found[-1]["mode"] = "transmitted"
    return found
