"""Deciding what each channel gets: its optics, its PSF and its method."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

from clearstack.io.reading import read
from clearstack.methods.base import Method
from clearstack.methods.warp import Warp
from clearstack.model.arrays import Array, Shape, Spacing, as_image, as_spacing
from clearstack.model.errors import InputError, MissingValuesError
from clearstack.model.findings import Findings
from clearstack.model.optics import Optics
from clearstack.model.stack import Stack
from clearstack.pipeline.recipe import ChannelRecipe, Recipe
from clearstack.psf.geometry import fwhm, trim
from clearstack.psf.measured import prepare_psf
from clearstack.psf.models import model_psf, sampling_warnings


@dataclass
class ChannelPlan:
    """How one channel is restored. Tuning replaces `method`, `sharpen`, `optics` and `psf` by what it chose."""

    name: str
    #: None passes the channel through.
    method: Method | None
    sharpen: Warp | None = None
    psf: Array | None = None
    #: The PSF without an empty rim, which would only enlarge the transforms.
    working_psf: Array | None = None
    #: The optics that `psf` was modelled from, if it was.
    optics: Optics | None = None
    #: The saturation level of each time point that has been looked at.
    ceilings: dict[int, float] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)

    def use(self, psf: Array | None, optics: Optics | None = None) -> None:
        self.psf, self.optics = psf, optics
        self.working_psf = psf if psf is None or (self.method and self.method.blind) else trim(psf, 1e-6)

    def psf_shape(self, ndim: int) -> Shape:
        return (1,) * ndim if self.working_psf is None else self.working_psf.shape


def calibrated(stack: Stack, recipe: Recipe) -> Stack:
    """The stack with the recipe's spacing and optics in place of the file's."""
    count = stack.size("C")
    if recipe.channels and len(recipe.channels) != count:
        raise InputError(
            f"The recipe has settings for {len(recipe.channels)} channels, and the image has {count}. "
            "Use a recipe that was made for such images."
        )
    origins, optics = dict(stack.origins), []
    for at, (own, channel) in enumerate(zip(stack.optics, recipe.channels or (ChannelRecipe(),) * count, strict=True)):
        # A value for all channels does not turn transmitted light into fluorescence, unless it is the only one.
        shared = {} if own.modality == "transmitted" and count > 1 else recipe.optics.given()
        changes = shared | channel.optics.given()
        optics.append(own.replace(**changes))
        origins |= {f"{name}.{at}": "user" for name in changes}
    if recipe.spacing is None:
        return replace(stack, optics=tuple(optics), origins=origins)
    spacing = as_spacing(recipe.spacing, len(stack.spatial_shape))
    return replace(stack, optics=tuple(optics), spacing=spacing, origins=origins | {"spacing": "user"})


def plan_channels(stack: Stack, recipe: Recipe, psf: Any = None, only: int | None = None) -> list[ChannelPlan]:
    """A plan for each channel of a `calibrated` stack. With `only`, no other channel gets its PSF.

    `psf` is an array, a Stack or a path, or a list of them with one for each channel.
    """
    count = stack.size("C")
    plans = []
    for at, channel in enumerate(recipe.channels or (ChannelRecipe(),) * count):
        plan = ChannelPlan(stack.channel_names[at], channel.method or recipe.method, channel.sharpen or recipe.sharpen)
        if channel.skip:
            plan.method = plan.sharpen = None
            plan.findings.notes.append("The channel was skipped, and passed through as it is.")
        elif stack.optics[at].modality == "transmitted":
            plan.method = plan.sharpen = None
            plan.findings.warn("Transmitted light is not deconvolved; the channel was passed through.")
        plans.append(plan)
    wanting = {at: plan for at, plan in enumerate(plans) if plan.method and plan.method.psf_use != "none"}
    if only is not None:
        wanting = {at: plan for at, plan in wanting.items() if at == only}
    psf = recipe.psf if psf is None else psf
    if recipe.psf_source == "measured" and psf is None and wanting:
        raise InputError("The recipe uses a measured PSF that has no file. Save the PSF, and give it (--psf).")
    if psf is not None and recipe.psf_source in ("auto", "measured"):
        _measure(wanting, stack, psf)
    elif recipe.psf_source != "none":
        _model(wanting, stack, insist=recipe.psf_source == "optics" or recipe.refine_psf)
    if recipe.refine_psf and any(plan.optics is None for plan in wanting.values()):
        raise InputError(
            "Only a PSF that is modelled from the optics can be refined. Drop the measured PSF, or the refining."
        )
    return plans


def _model(plans: dict[int, ChannelPlan], stack: Stack, insist: bool) -> None:
    lacking: dict[str, list[int]] = {}
    for at, plan in plans.items():
        assert plan.method
        missing = stack.optics[at].missing + ("spacing",) * (stack.spacing is None)
        if not missing:
            use_optics(plan, stack.optics[at], stack)
        elif insist or plan.method.psf_use == "required":
            for name in missing:
                lacking.setdefault(name, []).append(at)
    if lacking:
        listed = [
            name.replace("_", " ") + f" (channel {', '.join(map(str, where))})" * (len(where) < len(plans))
            for name, where in lacking.items()
        ]
        raise MissingValuesError(
            f"No PSF can be modelled without: {', '.join(listed)}. Give what is missing, or a measured PSF.",
            tuple(lacking),
        )


def use_optics(plan: ChannelPlan, optics: Optics, stack: Stack) -> None:
    """Model the channel's PSF, and say what was assumed for it."""
    assert stack.spacing
    single = stack.size("Z") == 1
    spacing = stack.spacing[-2:] if single else stack.spacing
    psf = model_psf(optics, spacing)
    plan.use(psf[None] if single and "Z" in stack.axes else psf, optics.completed())
    if assumed := optics.assumed():
        fields = Optics.parameters()
        listed = ", ".join(
            f"{fields[name].label.lower()} {value} {fields[name].unit}".strip() for name, value in assumed.items()
        )
        plan.findings.warn(f"Not given, so assumed: {listed}.")
    for text in sampling_warnings(optics, spacing):
        plan.findings.warn(text)


