"""Saving a stack with its calibration and recipe, a plane or a tile at a time."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from clearstack.io import ome_xml
from clearstack.io.atomic import replacing
from clearstack.io.imagej_info import OWN_PREFIX
from clearstack.model.arrays import Array
from clearstack.model.errors import InputError
from clearstack.model.stack import Stack

# Planes above this many pixels are written in tiles, so that no plane has to fit in memory.
_LARGE_PLANE, _TILE = 2**24, 1024


def write(path: str | os.PathLike[str], stack: Stack, overwrite: bool = False) -> Path:
    """Save a stack atomically: NAME.ome.tif as OME-TIFF, NAME.tif as ImageJ TIFF, NAME.zarr as OME-Zarr 0.4."""
    path = Path(path).expanduser()
    writer = writer_for(path)
    kinds = ("uint8", "uint16", "int16", "float32") if writer is _imagej else ome_xml.PIXEL_TYPES
    if stack.data.dtype.name not in kinds or not stack.data.dtype.isnative:
        stack = replace(
            stack, data=stack.data.astype(stack.data.dtype.name if stack.data.dtype.name in kinds else "float32")
        )
    with replacing(path, overwrite) as draft:
        writer(draft, stack)
    return path


def writer_for(path: Path) -> Callable[[Path, Stack], None]:
    for endings, writer in (((".ome.tif", ".ome.tiff"), _ome_tiff), ((".tif", ".tiff"), _imagej), ((".zarr",), _zarr)):
        if path.name.lower().endswith(endings):
            return writer
    raise InputError(f"Cannot tell the format of {path.name}. End it in .ome.tif, .tif (ImageJ) or .ome.zarr.")


def _blocks(stack: Stack, height: int, width: int) -> Iterator[tuple[tuple[Any, ...], Array]]:
    """Every plane in order, in blocks of that size, each with its index."""
    for plane in np.ndindex(*stack.data.shape[:-2]):
        for top in range(0, stack.size("Y"), height):
            for left in range(0, stack.size("X"), width):
                index = (*plane, slice(top, top + height), slice(left, left + width))
                yield index, np.ascontiguousarray(stack.data[index])


def _tiff_options(stack: Stack, tile: tuple[int, int] | None = None) -> dict[str, Any]:
    blocks = (block for _, block in _blocks(stack, *(tile or stack.data.shape[-2:])))
    return {
        "data": blocks,
        "shape": stack.data.shape,
        "dtype": stack.data.dtype,
        "photometric": "minisblack",
        "tile": tile,
    }


def _ome_tiff(path: Path, stack: Stack) -> None:
    options = _tiff_options(stack, (_TILE, _TILE) if stack.size("Y") * stack.size("X") > _LARGE_PLANE else None)
    if stack.pixel_size:
        options |= {"resolution": tuple(1e4 / step for step in stack.pixel_size[::-1]), "resolutionunit": "centimeter"}
    large = np.prod(stack.data.shape, dtype=float) * stack.data.dtype.itemsize > 2**31
    tifffile.imwrite(path, description=ome_xml.build(stack), metadata=None, ome=False, bigtiff=bool(large), **options)


def _imagej(path: Path, stack: Stack) -> None:
    metadata: dict[str, Any] = {"Info": OWN_PREFIX + json.dumps(ome_xml.own_metadata(stack))}
    resolution = None
    if stack.pixel_size:
        metadata["unit"], resolution = "um", (1 / stack.pixel_size[1], 1 / stack.pixel_size[0])
    if stack.spacing and "Z" in stack.axes:
        metadata["spacing"] = stack.spacing[0]
    if stack.interval:
        metadata["finterval"] = stack.interval
    # ImageJ interleaves the channels within each plane.
    times, depths, channels = (stack.size(axis) for axis in "TZC")
    planes = (
        np.ascontiguousarray(stack.data[(*stack.index(time, channel), *(z,) * ("Z" in stack.axes))])
        for time, z, channel in np.ndindex(times, depths, channels)
    )
    with warnings.catch_warnings():
        # Past 4 GB the file has one directory for all planes, as ImageJ's own files do.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            path,
            planes,
            shape=(times, depths, channels, *stack.data.shape[-2:]),
            dtype=stack.data.dtype,
            imagej=True,
            resolution=resolution,
            metadata={"axes": "TZCYX", **metadata},
        )


def _zarr(path: Path, stack: Stack) -> None:
    import zarr

    steps = dict(zip("XYZ", reversed(stack.spacing or stack.pixel_size or ()), strict=False))
    if stack.interval:
        steps["T"] = stack.interval
    kinds = {"T": "time", "C": "channel"}
    axes = [
        {"name": axis.lower(), "type": kinds.get(axis, "space")}
        | ({"unit": "second" if axis == "T" else "micrometer"} if axis in steps else {})
        for axis in stack.axes
    ]
    scale = {"type": "scale", "scale": [steps.get(axis, 1.0) for axis in stack.axes]}
    group = zarr.open_group(str(path), mode="w", zarr_format=2)
    chunks = (*[1] * (len(stack.axes) - 2), *(min(side, _TILE) for side in stack.data.shape[-2:]))
    array = group.create_array(
        "0",
        shape=stack.data.shape,
        dtype=stack.data.dtype,
        chunks=chunks,
        fill_value=0,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    for index, block in _blocks(stack, 4 * _TILE, 4 * _TILE):
        array[index] = block
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    attributes: dict[str, Any] = {
        "multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets}],
        "clearstack": ome_xml.own_metadata(stack),
    }
    group.attrs.update(attributes)
