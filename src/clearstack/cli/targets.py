"""Refusing, before any work, the further files that a command could not write."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from clearstack.io.atomic import check_target
from clearstack.io.reading import format_of
from clearstack.model.errors import InputError
from clearstack.pipeline.run import check_output


def check_extras(
    inputs: list[Any], output: Path, overwrite: bool, images: Sequence[Path | None], texts: Sequence[Path | None]
) -> None:
    """`images` and `texts` are written beside `output`, and may be None."""
    for path in filter(None, images):
        check_output(path, overwrite, [*inputs, output])
    for path in filter(None, texts):
        if format_of(path):
            raise InputError(f"{path.name} is named like an image. End a report in .html and a recipe in .json.")
        check_target(path, overwrite)
    named = [path.resolve() for path in filter(None, [*images, *texts])]
    if len(set(named)) < len(named):
        raise InputError("Two outputs have the same name. Give each its own.")
