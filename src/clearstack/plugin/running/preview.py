"""A small region, restored again at every edit and shown in place over the raw image."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QWidget

from clearstack.model.arrays import Array, Region
from clearstack.model.errors import InputError
from clearstack.model.findings import Findings
from clearstack.model.progress import Update
from clearstack.model.stack import Stack
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.regions import RegionRunner, Request
from clearstack.plugin.layers.contrast import limits, set_limits
from clearstack.plugin.layers.selection import Selection
from clearstack.plugin.layers.stacks import ROLE
from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.running.worker import Ticket, Worker, explain
from clearstack.plugin.widgets.controls import button, debounced
from clearstack.plugin.widgets.layout import tight

#: The side of the region at the centre of the view, by the image's number of dimensions.
_SIDES = {2: 512, 3: 64}


class Preview(QWidget):
    """The tick box and the button, and the layer that they control."""

    message = Signal(str)
    progressed = Signal(object)
    settled = Signal(object)
    frame_shown = Signal()

    def __init__(
        self, viewer: Any, inputs: InputPanel, settings: Callable[[], tuple[Recipe, Stack | None, str]]
    ) -> None:
        super().__init__()
        self._viewer, self._inputs, self._settings = viewer, inputs, settings
        self.runner, self.worker = RegionRunner(), Worker(self)
        self.layer: Any = None
        self.box: Any = None
        self._last: tuple[Any, ...] = ()
        self.enabled = QCheckBox("Preview")
        self.enabled.setToolTip("Restore a small region at every edit: the centre of the view, or a box that you draw.")
        self.box_button = button("Box", "Draw or drag a rectangle to set the region.", self._draw_box)
        layout = tight(QHBoxLayout(self))
        layout.addWidget(self.enabled)
        layout.addWidget(self.box_button)
        self._timer, self._view_timer = (debounced(self, self._refresh, 40), debounced(self, self._follow_view, 250))
        self.enabled.toggled.connect(self.request)
        viewer.scene.camera.events.center.connect(self._view_moved)
        viewer.dims.events.point.connect(self._view_moved)
        viewer.layers.events.removed.connect(self._layer_removed)

    def request(self, *_: Any) -> None:
        """Note an edit: what is being computed is stale now, and the new region follows once edits pause."""
        self.worker.abandon()
        if self.enabled.isChecked():
            return self._timer.start()
        self._timer.stop()
        self._remove()

    def switch_off(self) -> None:
        self.enabled.setChecked(False)

    def current_request(self) -> Request:
        selection, (recipe, psf, device) = self._inputs.selection, self._settings()
        selection.calibrate(recipe.spacing or selection.stack.spacing)
        time, region = self._place(selection)
        return Request(selection.stack, recipe, region, psf, time, self._inputs.current_channel, device)

    def _place(self, selection: Selection) -> tuple[int, Region]:
        shape, position = selection.stack.spatial_shape, selection.position()
        spans = []
        for axis, side in zip("YX", shape[-2:], strict=True):
            size = min(side, _SIDES[len(shape)])
            start = min(max(position[axis] - size // 2, 0), side - size)
            if self.box is not None and len(self.box.data):
                along = [
                    selection.layers[0].world_to_data(self._world(corner))[selection.axes.index(axis)]
                    for corner in self.box.data[-1]
                ]
                start = min(max(round(min(along)), 0), side - 1)
                size = min(max(round(max(along)) - start, 8), side - start)
            spans.append(slice(start, start + size))
        return position.get("T", 0), (*[slice(0, side) for side in shape[:-2]], *spans)

    def _world(self, corner: Array) -> list[float]:
        return [*self._viewer.dims.point[:-2], *self.box.data_to_world(corner)]

    def _refresh(self) -> None:
        try:
            request, selection = self.current_request(), self._inputs.selection
        except InputError as error:
            self._remove()
            return self.message.emit(explain(error))
        self._last, runner, show, progress = ((request.time, request.region), self.runner, self._show, self._progress)

        def task(ticket: Ticket) -> tuple[Array, Findings]:
            def on_update(update: Update) -> None:
                ticket.post(progress, replace(update, image=None, psf=None))

            try:
                return runner.preview(
                    request, lambda image: ticket.post(show, selection, request, image), on_update, ticket.cancel
                )
            except Exception:
                # The last settings' picture must not pass for these settings'.
                ticket.post(remove)
                raise

        def done(outcome: tuple[Array, Findings]) -> None:
            show(selection, request, outcome[0])
            self.settled.emit(outcome[1])

        remove = self._remove
        self.worker.start(task, done)

    def _progress(self, update: Update) -> None:
        self.progressed.emit(update)

    def _show(self, selection: Selection, request: Request, image: Array) -> None:
        data = selection.as_layer(image, "ZYX"[-image.ndim :])
        place = selection.placement(request.region, image.shape, T=request.time, C=request.channel)
        if self.layer is not None and (
            self.layer.ndim != data.ndim or self.layer.metadata["of"] != id(selection.layer_of(request.channel))
        ):
            self._remove()
        if self.layer is None:
            active, look = (
                self._viewer.layers.selection.active,
                selection.look(request.channel) | {"blending": "translucent"},
            )
            metadata = {ROLE: "view", "of": id(selection.layer_of(request.channel))}
            self.layer = self._viewer.add_image(
                data, name="Preview", contrast_limits=limits(image), metadata=metadata, **place, **look
            )
            self._viewer.layers.selection.active = active
        else:
            self.layer.data = data
            if not (
                np.array_equal(self.layer.scale, place["scale"])
                and np.array_equal(self.layer.translate, place["translate"])
            ):
                self.layer.scale, self.layer.translate = place["scale"], place["translate"]
            set_limits(self.layer, *limits(image))
        self.frame_shown.emit()

    def _remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _draw_box(self) -> None:
        if not self._inputs.ready:
            return self.message.emit("Open an image first.")
        if self.box is None:
            selection = self._inputs.selection
            rows, columns = self._place(selection)[1][-2:]
            source = selection.layers[0]
            self.box = self._viewer.add_shapes(
                [np.array([[rows.start, columns.start], [rows.stop, columns.stop]])],
                shape_type="rectangle",
                name="Preview region",
                edge_color="yellow",
                face_color="transparent",
                edge_width=math.ceil(selection.stack.size("X") / 400),
                scale=source.scale[-2:],
                translate=source.translate[-2:],
                units=source.units[-2:],
            )
            self.box.events.data.connect(self._view_moved)
        self._viewer.layers.selection.active = self.box
        self.box.mode = "select"
        self.enabled.setChecked(True)

    def _view_moved(self, _: Any) -> None:
        if self.enabled.isChecked():
            self._view_timer.start()

    def _follow_view(self) -> None:
        if self._inputs.ready and self._place(self._inputs.selection) != self._last:
            self.request()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.box:
            self.box = None
            self._view_moved(event)
        elif event.value is self.layer:
            self.layer = None
            self.enabled.setChecked(False)
