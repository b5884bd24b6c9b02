"""Saving a stack with its calibration and recipe, a plane or a tile at a time."""

import json
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from clearstack.io.atomic import replacing
from clearstack.io.metadata.imagej_info import OWN_PREFIX
from clearstack.io.ome_writing import PIXEL_TYPES, legal_text, ome_xml, own_metadata
from clearstack.io.scaling import OutputType, Scaling, check_encoding
from clearstack.model.arrays import Array
from clearstack.model.errors import InputError
from clearstack.model.stack import Stack

# Planes above this many pixels are written in tiles, so that no plane has to fit in memory.
_LARGE_PLANE, _TILE = 2**24, 1024
# OME-Zarr names a channel only together with a colour, and ImageJ takes colours for all channels or none.
_PLAIN_COLORS = ("#00ff00", "#ff00ff", "#00ffff", "#ffff00", "#ff0000", "#0000ff")


def write(
    path: str | os.PathLike[str],
    stack: Stack,
    overwrite: bool = False,
    *,
    dtype: OutputType | None = None,
    scale: float | None = None,
) -> Path:
    """Save a stack atomically: NAME.ome.tif as OME-TIFF, NAME.tif as ImageJ TIFF, NAME.zarr as OME-Zarr 0.4.

    Parameters
    ----------
    dtype
        None keeps the pixels' type where the format has it. "uint16" rounds them, and never clips: what does not
        fit gets one scale and offset for all channels and time points, which the file records.
    scale
        For "uint16", the intensity of one stored step. It is doubled until the image fits.
    """
    check_encoding(dtype, scale)
    if dtype == "float32" and stack.data.dtype != np.float32:
        stack = replace(stack, data=stack.data.astype(np.float32))
    return write_scaled(path, stack, Scaling.fitting(stack, scale) if dtype == "uint16" else None, overwrite)


def write_scaled(path: str | os.PathLike[str], stack: Stack, scaling: Scaling | None, overwrite: bool) -> Path:
    """Save a stack in 16 bits with a scaling that was fitted to it, or with None as it is."""
    path = Path(path).expanduser()
    writer = writer_for(path)
    kinds = ("uint8", "uint16", "int16", "float32") if writer is _imagej else PIXEL_TYPES
    if stack.data.dtype.name not in kinds or not stack.data.dtype.isnative:
        stack = replace(
            stack, data=stack.data.astype(stack.data.dtype.name if stack.data.dtype.name in kinds else "float32")
        )
    with replacing(path, overwrite) as draft:
        writer(draft, stack, scaling)
    return path


def writer_for(path: Path) -> Callable[[Path, Stack, Scaling | None], None]:
    for endings, writer in (((".ome.tif", ".ome.tiff"), _ome_tiff), ((".tif", ".tiff"), _imagej), ((".zarr",), _zarr)):
        if path.name.lower().endswith(endings):
            return writer
    raise InputError(f"Cannot tell the format of {path.name}. End it in .ome.tif, .tif (ImageJ) or .ome.zarr.")


def _stored_type(stack: Stack, scaling: Scaling | None) -> np.dtype[Any]:
    return np.dtype(np.uint16) if scaling else stack.data.dtype


def _stored(stack: Stack, scaling: Scaling | None, index: tuple[Any, ...]) -> Array:
    block = np.ascontiguousarray(stack.data[index])
    return scaling.encode(block) if scaling else block


def _blocks(stack: Stack, height: int, width: int) -> Iterator[tuple[Any, ...]]:
    """The indices of every plane in order, in blocks of that size."""
    for plane in np.ndindex(*stack.data.shape[:-2]):
        for top in range(0, stack.size("Y"), height):
            for left in range(0, stack.size("X"), width):
                yield (*plane, slice(top, top + height), slice(left, left + width))


def _colors(stack: Stack) -> list[str]:
    plain = _PLAIN_COLORS if stack.size("C") > 1 else ("#ffffff",)
    return [color or plain[at % len(plain)] for at, color in enumerate(stack.channel_colors)]


def _ome_tiff(path: Path, stack: Stack, scaling: Scaling | None) -> None:
    tile = (_TILE, _TILE) if stack.size("Y") * stack.size("X") > _LARGE_PLANE else None
    dtype = _stored_type(stack, scaling)
    tifffile.imwrite(
        path,
        (_stored(stack, scaling, index) for index in _blocks(stack, *(tile or stack.data.shape[-2:]))),
        shape=stack.data.shape,
        dtype=dtype,
        photometric="minisblack",
        tile=tile,
        resolution=(1e4 / stack.pixel_size[1], 1e4 / stack.pixel_size[0]) if stack.pixel_size else None,
        resolutionunit="centimeter" if stack.pixel_size else None,
        description=ome_xml(stack, scaling),
        metadata=None,
        ome=False,
        bigtiff=math.prod(stack.data.shape) * dtype.itemsize > 2**31,
    )


