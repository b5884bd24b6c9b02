"""A retrieved pupil beside the bead that it was fitted to. No display is needed."""

from typing import TYPE_CHECKING

import numpy as np

from clearstack.model.arrays import Array, Spacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_pupil(
    wavefront: Array,
    terms: dict[str, float],
    errors: dict[str, float],
    measured: Array,
    fitted: Array,
    spacing: Spacing,
) -> "Figure":
    """On the left the wavefront and the terms. On the right, sections of the measured bead above the fitted one's."""
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure

    figure = Figure((13, 4.6), layout="constrained")
    parts = figure.add_gridspec(2, 2, width_ratios=(1, 2.6))
    pupil, bars = (figure.add_subfigure(parts[row, 0]).subplots() for row in range(2))
    limit = max(float(np.nanmax(np.abs(wavefront))), 0.5)
    pupil.figure.colorbar(pupil.imshow(wavefront, "RdBu_r", vmin=-limit, vmax=limit), ax=pupil, label="rad")
    pupil.set_title("Wavefront")
    pupil.set_axis_off()
    labels = [name.replace("_", " ") for name in terms]
    bars.barh(labels, list(terms.values()), xerr=[2 * errors[name] for name in terms])
    bars.axvline(0, color="black", linewidth=0.8)
    reach = 1.15 * max(0.2, *map(abs, terms.values()))
    bars.set(xlabel="rad RMS", xlim=(-reach, reach))
    bars.invert_yaxis()

    z, y, x = (side // 2 for side in measured.shape)
    apart = max(z // 2, 1)
    sections = {f"XY at {step * spacing[0]:.2g} µm": (np.s_[z + step], 1, 2) for step in (-apart, 0, apart)}
    sections |= {"XZ": (np.s_[:, y], 0, 2), "YZ": (np.s_[:, :, x], 0, 1)}
    halves = np.multiply(measured.shape, spacing) / 2
    grid = figure.add_subfigure(parts[:, 1]).subplots(2, len(sections))
    for column, (title, (cut, down, across)) in zip(grid.T, sections.items(), strict=True):
        # Both rows share a scale, whose square root shows the rings.
        scale = PowerNorm(0.5, 0, max(float(measured[cut].max()), float(fitted[cut].max())), clip=True)
        extent = (-halves[across], halves[across], halves[down], -halves[down])
        for axes, bead in zip(column, (measured, fitted), strict=True):
            axes.imshow(bead[cut], "magma", scale, extent=extent, interpolation="nearest")
            axes.tick_params(labelsize=7)
        column[0].set_title(title)
        column[1].set_xlabel("µm")
    grid[0, 0].set_ylabel("Measured")
    grid[1, 0].set_ylabel("Fitted")
    return figure
