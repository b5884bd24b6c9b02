"""clearstack gui, run, info, psf and beads."""

from pathlib import Path
from typing import Annotated, Any

import typer

import clearstack
from clearstack.cli.flags import apply_flags, numbers, optics_from, with_flags
from clearstack.cli.terminal import flags_hint, plain_errors, progress_bar, say
from clearstack.compute.threads import set_threads
from clearstack.io.atomic import check_target
from clearstack.io.reading import format_of, read
from clearstack.io.writing import write
from clearstack.methods.registry import METHODS
from clearstack.model.errors import InputError, MissingValuesError
from clearstack.model.optics import Optics
from clearstack.model.stack import Stack
from clearstack.pipeline.batch import SUMMARY, run_batch
from clearstack.pipeline.describe import describe
from clearstack.pipeline.plan import calibrated
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.report import write_report
from clearstack.pipeline.run import check_output, run
from clearstack.psf.beads import BeadSettings, measure_beads
from clearstack.psf.geometry import fwhm
from clearstack.psf.models import model_psf, sampling_warnings

app = typer.Typer(
    help="Self-tuning deconvolution of microscopy stacks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_RECIPE = Recipe.parameters()
Output = Annotated[Path, typer.Option("--output", "-o", help="NAME.ome.tif, NAME.tif (ImageJ) or NAME.ome.zarr.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
SpacingFlag = Annotated[
    str | None, typer.Option("--spacing", metavar="Z,Y,X", help="Voxel size in µm, in place of the file's.")
]
Scene = Annotated[int | None, typer.Option(help="The scene or series, from 0. Default: the first, or all in a batch.")]
Axes = Annotated[str | None, typer.Option(help="What the file's dimensions are, in its own order, such as TYX.")]


def _spacing(text: str | None) -> tuple[float, ...] | None:
    return numbers(text, "spacing") if text else None


def _version(wanted: bool) -> None:
    if wanted:
        say(clearstack.__version__)
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def gui(files: Annotated[list[Path] | None, typer.Argument(help="Files to open. Default: a sample.")] = None) -> None:
    """Open napari with the Deconvolve dock."""
    with plain_errors():
        from clearstack.plugin.launch import launch

        launch(files or [])


@app.command()
def info(file: Path, scene: Scene = None, axes: Axes = None) -> None:
    """Show a file's axes, spacing and optics, and where each came from."""
    with plain_errors():
        say("\n".join(describe(read(file, scene or 0, axes, lazy=True))))


@app.command("run")
@with_flags("Method", "Optics", "Grid warping")
def run_command(
    inputs: Annotated[list[Path], typer.Argument(help="Image files, or folders of them.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="NAME.ome.tif, NAME.tif (ImageJ) or NAME.ome.zarr; for a batch, a folder."),
    ],
    psf: Annotated[Path | None, typer.Option(help="A measured PSF, in place of the optics.")] = None,
    method: Annotated[str | None, typer.Option(help=f"{', '.join(METHODS)}. Default: rltv.")] = None,
    preset: Annotated[str | None, typer.Option(help="A named set of the method's settings: paper, for ibd.")] = None,
    recipe: Annotated[
        Path | None, typer.Option(help="A saved recipe, or a result that holds one. Flags override it.")
    ] = None,
    fixed: Annotated[
        bool, typer.Option("--fixed", help="Use the values that the recipe's run chose, without tuning again.")
    ] = False,
    refine_psf: Annotated[bool, typer.Option("--refine-psf", help=_RECIPE["refine_psf"].description)] = False,
    sharpen: Annotated[bool, typer.Option("--sharpen", help="Follow with grid warping. Not for photometry.")] = False,
    saturation: Annotated[float | None, typer.Option(help=_RECIPE["saturation"].description)] = None,
    spacing: SpacingFlag = None,
    scene: Scene = None,
    axes: Axes = None,
    memory: Annotated[
        str | None, typer.Option(help="Memory budget, such as 2GB. Past it, the run works in tiles.")
    ] = None,
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
    threads: Annotated[int | None, typer.Option(help="Most CPU threads. Default: all cores.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler to compute on.")
    ] = None,
    suffix: Annotated[str, typer.Option(help="The ending, and so the format, of a batch's results.")] = ".ome.tif",
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report here.")] = None,
    save_psf: Annotated[Path | None, typer.Option(help="Also save the PSF that was used or estimated.")] = None,
    save_recipe: Annotated[Path | None, typer.Option(help="Also save the recipe as JSON.")] = None,
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """Deconvolve a file, or a batch of files into a folder. Optics flags take one value, or one for each channel."""
    with plain_errors():
        set_threads(threads)
        asked = Recipe.load(recipe) if recipe else Recipe()
        asked = apply_flags(asked.fixed() if fixed else asked, method, preset, sharpen, flags)
        changes: dict[str, Any] = {
            "spacing": _spacing(spacing),
            "axes": axes,
            "refine_psf": refine_psf or None,
            "saturation": saturation,
        }
        changes |= {"psf": psf, "psf_source": "measured"} if psf else {}
        asked = asked.replace(**{name: value for name, value in changes.items() if value is not None})
        options: dict[str, Any] = {"overwrite": overwrite, "device": device, "memory": memory, "scheduler": scheduler}
        names_a_file = bool(format_of(output)) or (output.suffix[1:].isalpha() and not output.is_dir())
        if len(inputs) > 1 or not names_a_file:
            if names_a_file or report or save_psf or save_recipe:
                raise InputError(
                    "A batch writes into a folder (-o FOLDER), and takes no --report, --save-psf or --save-recipe."
                )
            return _batch(inputs, output, asked, suffix=suffix, scene=scene, **options)
        stack = read(inputs[0], scene or 0, asked.axes)
        if len(stack.scenes) > 1 and scene is None:
            say(
                f"Note: the file has {len(stack.scenes)} scenes, and this is the first. Use --scene, "
                "or -o FOLDER for all."
            )
        _check_extras([stack.path, asked.psf], output, overwrite, save_psf, report, save_recipe)
        with progress_bar() as show:
            result = run(stack, asked, output=output, on_update=show, **options)
        for text in result.warnings:
            say(f"Warning: {text}", error=True)
        say("\n".join([*result.notes, f"Wrote {output} in {result.seconds:.1f} s on the {result.device or 'CPU'}."]))
        if save_recipe:
            result.recipe.save(save_recipe, overwrite)
        if report:
            write_report(report, stack, result, overwrite)
        if save_psf:
            write(save_psf, result.psf_stack(), overwrite)


def _check_extras(inputs: list[Any], output: Path, overwrite: bool, psf: Path | None, *texts: Path | None) -> None:
    if psf:
        check_output(psf, overwrite, [*inputs, output])
    for path in filter(None, texts):
        if format_of(path):
            raise InputError(f"{path.name} is named like an image. End a report in .html and a recipe in .json.")
        check_target(path, overwrite)


def _batch(inputs: list[Path], folder: Path, recipe: Recipe, **options: Any) -> None:
    with progress_bar() as show:
        items = run_batch(inputs, folder, recipe, on_update=show, **options)
    for item in items:
        detail = item.message + flags_hint(item.missing) if item.status != "done" else item.settings
        say(f"{item.status}: {Path(item.output or item.input).name}: {detail}", error=item.status == "failed")
    failed = sum(item.status == "failed" for item in items)
    say(f"{len(items) - failed} of {len(items)} done. Settings and warnings are in {folder / SUMMARY}.")
    if failed:
        raise typer.Exit(1)


@app.command("psf")
@with_flags("Optics")
def psf_command(output: Output, spacing: SpacingFlag = None, overwrite: Overwrite = False, **flags: Any) -> None:
    """Model a PSF from the optics, and save it."""
    with plain_errors():
        values, *others = optics_from(flags)
        if others:
            raise InputError("This makes one PSF. Give one value for each flag.")
        optics, steps = Optics(**values), Recipe(spacing=_spacing(spacing)).spacing
        if optics.missing or not steps:
            raise MissingValuesError("A PSF needs more values.", optics.missing + ("spacing",) * (not steps))
        psf = model_psf(optics, steps)
        write(output, Stack(psf, "ZYX"[-psf.ndim :], steps, (optics.completed(),)), overwrite)
        for text in sampling_warnings(optics, steps) + [
            f"Assumed {name} {value}." for name, value in optics.assumed().items()
        ]:
            say(f"Warning: {text}", error=True)
        say(f"Wrote {output}. FWHM {' × '.join(f'{width:.3f}' for width in fwhm(psf, steps))} µm.")


@app.command()
def beads(
    file: Path,
    output: Output,
    diameter: Annotated[
        float | None, typer.Option(help=BeadSettings.parameters()["diameter"].description + " (µm)")
    ] = None,
    channel: Annotated[int, typer.Option(help="The channel, from 0.")] = 0,
    spacing: SpacingFlag = None,
    scene: Scene = None,
    overwrite: Overwrite = False,
) -> None:
    """Distil a PSF from an image of beads, and save it."""
    with plain_errors():
        stack = calibrated(read(file, scene or 0), Recipe(spacing=_spacing(spacing)))
        check_output(output, overwrite, [file])
        if stack.spacing is None:
            raise MissingValuesError("The file does not give its voxel size.", ("spacing",))
        if not 0 <= channel < stack.size("C"):
            raise InputError(f"There is no channel {channel}: the file has {stack.size('C')}, numbered from 0.")
        found = measure_beads(stack.volume(0, channel), stack.spacing, diameter)
        write(output, Stack(found.psf, "ZYX"[-found.psf.ndim :], stack.spacing), overwrite)
        for text in found.warnings:
            say(f"Warning: {text}", error=True)
        say(f"Wrote {output}. {found.summary()}")
