"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

OPTICS = "Optics, in place of the file's (one value, or one for each channel: 461,510)"

Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="NAME.ome.tif, NAME.tif (ImageJ) or NAME.ome.zarr.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what exists.")]
Scene = Annotated[
    int | None, typer.Option(metavar="N", help="The scene or series, from 0. Default: the first, or all in a batch.")
]
Channel = Annotated[int, typer.Option(metavar="N", help="The channel, from 0.")]
Axes = Annotated[str | None, typer.Option(help="What the file's dimensions are, in its own order, such as TYX.")]
Alone = Annotated[bool, typer.Option("--alone", help="Take each file by itself, even if it is part of a data set.")]
Yes = Annotated[bool, typer.Option("--yes", help="Go on although the spacing looks implausible.")]
Microscope = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="A saved preset: see clearstack presets. Its .json file will do too. Other flags override it.",
        rich_help_panel=OPTICS,
    ),
]
Spacing = Annotated[
    str | None,
    typer.Option(metavar="Z,Y,X", help="Voxel size in µm, or with units: 0.2um,65nm,65nm.", rich_help_panel=OPTICS),
]
Skip = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CHANNELS", help="Channels to pass through, by name or number from 0.", rich_help_panel=OPTICS
    ),
]
