"""One self-contained HTML page about a run."""

import base64
import os
from html import escape
from pathlib import Path

import imagecodecs
import numpy as np

from clearstack.io.atomic import write_text
from clearstack.io.charts import line_chart
from clearstack.model.arrays import Array, LazyArray, Spacing
from clearstack.model.optics import Optics
from clearstack.model.settings import Settings
from clearstack.model.stack import Stack
from clearstack.pipeline.recipe import ChannelRecord
from clearstack.pipeline.result import Result
from clearstack.psf.geometry import fwhm

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
.row { display: flex; flex-wrap: wrap; gap: 1em } figure { margin: 0 } figcaption { font-size: 13px; color: #555 }
img { image-rendering: pixelated; display: block }
td, th { text-align: left; padding: 0 1.5em 0 0; font-weight: normal }
.warning { color: #9a3b00 } pre { background: #f4f4f4; padding: 1em; overflow: auto }
"""
_LONGEST_SIDE = 1024


def write_report(path: str | os.PathLike[str], raw: Stack | LazyArray, result: Result, overwrite: bool = False) -> Path:
    """Write the page for a result and the image that it came from. It shows the first time point."""
    source = raw if isinstance(raw, Stack) else Stack(raw, result.stack.axes)
    title = escape(source.path.name if source.path else "Deconvolution")
    parts = [
        f"<!DOCTYPE html><html lang='en'><meta charset='utf-8'><title>{title}</title><style>{_STYLE}</style>",
        f"<h1>{title}</h1><p>{escape(result.recipe.software or '')} on the {escape(result.device)}, "
        f"{result.seconds:.1f} s.</p>",
        *(f"<p class='warning'>Warning: {escape(text)}</p>" for text in result.warnings),
    ]
    for at, record in enumerate(result.recipe.record):
        if record.method:
            parts += _channel(source, result, at, record)
    parts.append(f"<h2>Recipe</h2><pre>{escape(result.recipe.to_json())}</pre></html>")
    write_text(Path(path), "\n".join(parts), overwrite)
    return Path(path)


def methods_paragraph(result: Result, record: ChannelRecord) -> tuple[str, list[str]]:
    """A sentence or three for a paper's methods section, and their references."""
    method = record.method
    assert method
    text = [f"Images were restored in {result.recipe.software} by {method.summary} ({_listed(method)})."]
    references = list(method.references)
    if method.blind:
        text.append("The PSF was estimated from the image.")
    elif record.optics:
        fitted = ", with its aberration fitted to the image" * result.recipe.refine_psf
        text.append(
            f"The PSF was computed by the {record.optics.model.title()} model{fitted} ({_listed(record.optics)})."
        )
        references += ["Gibson SF, Lanni F (1991). J Opt Soc Am A 8, 1601-1613."] * (
            record.optics.model == "gibson-lanni"
        )
    elif result.recipe.psf_source == "measured":
        text.append("A measured PSF was used.")
    if result.input_spacing:
        text.append(f"Voxels were {' × '.join(f'{step:.4g}' for step in result.input_spacing)} µm.")
    if record.sharpen:
        text.append(f"This was followed by {record.sharpen.summary}, which does not preserve intensities.")
        references += record.sharpen.references
    return " ".join(text), references


def _values(settings: Settings, everything: bool) -> list[tuple[str, str]]:
    rows = []
    for name, field in settings.parameters().items():
        value = getattr(settings, name)
        if value is not None and (everything or value != field.default):
            rows.append((field.label, f"{f'{value:.4g}' if isinstance(value, float) else value} {field.unit}".strip()))
    nested = [value for _, value in settings if isinstance(value, Settings)]
    return rows + [row for each in nested for row in _values(each, everything)]


def _listed(settings: Settings) -> str:
    return (
        ", ".join(
            f"{label if label[1:2].isupper() else label.lower()} {value}" for label, value in _values(settings, False)
        )
        or "default settings"
    )


def _channel(source: Stack, result: Result, at: int, record: ChannelRecord) -> list[str]:
    assert record.method
    channel = result.channels[at]
    parts = [f"<h2>{escape(source.channel_label(at))}</h2>"] if source.size("C") > 1 else []
    before, after = source.volume(0, at), result.stack.volume(0, at)
    stride = max(1, max(after.shape[-2:]) // 256)
    survey = np.nan_to_num(np.asarray(after[..., ::stride, ::stride], np.float32))
    brightest = [
        (index + 0.5) / side
        for index, side in zip(np.unravel_index(survey.argmax(), survey.shape), survey.shape, strict=True)
    ]
    views = [_sections(before, brightest, result.input_spacing), _sections(after, brightest, result.spacing)]
    for name in views[0]:
        parts.append("<div class='row'>")
        parts += [
            _figure(*view[name], f"{label}, {name}") for label, view in zip(("Before", "After"), views, strict=True)
        ]
        parts.append("</div>")
    if channel.psf is not None:
        unit = "µm" if result.input_spacing else "px"
        widths = " × ".join(f"{width:.3g}" for width in fwhm(np.pad(channel.psf, 1), result.input_spacing))
        sections = _sections(np.sqrt(channel.psf), [0.5] * channel.psf.ndim, result.input_spacing)
        figures = "".join(
            _figure(*section, f"Square root of the PSF, {name}", 220) for name, section in sections.items()
        )
        parts.append(f"<h3>PSF</h3><p>FWHM {widths} {unit}.</p><div class='row'>{figures}</div>")
    charts = [
        line_chart(name, curve.x_label, curve.y_label, {"": (curve.x, curve.y)}, curve.log_x, curve.log_y)
        for name, curve in result.curves(at).items()
    ]
    parts.append(f"<h3>Curves</h3><div class='row'>{''.join(charts)}</div>" * bool(charts))
    rows = _values(record.method, True) + (_values(record.optics or Optics(), False))
    parts.append(
        "<h3>Settings</h3><table>"
        + "".join(f"<tr><th>{escape(label)}<td>{escape(value)}" for label, value in rows)
        + "</table>"
    )
    parts.append(f"<p>{escape(' '.join((*record.notes, record.stopped)))}</p>")
    paragraph, references = methods_paragraph(result, record)
    parts.append(
        f"<h3>Methods</h3><p>{escape(paragraph)}</p><ul>{''.join(f'<li>{escape(each)}' for each in references)}</ul>"
    )
    return parts


def _sections(volume: LazyArray, shares: list[float], spacing: Spacing | None) -> dict[str, tuple[Array, float]]:
    """XY and XZ through a point given as shares of each axis, each with its height over its width."""
    size = np.multiply(volume.shape, spacing or 1.0)
    skip = slice(None, None, -(-max(volume.shape[-2:]) // _LONGEST_SIDE))
    if len(volume.shape) == 2:
        return {"XY": (np.asarray(volume[skip, skip]), size[0] / size[1])}
    z, y = (int(share * side) for share, side in zip(shares, volume.shape[:2], strict=False))
    return {
        "XY": (np.asarray(volume[z, skip, skip]), size[1] / size[2]),
        "XZ": (np.asarray(volume[:, y, skip]), size[0] / size[2]),
    }


def _figure(section: Array, aspect: float, caption: str, width: int = 460) -> str:
    values = np.nan_to_num(section.astype(np.float64), posinf=0, neginf=0)
    low, high = values.min(), np.quantile(values, 0.999)
    png = imagecodecs.png_encode((255 * ((values - low) / ((high - low) or 1)).clip(0, 1)).astype(np.uint8))
    return (
        f"<figure><img alt='{caption}' width='{width}' height='{max(4, min(round(width * aspect), 900))}' "
        f"src='data:image/png;base64,{base64.b64encode(png).decode()}'>"
        f"<figcaption>{caption}. Black {low:.3g}, white {high:.3g}.</figcaption></figure>"
    )
