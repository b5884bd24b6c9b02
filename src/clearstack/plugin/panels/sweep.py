"""One parameter over a range, on the preview's region."""

from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtWidgets import QComboBox, QLineEdit, QSpinBox, QVBoxLayout, QWidget

from clearstack.model.errors import InputError
from clearstack.pipeline.regions import Request, Sweep
from clearstack.plugin.layers.contrast import limits
from clearstack.plugin.layers.selection import Selection
from clearstack.plugin.layers.stacks import ROLE
from clearstack.plugin.panels.recipe import OPTICS, RecipePanel
from clearstack.plugin.panels.status import Status
from clearstack.plugin.running.preview import Preview
from clearstack.plugin.running.worker import Ticket, Worker
from clearstack.plugin.widgets.controls import button, note
from clearstack.plugin.widgets.forms import Field
from clearstack.plugin.widgets.layout import labelled, row, shrinkable, tight
from clearstack.plugin.widgets.numbers import format_numbers, parse_numbers
from clearstack.plugin.widgets.plots import Plot

# Where to start a sweep of a parameter that has no range of its own.
_RANGES = {"iterations": (5, 80), "sigma": (0.6, 3), "width": (0.6, 3), "strength": (0.2, 1), "spherical": (-20, 20)}
_OPTICS = ("na", "emission", "spherical", "depth", "pinhole")


class SweepTab(QWidget):
    def __init__(self, viewer: Any, panel: RecipePanel, preview: Preview) -> None:
        super().__init__()
        self._viewer, self._panel, self._preview = viewer, panel, preview
        self._fields: list[Field] = []
        self._swept: tuple[Field, Sweep] | None = None
        self.layer: Any = None
        self.worker = Worker(self)
        self.status, self.plot = Status(self.worker), Plot(viewer)
        self.parameter, self.low, self.high, self.count = QComboBox(), QLineEdit(), QLineEdit(), QSpinBox()
        self.parameter.setToolTip("The setting to vary. The others stay as they are, or as they tune.")
        self.low.setToolTip("The first value.")
        self.high.setToolTip("The last value. Weights and iterations rise by equal factors, the rest by equal steps.")
        self.count.setToolTip("How many values to try.")
        self.count.setRange(2, 40)
        self.count.setValue(6)
        self.run_button = button(
            "Sweep", "Restore the preview's region with each value.", self.status.guarded(self._run)
        )
        self.adopt_button = button(
            "Adopt this value", "Put the value in view into the settings.", self.status.guarded(self._adopt)
        )
        layout = tight(QVBoxLayout(self))
        layout.addWidget(
            labelled(
                {
                    "Parameter": shrinkable(self.parameter),
                    "From": shrinkable(self.low),
                    "To": shrinkable(self.high),
                    "Values": self.count,
                }
            )
        )
        layout.addWidget(row(self.run_button, button("Stop", "Give up the sweep.", self.worker.abandon)))
        layout.addWidget(self.plot, 1)
        for part in (
            note("Scrub with napari's new slider, or click a point of the plot."),
            self.adopt_button,
            self.status,
        ):
            layout.addWidget(part)
        self.plot.picked.connect(self._go_to)
        self.plot.failed.connect(self.status.say)
        self.parameter.currentIndexChanged.connect(self._suggest)
        panel.changed.connect(self._list_parameters)
        viewer.dims.events.point.connect(self._scrubbed)
        self._list_parameters()

    def _list_parameters(self) -> None:
        panel = self._panel
        fields = [field for name, field in panel.form.fields.items() if name in _RANGES or field.parameter.log]
        if panel.psf.value == OPTICS and not panel.optics.isHidden():
            fields += [panel.optics.fields[name] for name in _OPTICS]
        if fields != self._fields:
            self._fields = fields
            self.parameter.clear()
            self.parameter.addItems([field.label for field in fields])

    def _suggest(self, at: int) -> None:
        if at < 0:
            return
        field = self._fields[at]
        try:
            now = field.value or 0
        except InputError:
            now = 0
        ends = (
            field.parameter.log
            or _RANGES.get(field.parameter.name)
            or ((0.8 * now, now) if now else (field.parameter.low, 20))
        )
        self.low.setText(format_numbers(ends[0]))
        self.high.setText(format_numbers(ends[1]))

    def _run(self) -> None:
        field = self._fields[self.parameter.currentIndex()]
        low, high = (parse_numbers(end.text(), "The range", several=False)[0] for end in (self.low, self.high))
        geometric = (field.parameter.log or field.parameter.kind is int) and min(low, high) > 0
        spread = (np.geomspace if geometric else np.linspace)(low, high, self.count.value())
        values = list(
            dict.fromkeys(round(value) if field.parameter.kind is int else float(f"{value:.3g}") for value in spread)
        )
        self._preview.enabled.setChecked(False)
        request, selection = self._preview.current_request(), self._panel.inputs.selection
        runner, progress, name = self._preview.runner, self.status.progress, field.parameter.name

        def task(ticket: Ticket) -> Sweep:
            return runner.sweep(
                request,
                name,
                values,
                lambda update: ticket.post(progress, replace(update, image=None, psf=None)),
                ticket.cancel,
            )

        self.worker.start(task, lambda sweep: self._show(field, selection, request, sweep, bool(geometric)))

    def _show(self, field: Field, selection: Selection, request: Request, sweep: Sweep, geometric: bool) -> None:
        self._remove()
        place = selection.placement(request.region, sweep.images.shape[1:], T=request.time, C=request.channel)
        data = np.stack([selection.as_layer(image, "ZYX"[-image.ndim :]) for image in sweep.images])
        leading = {"scale": 1.0, "translate": 0.0, "units": "pixel", "axis_labels": field.parameter.label}
        options = {key: (first, *place[key]) for key, first in leading.items()} | {
            "rotate": place["rotate"],
            "affine": place["affine"],
        }
        look = selection.look(request.channel) | {"blending": "translucent"}
        self.layer = self._viewer.add_image(
            data, name="Sweep", contrast_limits=limits(sweep.images), metadata={ROLE: "view"}, **options, **look
        )
        self._swept = field, sweep
        self.plot.draw({"": (sweep.values, sweep.scores)}, field.label, sweep.score_label, log_x=geometric)
        lowest = sweep.score_label == "held-out error" and np.isfinite(sweep.scores).all()
        self._go_to(int(np.argmin(sweep.scores)) if lowest else 0)

    def _shown(self) -> int | None:
        if self._swept is None or self.layer not in self._viewer.layers:
            return None
        return int(np.clip(round(self._viewer.dims.point[-self.layer.ndim]), 0, len(self._swept[1].values) - 1))

    def _go_to(self, at: int) -> None:
        if self._shown() is not None:
            self._viewer.dims.set_point(self._viewer.dims.ndim - self.layer.ndim, at)
            self._scrubbed()

    def _scrubbed(self, _: Any = None) -> None:
        if self._swept and (at := self._shown()) is not None:
            field, sweep = self._swept
            self.plot.mark(sweep.values[at])
            self.status.say(f"{field.label} {sweep.values[at]:g}: {sweep.score_label} {sweep.scores[at]:.5g}")

    def _adopt(self) -> None:
        at = self._shown()
        if at is None or self._swept is None:
            raise InputError("There is no sweep to adopt a value from. Press Sweep first.")
        field, sweep = self._swept
        field.value = sweep.values[at]
        self._remove()
        self.status.say(f"Adopted {field.label} {sweep.values[at]:g}.")

    def _remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
