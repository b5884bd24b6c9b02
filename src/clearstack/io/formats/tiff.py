"""ImageJ, OME and plain TIFF, and Zeiss LSM, through tifffile."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from clearstack.io import imagej_info, ome_xml
from clearstack.io.lazy import by_plane, check_size, lazy_regions
from clearstack.io.metadata import calibration, micrometres, number, seconds
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region, Shape
from clearstack.model.errors import InputError

_DAMAGE = re.compile(r"invalid (page )?offset|corrupted|missing \d+ frames|failed to read|invalid tag", re.I)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def read(path: Path, scene: int) -> Source:
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        # LSM files and others keep thumbnails as series of their own.
        numbers = [at for at, each in enumerate(file.series) if at == 0 or not each.keyframe.is_reduced]
        every = [file.series[at] for at in numbers]
        check_scene(scene, len(every))
        series = every[scene]
        _check_complete(file, series)
        offset = series.dataoffset if series.parent is file and not series.transform else None
        # Planes that were appended one at a time each make a series of their own.
        appended = file.is_shaped and len(every) > 1 and all(s.shape == series.shape and s.ndim == 2 for s in every)
        shape, axes, offset = (
            ((len(every), *series.shape), "QYX", None) if appended else (series.shape, series.axes, offset)
        )
        if offset is None:
            fetch = partial(_read_pages, path, None if appended else numbers[scene], shape)
        else:
            fetch = partial(_read_contiguous, path, offset, shape, np.dtype(file.byteorder + series.dtype.char))
        source = Source(
            lazy_regions(fetch, shape, series.dtype, axes), axes.replace("E", "C" if "C" not in axes else "Q")
        )
        if not appended:
            source.scenes = tuple(each.name or f"series {at}" for at, each in enumerate(every))
        if series.kind == "ome":
            ome_xml.describe(source, file.ome_metadata or "", scene)
        elif file.is_lsm:
            _describe_lsm(source, file.lsm_metadata or {})
        elif file.is_imagej:
            _describe_imagej(source, file.imagej_metadata or {}, series.keyframe)
        else:
            unit = _RESOLUTION_UNITS.get(series.keyframe.tags.valueof("ResolutionUnit"))
            source.steps = calibration(*_pixel_size(series.keyframe, unit), None)
            if series.kind == "shaped" and axes.startswith("S") and '"axes"' not in series.keyframe.description:
                # Unless told otherwise, tifffile saves three or four planes as a colour image.
                source.axes = "Q" + axes[1:]
    return source


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs a broken chain of pages and returns those before it, which would pass for a thinner stack."""
    faults: list[str] = []
    thread = threading.get_ident()

    def catch(record: logging.LogRecord) -> bool:
        if record.thread == thread and _DAMAGE.search(record.getMessage()):
            faults.append(record.getMessage().split("> ", 1)[-1])
            return False
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(catch)
    try:
        yield
    finally:
        logger.removeFilter(catch)
        if faults:
            raise InputError(f"It is truncated or damaged ({faults[0]}). Copy or export it again.")


def _check_complete(file: tifffile.TiffFile, series: Any) -> None:
    size = file.filehandle.size
    if series.is_multifile:
        check_size(series.shape, series.dtype)
    else:
        packed = series.keyframe.compression != 1 or series.keyframe.bitspersample % 8
        check_size(series.shape, series.dtype, size, compressed=bool(packed))
    for page in (series[0], series[len(series) - 1]):
        ends = () if page is None else map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if page is None or max(ends, default=0) > page.parent.filehandle.size:
            raise InputError("It is truncated: its last pixels are missing. Copy or export it again.")
    if series.kind in ("uniform", "generic") and _chain_is_cut(file):
        raise InputError("It is truncated: more planes follow its last one. Copy or export it again.")
    if series.dataoffset and series.parent is file and series.dataoffset + series.nbytes > size:
        raise InputError("It is truncated: its last planes are missing. Copy or export it again.")


def _chain_is_cut(file: tifffile.TiffFile) -> bool:
    """Whether the last page points on. This tells even where a program has turned tifffile's log off."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    return file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)


def _read_contiguous(path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], box: Region) -> Array:
    return np.memmap(path, dtype, "r", offset, shape)[box]


def _read_pages(path: Path, scene: int | None, shape: Shape, box: Region) -> Array:
    with tifffile.TiffFile(path) as file:
        if scene is None:
            return np.stack([page.asarray()[box[1:]] for page in file.pages[box[0]]])
        series = file.series[scene]
        if series.keyframe.is_tiled or series.keyframe.nbytes > 2**25:
            import zarr

            with series.aszarr(level=0) as store:
                return np.asarray(zarr.open_array(store, mode="r")[box])
        leading = len(shape) - len(series.keyframe.shape)
        if shape[leading:] != series.keyframe.shape or np.prod(shape[:leading]) != len(series):
            return series.asarray()[box]

        def plane(index: Shape, rest: Region) -> Array:
            key = int(np.ravel_multi_index(index, shape[:leading])) if index else 0
            return file.asarray(key, series=series).reshape(shape[leading:])[rest]

        return by_plane(plane, leading, box)


def _pixel_size(page: Any, unit: str | None, y_unit: str | None = None) -> tuple[float | None, float | None]:
    def step(tag: str, unit: str | None) -> float | None:
        pixels, length = page.tags.valueof(tag) or (0, 0)
        return micrometres(length / pixels, unit) if pixels else None

    return step("XResolution", unit), step("YResolution", y_unit or unit)


def _describe_imagej(source: Source, metadata: dict[str, Any], page: Any) -> None:
    unit = str(metadata.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"), ""))
    depth = micrometres(metadata.get("spacing"), metadata.get("zunit", unit))
    source.steps = calibration(*_pixel_size(page, unit, metadata.get("yunit")), depth)
    source.interval = seconds(metadata.get("finterval"), metadata.get("tunit"))
    imagej_info.describe(source, str(metadata.get("Info", "")))


def _describe_lsm(source: Source, metadata: dict[str, Any]) -> None:
    source.steps = calibration(*(micrometres(metadata.get(f"VoxelSize{axis}"), "m") for axis in "XYZ"))
    source.interval = number(metadata.get("TimeIntervall"))
    scan = metadata.get("ScanInformation") or {}
    names = (metadata.get("ChannelColors") or {}).get("ColorNames", [])
    bands = list(metadata.get("ChannelWavelength", []))
    for at in range(int(metadata.get("DimensionChannels", 1))):
        name = names[at] if at < len(names) else ""
        band = [float(end) * 1e9 for end in bands[at]] if at < len(bands) else [0.0]
        source.channels.append(
            {
                "name": name,
                "objective": scan.get("Objective"),
                "mode": "transmitted" if re.match(r"ChD|T.?PMT", name) else "confocal",
                "emission": np.mean(band) if min(band) > 0 else None,
            }
        )
