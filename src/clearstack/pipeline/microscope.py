"""A microscope preset as part of a recipe."""

import math
import os
from typing import Any

from clearstack.io.presets import Preset, PresetChannel, load_preset
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.model.stack import Stack
from clearstack.pipeline.plan import calibrated
from clearstack.pipeline.recipe import ChannelRecipe, Recipe


def apply_preset(preset: Preset | str | os.PathLike[str], recipe: Recipe | None = None) -> Recipe:
    """The recipe with a preset's optics, channels and spacing in place of its own, and so of a file's.

    What the preset leaves unknown stays as it was. A name is looked up with `load_preset`.
    """
    preset, recipe = preset if isinstance(preset, Preset) else load_preset(preset), recipe or Recipe()
    own = tuple(PresetChannel(optics=each.optics, skip=each.skip) for each in recipe.channels)
    merged = Preset(name=preset.name, optics=recipe.optics, channels=own, spacing=recipe.spacing).overridden(preset)
    channels = [
        old.replace(optics=new.optics, skip=new.skip)
        for old, new in zip(recipe.channels or (ChannelRecipe(),) * len(merged.channels), merged.channels, strict=True)
    ]
    return recipe.replace(optics=merged.optics, channels=channels, spacing=merged.spacing)


def preset_warnings(preset: Preset, stack: Stack, recipe: Recipe) -> list[str]:
    """Signs that a file is not from this preset's microscope. `recipe` is the one to be run, with the preset in it."""
    count, warnings = stack.size("C"), []
    if len(preset.channels) not in (0, count):
        raise InputError(
            f"The preset {preset.name!r} has {len(preset.channels)} channels, and the image has {count}. "
            "Use a preset that was made for such images."
        )
    used, fields, replaced = calibrated(stack, recipe), Optics.parameters(), []
    for at, (own, final) in enumerate(zip(stack.optics, used.optics, strict=True)):
        for name, value in preset.channel_optics(at).given().items():
            stated = own.given().get(name)
            if name in fields and getattr(final, name) == value and _differ(stated, value):
                replaced.append(f"{fields[name].label} {stated} by {value}")
    if used.spacing and recipe.spacing == preset.spacing:
        steps = zip("XYZ", reversed(stack.spacing or stack.pixel_size or ()), reversed(used.spacing), strict=False)
        replaced += [f"{axis} step {old:g} by {new:g} µm" for axis, old, new in steps if _differ(old, new)]
    if replaced:
        warnings.append(f"The preset {preset.name!r} replaced the file's {', '.join(dict.fromkeys(replaced))}.")
    names = [name.casefold() for name in stack.channel_names]
    for at, channel in enumerate(preset.channels):
        if channel.name and (name := channel.name.casefold()) in names and names[at] != name:
            warnings.append(
                f"{channel.name} is channel {at} in the preset, but channel {names.index(name)} in the file. "
                "The preset was applied by position, so its wavelengths are probably wrong."
            )
    return warnings


def _differ(stated: Any, value: Any) -> bool:
    if isinstance(stated, float):
        return not math.isclose(stated, value, rel_tol=0.02)
    return stated is not None and stated != value
