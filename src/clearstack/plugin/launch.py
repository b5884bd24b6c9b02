"""Starting napari with the Deconvolve dock."""

import os
import sys
from pathlib import Path
from typing import Any

from clearstack.model.errors import InputError

PLUGIN = "napari-clearstack"


def open_viewer(files: list[Path]) -> Any:
    """A viewer with the dock, on those files or on a sample."""
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & set(os.environ):
        raise InputError("There is no display to open a window on. Use clearstack run, or start this on a desktop.")
    try:
        from qtpy.QtCore import QTimer
    except ImportError:
        raise InputError("The window needs Qt. Install Clearstack with its app extra, or: pip install PyQt6.") from None
    import napari

    from clearstack.io.reading import data_sets, read
    from clearstack.plugin.layers.samples import widefield_sample

    stacks = [read(path) for path in data_sets(files) or files]
    viewer = napari.Viewer(title="Clearstack")
    for data, options, _ in [] if stacks else widefield_sample():
        viewer.add_image(data, **options)
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")[1]
    for stack in stacks:
        dock.inputs.add(stack)
    # The canvas has its final size only once the dock has been laid out.
    QTimer.singleShot(100, lambda: dock.inputs.ready and dock.inputs.selection.bring_into_view())
    return viewer


def launch(files: list[Path]) -> None:
    open_viewer(files)
    import napari

    napari.run()
