"""Line charts as SVG, for reports and the docs. No display is needed."""

import io
from collections.abc import Mapping, Sequence


def line_chart(
    title: str,
    x_label: str,
    y_label: str,
    lines: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    log_x: bool = False,
    log_y: bool = False,
) -> str:
    """The <svg> element of a chart with a line for each named (x, y)."""
    from matplotlib.figure import Figure

    figure = Figure((4.2, 2.9), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel=x_label, ylabel=y_label)
    for name, (x, y) in lines.items():
        axes.plot(x, y, marker="." if len(x) < 20 else "", label=name)
    if log_x and all(min(x) > 0 for x, _ in lines.values()):
        axes.set_xscale("log")
    if log_y and all(min(y) > 0 for _, y in lines.values()):
        axes.set_yscale("log")
    if any(lines):
        axes.legend()
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]
