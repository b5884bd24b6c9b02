"""Saving a run: its result as the viewer shows it, and its recipe."""

from dataclasses import replace
from itertools import count
from pathlib import Path

from clearstack.io.scaling import Scaling
from clearstack.io.writing import write, write_scaled
from clearstack.model.stack import Stack
from clearstack.pipeline.recipe import Recipe
from clearstack.plugin.layers.stacks import stack_of
from clearstack.plugin.running.session import Run


def as_shown(run: Run) -> Stack:
    """The result, with the colours and the place that its layers have now."""
    stack, shown = run.kept().stack, [stack_of(layer).stack for layer in run.layers]
    colours = tuple(colour for each in shown for colour in each.channel_colors)
    return replace(stack, channel_colors=colours, translation=shown[0].translation)


def save_result(path: Path, stack: Stack, sixteen_bits: bool) -> tuple[str, ...]:
    """Returns the warnings of how the intensities were stored."""
    scaling = Scaling.fitting(stack) if sixteen_bits else None
    write_scaled(path, stack, scaling, True)
    return scaling.warnings if scaling else ()


def save_recipe(path: Path, recipe: Recipe, psfs: list[Stack | Path] | None) -> None:
    """A recipe can only point to files, so a PSF layer is saved beside it, under a name that is free."""
    if psfs:
        names = (path.with_name(f"{path.stem}_psf{f'_{number}' * bool(number)}.ome.tif") for number in count())
        free = (name for name in names if not name.exists())
        recipe = recipe.replace(psf=[each if isinstance(each, Path) else write(next(free), each) for each in psfs])
    recipe.save(path, overwrite=True)
