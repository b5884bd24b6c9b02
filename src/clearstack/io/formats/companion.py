"""Files that hold no pixels, but list the files that do."""

from pathlib import Path

from clearstack.io.formats.tiff import ndtiff, ome
from clearstack.io.sets import metamorph_nd
from clearstack.io.sets.data_set import DataSet
from clearstack.model.errors import InputError


def data_set(path: Path) -> DataSet:
    if path.suffix.lower() == ".nd":
        return metamorph_nd.data_set(path)
    if path.suffix.lower() == ".index":
        return ndtiff.indexed(path)
    with path.open("rb") as stream:
        if b"<SpimData" in stream.read(2**16):
            from clearstack.io.formats import bigdataviewer

            return bigdataviewer.data_set(path)
    if found := ome.companion(path):
        return found
    raise InputError("This OME-XML names no TIFF files. Open the image itself, or convert it to OME-TIFF.")
