"""A microscope preset as part of a recipe."""

import os

from clearstack.io.presets import Preset, load_preset
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.pipeline.recipe import ChannelRecipe, Recipe


def apply_preset(preset: Preset | str | os.PathLike[str], recipe: Recipe | None = None) -> Recipe:
    """The recipe with a preset's optics, channels and spacing in place of its own, and so of a file's.

    What the preset leaves unknown stays as it was. A name is looked up with `load_preset`.
    """
    preset, recipe = preset if isinstance(preset, Preset) else load_preset(preset), recipe or Recipe()
    if preset.channels and len(recipe.channels) not in (0, len(preset.channels)):
        raise InputError(
            f"The preset {preset.name!r} has {len(preset.channels)} channels, and the recipe has "
            f"{len(recipe.channels)}. Use a preset that was made for such images."
        )
    shared = preset.optics.given()
    channels = [
        each.replace(optics=Optics(**{key: value for key, value in each.optics.given().items() if key not in shared}))
        for each in recipe.channels or (ChannelRecipe(),) * len(preset.channels)
    ]
    for at, own in enumerate(preset.channels):
        optics = channels[at].optics.replace(**own.optics.given())
        channels[at] = channels[at].replace(optics=optics, skip=own.skip or channels[at].skip)
    return recipe.replace(
        optics=recipe.optics.replace(**shared), channels=tuple(channels), spacing=preset.spacing or recipe.spacing
    )
