"""Looking at a modelled PSF, and distilling one from beads."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QTabWidget

from clearstack.io.writing import write
from clearstack.model.arrays import Array, Spacing, as_spacing
from clearstack.model.errors import InputError
from clearstack.model.stack import Stack
from clearstack.plugin.docks.base import Dock
from clearstack.plugin.layers.opening import layers_of
from clearstack.plugin.layers.selection import Selection
from clearstack.plugin.layers.stacks import KEY, ROLE, Known
from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.panels.optics import OpticsForm
from clearstack.plugin.panels.status import Status
from clearstack.plugin.running.worker import Worker
from clearstack.plugin.widgets.controls import button, debounced, folded, note, scrolling
from clearstack.plugin.widgets.dialogs import IMAGE_FILES, ask_to_save
from clearstack.plugin.widgets.forms import Form
from clearstack.plugin.widgets.layout import column, row
from clearstack.plugin.widgets.numbers import parse_numbers
from clearstack.psf.beads import Beads, BeadSettings, measure_beads
from clearstack.psf.geometry import fwhm
from clearstack.psf.models import model_psf, sampling_warnings

_SIDE = 150


class PSFDock(Dock):
    def build(self) -> None:
        self.psf: Stack | None = None
        self.worker = Worker(self)
        self.inputs, self.optics, self.beads = (
            InputPanel(self.viewer),
            OpticsForm(),
            Form(BeadSettings.parameters(), "not given"),
        )
        self.status, self.widths, self.tabs = Status(self.worker), note(), QTabWidget()
        self.sections = {name: QLabel() for name in ("XY", "XZ")}
        for name, label in self.sections.items():
            label.setFixedSize(_SIDE, _SIDE)
            label.setAlignment(Qt.AlignmentFlag.AlignCenter)
            label.setToolTip(f"The {name} section through the focus, as the square root of the intensity.")
        self.measure_button = button(
            "Measure beads", "Find, align and average the beads in the image.", self.status.guarded(self._measure)
        )
        self.add_button = button(
            "Add as a layer", "The Deconvolve dock can then choose it as its PSF.", self.status.guarded(self._add)
        )
        self.save_button = button("Save…", "Save the PSF with its voxel size.", self.status.guarded(self._save))
        self.tabs.addTab(scrolling(column(self.optics, folded(self.optics.advanced))), "From the optics")
        self.tabs.addTab(column(self.beads, self.beads.advanced, self.measure_button), "From beads")
        pictures = row(*(column(QLabel(name), label) for name, label in self.sections.items()))
        self.lay_out(
            self.inputs,
            self.tabs,
            pictures,
            self.widths,
            row(self.add_button, self.save_button),
            self.status,
            stretch=(1,),
        )
        self._timer = debounced(self, self.status.guarded(self._model), 120)
        self.inputs.selected.connect(self._image_chosen)
        self.inputs.message.connect(self.status.say)
        self.inputs.channel.currentIndexChanged.connect(self.optics.show_channel)
        for signal in (self.inputs.changed, self.optics.changed, self.tabs.currentChanged):
            signal.connect(self._edited)
        self._image_chosen()
        self._edited()

    def _image_chosen(self) -> None:
        if self.inputs.ready:
            self.optics.set_stack(self.inputs.selection.stack, self.inputs.current_channel)

    def _edited(self, *_: Any) -> None:
        if self.tabs.currentIndex() == 0:
            self._timer.start()

    def _spacing(self) -> Spacing:
        text = self.inputs.spacing.text()
        if not text.strip():
            raise InputError("The spacing is missing. Type Z, Y, X in micrometres.")
        return as_spacing(parse_numbers(text, "The spacing", several=True))

    def _model(self) -> None:
        self._show(None)
        optics, spacing = self.optics.optics(), self._spacing()

        def done(psf: Array) -> None:
            self._show(Stack(psf, "ZYX"[-psf.ndim :], spacing, (optics.completed(),)))
            self.status.tell(f"{' × '.join(map(str, psf.shape))} voxels.", sampling_warnings(optics, spacing), [])

        self.worker.start(lambda _: model_psf(optics, spacing), done)

    def _measure(self) -> None:
        selection, spacing, diameter = (
            self.inputs.selection,
            self._spacing(),
            BeadSettings(**self.beads.values()).diameter,
        )
        channel, time = self.inputs.current_channel, selection.position().get("T", 0)

        def done(found: Beads) -> None:
            selection.calibrate(spacing)
            self._show(Stack(found.psf, "ZYX"[-found.psf.ndim :], spacing))
            self._add_points(selection, found)
            self._add()
            self.status.tell(found.summary(), found.warnings, [])

        self._timer.stop()
        self.worker.start(lambda _: measure_beads(selection.stack.volume(time, channel), spacing, diameter), done)

    def _add_points(self, selection: Selection, found: Beads) -> None:
        source = selection.layers[0]
        places = [selection.axes.index(axis) for axis in "ZYX"[-found.psf.ndim :]]
        grid = {key: [getattr(source, key)[at] for at in places] for key in ("scale", "translate", "units")}
        skipped = [(reason, place) for reason, each in found.rejected.items() for place in each]
        style = {"size": 12, "face_color": "transparent", "border_width": 0.1, **grid}
        self.viewer.add_points(found.used, name="Beads used", border_color="lime", **style)
        if skipped:
            features = {"reason": [reason for reason, _ in skipped]}
            self.viewer.add_points(
                [place for _, place in skipped],
                name="Beads skipped",
                border_color="red",
                features=features,
                text="reason",
                **style,
            )
        if found.psf.ndim == 3:
            # napari draws a point only in its own plane.
            plane = np.sort(np.asarray(found.used)[:, 0])[len(found.used) // 2]
            self.viewer.dims.set_point(self.viewer.dims.ndim - 3, grid["translate"][0] + plane * grid["scale"][0])

    def _show(self, psf: Stack | None) -> None:
        self.psf = psf
        self.widths.clear()
        for label in self.sections.values():
            label.clear()
        if psf is None or psf.spacing is None:
            return
        data, steps = psf.data.reshape(-1, *psf.data.shape[-2:]), (0.0, *psf.spacing)[-3:]
        self.sections["XY"].setPixmap(_picture(data[len(data) // 2], steps[1], steps[2]))
        if psf.data.ndim == 3:
            self.sections["XZ"].setPixmap(_picture(data[:, data.shape[1] // 2], steps[0], steps[2]))
        listed = zip(psf.axes, fwhm(np.pad(psf.data, 1), psf.spacing), strict=True)
        self.widths.setText("FWHM " + ", ".join(f"{axis} {width:.3f}" for axis, width in listed) + " µm")

    def _current(self) -> Stack:
        if self.psf is None:
            raise InputError("There is no PSF yet. Fill in the optics and the spacing, or measure beads.")
        return self.psf

    def _add(self) -> None:
        psf = self._current()
        if self.inputs.ready and len(self.inputs.selection.stack.spatial_shape) == psf.data.ndim:
            self.inputs.selection.calibrate(psf.spacing)
            self.inputs.selection.add_psf(psf, "PSF")
            return
        data, options, _ = layers_of(psf, "PSF")[0]
        self.viewer.add_image(
            data, **options | {"colormap": "inferno", "gamma": 0.5, "metadata": {ROLE: "psf", KEY: Known.of(psf)}}
        )

    def _save(self) -> None:
        psf = self._current()
        if path := ask_to_save(self, "Save the PSF", "psf.ome.tif", IMAGE_FILES):
            write(path, psf, overwrite=True)
            self.status.say(f"Saved {path.name}.")


def _picture(section: Array, row_step: float, column_step: float) -> QPixmap:
    grey = np.ascontiguousarray(255 * np.sqrt(section / section.max()), np.uint8)
    height, width = grey.shape
    image = QImage(grey.tobytes(), width, height, width, QImage.Format.Format_Grayscale8).copy()
    zoom = _SIDE / max(height * row_step, width * column_step)
    return QPixmap.fromImage(
        image.scaled(max(1, round(width * column_step * zoom)), max(1, round(height * row_step * zoom)))
    )
