"""Asking for a file."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget

IMAGE_FILES = "OME-TIFF (*.ome.tif);;ImageJ TIFF (*.tif);;OME-Zarr (*.ome.zarr)"


def ask_to_open(parent: QWidget, title: str, kinds: str = "") -> Path | None:
    name = QFileDialog.getOpenFileName(parent, title, "", kinds)[0]
    return Path(name) if name else None


def ask_to_save(parent: QWidget, title: str, suggested: str, kinds: str) -> Path | None:
    """The dialog has asked about overwriting exactly the name that is returned."""
    name, kind = QFileDialog.getSaveFileName(parent, title, suggested, kinds)
    if name and not Path(name).suffix:
        return ask_to_save(parent, title, name + kind.partition("*")[2].rstrip(")"), kinds)
    return Path(name) if name else None