def _imagej_metadata(stack: Stack, scaling: Scaling | None) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": "TZCYX", "Info": OWN_PREFIX + json.dumps(own_metadata(stack, scaling))}
    if stack.pixel_size:
        metadata["unit"] = "um"
    if stack.spacing and "Z" in stack.axes:
        metadata["spacing"] = stack.spacing[0]
    if stack.interval:
        metadata["finterval"] = stack.interval
    # ImageJ gives the pixel at which the stage reads zero.
    steps = stack.spacing or stack.pixel_size or ()
    for axis, place, step in zip("xyz", reversed(stack.translation or ()), reversed(steps), strict=False):
        metadata[f"{axis}origin"] = -place / step
    if scaling and (scaling.scale, scaling.offset) != (1, 0):
        # A straight-line calibration, with which ImageJ shows and measures the true intensities.
        metadata |= {"cf": 0, "c0": scaling.offset, "c1": scaling.scale, "vunit": "Gray Value"}
    if any(stack.channel_names):
        metadata["Labels"] = list(map(legal_text, stack.channel_names)) * stack.size("Z") * stack.size("T")
    if any(stack.channel_colors):
        tops = [list(bytes.fromhex(color[1:])) for color in _colors(stack)]
        metadata["LUTs"] = [np.linspace(0, top, 256, axis=1).round().astype(np.uint8) for top in tops]
        metadata["mode"] = "composite"
    return metadata


def _imagej(path: Path, stack: Stack, scaling: Scaling | None) -> None:
    # ImageJ interleaves the channels within each plane.
    times, depths, channels = (stack.size(axis) for axis in "TZC")
    planes = (
        _stored(stack, scaling, (*stack.index(time, channel), *(z,) * ("Z" in stack.axes)))
        for time, z, channel in np.ndindex(times, depths, channels)
    )
    with warnings.catch_warnings():
        # Past 4 GB the file has one directory for all planes, as ImageJ's own files do.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            path,
            planes,
            shape=(times, depths, channels, *stack.data.shape[-2:]),
            dtype=_stored_type(stack, scaling),
            imagej=True,
            resolution=(1 / stack.pixel_size[1], 1 / stack.pixel_size[0]) if stack.pixel_size else None,
            metadata=_imagej_metadata(stack, scaling),
        )


def _multiscales(stack: Stack) -> list[dict[str, Any]]:
    steps = dict(zip("XYZ", reversed(stack.spacing or stack.pixel_size or ()), strict=False))
    # An axis without a voxel size has no unit, so no length can be given along it.
    place = {axis: at for axis, at in zip("XYZ", reversed(stack.translation or ()), strict=False) if axis in steps}
    if stack.interval:
        steps["T"] = stack.interval
    kinds = {"T": "time", "C": "channel"}
    axes = [
        {"name": axis.lower(), "type": kinds.get(axis, "space")}
        | ({"unit": "second" if axis == "T" else "micrometer"} if axis in steps else {})
        for axis in stack.axes
    ]
    transforms = [{"type": "scale", "scale": [steps.get(axis, 1.0) for axis in stack.axes]}]
    if place:
        transforms.append({"type": "translation", "translation": [place.get(axis, 0.0) for axis in stack.axes]})
    return [{"version": "0.4", "axes": axes, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}]


def _zarr(path: Path, stack: Stack, scaling: Scaling | None) -> None:
    import zarr

    group = zarr.open_group(str(path), mode="w", zarr_format=2)
    chunks = (*[1] * (len(stack.axes) - 2), *(min(side, _TILE) for side in stack.data.shape[-2:]))
    array = group.create_array(
        "0",
        shape=stack.data.shape,
        dtype=_stored_type(stack, scaling),
        chunks=chunks,
        fill_value=0,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    ranges = [(0.0, 0.0)] * stack.size("C")
    for index in _blocks(stack, 4 * _TILE, 4 * _TILE):
        array[index] = block = _stored(stack, scaling, index)
        channel, finite = index[stack.axes.index("C")] if "C" in stack.axes else 0, np.isfinite(block)
        ends = (*ranges[channel], float(block.min(initial=0, where=finite)), float(block.max(initial=0, where=finite)))
        ranges[channel] = min(ends), max(ends)
    attributes: dict[str, Any] = {"multiscales": _multiscales(stack), "clearstack": own_metadata(stack, scaling)}
    if any(stack.channel_names) or any(stack.channel_colors):
        channels = [
            {
                "label": name,
                "color": color[1:].upper(),
                "active": True,
                "window": {"min": low, "max": high, "start": low, "end": high},
            }
            for name, color, (low, high) in zip(stack.channel_names, _colors(stack), ranges, strict=True)
        ]
        attributes["omero"] = {"version": "0.4", "channels": channels}
    group.attrs.update(attributes)
