"""clearstack gui."""

from pathlib import Path
from typing import Annotated

import typer


def command(files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE...]")] = None) -> None:
    """Open napari with the Deconvolve dock, on these files or on a sample."""
    from clearstack.plugin.launch import launch

    launch(files or [])
