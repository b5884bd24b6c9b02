"""Opening any supported file."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from clearstack.io.source import to_stack
from clearstack.model.errors import InputError
from clearstack.model.stack import Stack

#: The module of `clearstack.io.formats` that reads each suffix. Each is imported when first needed.
FORMATS = {
    ".tif": "tiff", ".tiff": "tiff", ".btf": "tiff", ".tf8": "tiff", ".lsm": "tiff", ".stk": "tiff",
    ".czi": "czi", ".nd2": "nikon", ".lif": "leica", ".dv": "deltavision", ".r3d": "deltavision",
    ".mrc": "deltavision", ".oib": "olympus", ".oif": "olympus", ".ims": "imaris", ".ics": "ics", ".ids": "ics",
    ".zarr": "ome_zarr", ".png": "picture", ".jpg": "picture", ".jpeg": "picture",
}  # fmt: skip
_EAGER_BYTES = 2**27


def format_of(path: Path) -> str | None:
    """The reader for a file or a Zarr folder; None for anything else, a folder of planes included."""
    if path.is_dir():
        return "ome_zarr" if any((path / mark).exists() for mark in (".zgroup", ".zarray", "zarr.json")) else None
    return FORMATS.get(path.suffix.lower())


def data_sets(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """One path to `read` for each distinct data set among these files and directly inside these folders.

    A set in many files is listed once. A path that cannot be read is kept, so that reading it says why.
    """
    found: list[Path] = []
    for path in (Path(each).expanduser().absolute() for each in paths):
        if path.is_dir() and not format_of(path):
            inside = [each for each in sorted(path.iterdir()) if format_of(each) and not each.name.startswith(".")]
            found += [each for each in inside if each.suffix.lower() != ".ids"]
        else:
            found.append(path)
    return list(dict.fromkeys(found))


def name_of(path: Path) -> str:
    """What to call a data set's layers and results: its name without the format's endings."""
    if path.is_dir() and not format_of(path):
        return path.name
    return re.sub(r"(\.companion)?(\.ome)?(\.zarr)?$", "", path.stem, flags=re.I) or path.name


def read(path: str | os.PathLike[str], scene: int = 0, axes: str | None = None, lazy: bool | None = None) -> Stack:
    """Open an image file, a Zarr store or a folder of single planes.

    Parameters
    ----------
    scene
        Which scene, series or position to open; `Stack.scenes` names them.
    axes
        What the file's dimensions are, in its own order, where it does not say or is wrong: "TYX".
    lazy
        Whether pixels are read only on demand, as a dask array. None does so above 128 MiB.

    Returns
    -------
    A stack with its axes in the order TCZYX. T, C and Z are left out where their length is 1.
    """
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise InputError(f"There is no file {path}. Check the path.")
    name = format_of(path) or ("folder" if path.is_dir() else None)
    if name is None:
        raise InputError(f"Cannot read {path.name}: its format is not supported. Use one of {' '.join(FORMATS)}.")
    reader = import_module(f"clearstack.io.formats.{name}")
    try:
        stack = to_stack(reader.read(path, scene), path, scene, axes)
        if stack.data.dtype.kind not in "buif":
            raise InputError(f"It holds {stack.data.dtype} values, not intensities.")
        if lazy is False or (lazy is None and stack.data.nbytes <= _EAGER_BYTES):
            stack = replace(stack, data=np.asarray(stack.data))
    except InputError as error:
        raise InputError(f"Cannot read {path.name}. {error}") from error
    except PermissionError as error:
        raise InputError(f"Cannot read {path.name}: permission denied. Check who may read it.") from error
    # Each vendor's reader has errors of its own for a broken file.
    except Exception as error:
        raise InputError(
            f"Cannot read {path.name}: it is truncated, damaged or not what its name says "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error
    return stack
