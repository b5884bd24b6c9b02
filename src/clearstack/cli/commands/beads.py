"""clearstack beads."""

from pathlib import Path
from typing import Annotated

import typer

from clearstack.cli.flags import numbers
from clearstack.cli.options import Channel, Output, Overwrite, Scene, Spacing
from clearstack.cli.terminal import say, warn
from clearstack.io.reading import read
from clearstack.io.writing import write
from clearstack.model.errors import InputError, MissingValuesError
from clearstack.model.stack import Stack
from clearstack.pipeline.plan import calibrated
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.run import check_output
from clearstack.psf.beads import BeadSettings, measure_beads


def command(
    file: Path,
    output: Output,
    diameter: Annotated[
        float | None, typer.Option(help=BeadSettings.parameters()["diameter"].description + " (µm)")
    ] = None,
    channel: Channel = 0,
    spacing: Spacing = None,
    scene: Scene = None,
    overwrite: Overwrite = False,
) -> None:
    """Distil a PSF from an image of beads, and save it."""
    stack = calibrated(read(file, scene or 0), Recipe(spacing=numbers(spacing, "spacing", "µm") if spacing else None))
    check_output(output, overwrite, [file])
    if stack.spacing is None:
        raise MissingValuesError("The file does not give its voxel size.", ("spacing",))
    if not 0 <= channel < stack.size("C"):
        raise InputError(f"There is no channel {channel}: the file has {stack.size('C')}, numbered from 0.")
    found = measure_beads(stack.volume(0, channel), stack.spacing, diameter)
    write(output, Stack(found.psf, "ZYX"[-found.psf.ndim :], stack.spacing), overwrite)
    warn(found.warnings)
    say(f"Wrote {output}. {found.summary()}")