def _measure(plans: dict[int, ChannelPlan], stack: Stack, source: Any) -> None:
    # A list of lists is one PSF, typed out.
    listed = isinstance(source, list | tuple) and not any(isinstance(each, list | tuple) for each in source)
    given = [psf for each in (source if listed else [source]) for psf in _psfs_in(each, stack.size("C"))]
    if len(given) not in (1, stack.size("C")):
        raise InputError(f"There are {len(given)} PSFs for {stack.size('C')} channels. Give one, or one for each.")
    for at, plan in plans.items():
        psf, spacing = given[at % len(given)]
        known = stack.spacing or stack.pixel_size
        psf, changes = prepare_psf(psf, stack.spatial_shape, known, spacing)
        plan.use(psf)
        if len(given) < len(plans):
            changes.append("One PSF served all channels, although a PSF widens with the wavelength.")
        if bool(known) != bool(spacing):
            plan.findings.notes.append("The PSF was taken to have the image's voxel size.")
        if max(fwhm(psf)[-2:]) < 1.5:
            changes.append("Undersampled: the PSF is less than 1.5 pixels wide, so there is little blur to remove.")
        for text in changes:
            plan.findings.warn(text)


def _psfs_in(source: Any, channels: int) -> list[tuple[Any, Spacing | None]]:
    if isinstance(source, str | os.PathLike):
        source = read(source)
    if not isinstance(source, Stack):
        return [(as_image(source, "PSF"), None)]
    spacing = source.spacing or source.pixel_size
    if source.axes == "TYX" or (source.axes == "CYX" and source.size("C") != channels):
        # The planes of a PSF are often saved as frames or channels.
        return [(source.data, spacing)]
    if source.size("T") > 1:
        raise InputError("The PSF has several time points. Save one of them, and use that.")
    return [(source.volume(0, at), spacing) for at in range(source.size("C"))]
