"""TIFF through tifffile, with a module for each program whose header says how the pages are arranged."""

from functools import partial
from pathlib import Path

import tifffile

from clearstack.io.formats.tiff import micromanager, ndtiff, ome, scanimage, series
from clearstack.io.sets.data_set import DataSet
from clearstack.io.source import Source


def read(path: Path, scene: int) -> Source:
    """What this one file holds."""
    found = data_set(path)
    return found.read(scene) if set(found.files) == {path} else series.read(path, scene)


def data_set(path: Path) -> DataSet:
    """The file, and the others that its header ties it to."""
    with series.refusing_damage() as faults, tifffile.TiffFile(path) as file:
        for kind in (ndtiff, micromanager, ome, scanimage):
            if found := kind.data_set(path, file):
                # Micro-Manager fills in some tags only as it closes a file. These readers check the pages instead.
                faults.clear()
                return found
    return DataSet(path, [path], partial(series.read, path))
