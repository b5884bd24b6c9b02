"""Flags derived from the settings classes, and the recipe that they add up to."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from clearstack.methods.base import Method
from clearstack.methods.blind import Blind
from clearstack.methods.registry import METHODS, method_named
from clearstack.methods.rltv import RLTV
from clearstack.methods.warp import Warp
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.model.settings import Parameter
from clearstack.pipeline.recipe import ChannelRecipe, Recipe

_OPTICS = Optics.parameters()
_WARP = {f"sharpen_{name}": field for name, field in Warp.parameters().items()}
_OF_METHODS = {
    name: field
    for method in reversed(METHODS.values())
    if method is not Warp
    for name, field in method.parameters().items()
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_flags(*panels: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's `**flags` by an option for each setting of these help panels. All arrive as text."""
    groups = {"Method": _OF_METHODS, "Optics": _OPTICS, "Grid warping": _WARP}

    def option(name: str, field: Parameter, panel: str) -> inspect.Parameter:
        users = [each.name for each in METHODS.values() if name in each.parameters()] if panel == "Method" else []
        extras = [field.unit, "|".join(field.choices), ", ".join(users)]
        kind = "yes|no" if field.kind is bool else "NAME" if field.choices else "N" if field.kind is int else "X"
        info = typer.Option(
            flag(name),
            metavar=kind,
            help=f"{field.description} ({'; '.join(filter(None, extras))})".removesuffix(" ()"),
            rich_help_panel=panel,
        )
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, info]
        )

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = [each for each in inspect.signature(command).parameters.values() if each.kind is not each.VAR_KEYWORD]
        added = [option(name, field, panel) for panel in panels for name, field in groups[panel].items()]
        command.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in own + added}
        return command

    return decorate


def numbers(text: str, name: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"{flag(name)} cannot be {text!r}. Give numbers with decimal points, separated by commas."
        ) from None


def _parsed(name: str, field: Parameter, text: str) -> Any:
    if field.optional and text.lower() in ("auto", ""):
        return None
    if field.kind in (bool, str):
        return text
    values = numbers(text, name)
    if len(values) > 1 and not field.per_axis:
        raise InputError(f"{flag(name)} takes one number, with a decimal point, not {text!r}.")
    return values if len(values) > 1 else values[0]


def optics_from(flags: Mapping[str, str | None]) -> list[dict[str, Any]]:
    """The optics flags: one set of values for all channels or, where a flag lists several, one for each."""
    lists = {
        name: [_parsed(name, field, part.strip()) for part in text.split(",")]
        for name, field in _OPTICS.items()
        if (text := flags.get(name))
    }
    counts = {len(values) for values in lists.values()} - {1}
    if len(counts) > 1:
        raise InputError("The optics flags list different numbers of values. Give one, or one for each channel.")
    count = counts.pop() if counts else 1
    return [
        {name: values[at % len(values)] for name, values in lists.items() if values[at % len(values)] is not None}
        for at in range(count)
    ]


def _changed(method: Method, flags: Mapping[str, str | None]) -> Method:
    given = {name: text for name in _OF_METHODS if (text := flags.get(name)) is not None}
    own = method.parameters()
    inner = RLTV.parameters() if isinstance(method, Blind) else {}
    if foreign := [flag(name) for name in given if name not in own | inner]:
        raise InputError(
            f"{method.title} does not take {', '.join(foreign)}. It takes: {', '.join(map(flag, own | inner))}."
        )
    if isinstance(method, Blind):
        changes = {name: _parsed(name, inner[name], text) for name, text in given.items() if name not in own}
        method = method.replace(restoration=method.restoration.replace(**changes))
    return method.replace(**{name: _parsed(name, own[name], text) for name, text in given.items() if name in own})


def apply_flags(
    recipe: Recipe, method: str | None, preset: str | None, sharpen: bool, flags: Mapping[str, str | None]
) -> Recipe:
    """The recipe with the flags in place of its own values."""
    channels = list(recipe.channels)
    chosen = recipe.method
    if method and method_named(method) is not type(chosen):
        chosen, channels = method_named(method)(), [each.replace(method=None) for each in channels]
    if preset:
        if preset not in chosen.presets:
            raise InputError(f"{chosen.title} has no preset {preset!r}. It has: {', '.join(chosen.presets) or 'none'}.")
        chosen = chosen.replace(**chosen.presets[preset])
    warp = {
        name.removeprefix("sharpen_"): _parsed(name, field, text)
        for name, field in _WARP.items()
        if (text := flags.get(name))
    }
    if isinstance(chosen, Warp):
        chosen = chosen.replace(**warp)
    elif warp or sharpen:
        recipe = recipe.replace(sharpen=(recipe.sharpen or Warp()).replace(**warp))
        channels = [each.replace(sharpen=each.sharpen and each.sharpen.replace(**warp)) for each in channels]
    optics = optics_from(flags)
    if len(optics) == 1:
        recipe = recipe.replace(optics=recipe.optics.replace(**optics[0]))
        # A flag also wins over what the recipe says of single channels.
        channels = [
            each.replace(
                optics=Optics(**{name: value for name, value in each.optics.given().items() if name not in optics[0]})
            )
            for each in channels
        ]
    elif len(channels) not in (0, len(optics)):
        raise InputError(f"The flags list {len(optics)} channels, and the recipe has {len(channels)}.")
    else:
        channels = [
            each.replace(optics=each.optics.replace(**values))
            for each, values in zip(channels or [ChannelRecipe()] * len(optics), optics, strict=True)
        ]
    channels = [each.replace(method=each.method and _changed(each.method, flags)) for each in channels]
    return recipe.replace(method=_changed(chosen, flags), channels=tuple(channels))
