"""The part of a dock that says which image, what its axes are and how large its voxels are."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QLabel, QLineEdit, QWidget

from clearstack.model.arrays import Spacing, as_spacing
from clearstack.model.errors import InputError
from clearstack.plugin.layers.opening import file_layers
from clearstack.plugin.layers.selection import Selection
from clearstack.plugin.panels.layer_menu import LayerMenu
from clearstack.plugin.running.worker import Ticket, Worker, explain
from clearstack.plugin.widgets.controls import button
from clearstack.plugin.widgets.dialogs import ask_to_open
from clearstack.plugin.widgets.layout import labelled, row, show_row, shrinkable
from clearstack.plugin.widgets.numbers import format_numbers, parse_numbers


class InputPanel(QWidget):
    #: Another image, or the same one with other axes.
    selected = Signal()
    changed = Signal()
    message = Signal(str)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer, self._problem = viewer, ""
        self._selection: Selection | None = None
        self.opener = Worker(self)
        self.opener.failed.connect(self.message)
        self.layer = LayerMenu(
            viewer, "The image. Drop a file of any format on this dock to open it calibrated.", hidden=("view", "psf")
        )
        self.axes, self.spacing, self.scene, self.channel = QLineEdit(), QLineEdit(), QComboBox(), QComboBox()
        self.axes.setToolTip(
            "What each dimension is: T time, C channel, Z depth, then Y and X. Retype it if Z is really time."
        )
        self.spacing.setToolTip("Micrometres per voxel: Z, Y, X, or Y, X for a 2-D image.")
        self.scene.setToolTip("Open another scene of the same file.")
        self.channel.setToolTip("The channel whose optics and preview are shown.")
        self.together = QCheckBox("all")
        self.together.setChecked(True)
        self.together.setToolTip("Restore all layers that are channels of this image, not only the chosen one.")
        self._origins = {name: QLabel() for name in ("axes", "spacing")}
        for label in self._origins.values():
            label.setEnabled(False)
            label.setFixedWidth(50)
        self._channel_row = row(shrinkable(self.channel), self.together)
        labelled(
            {
                "Image": row(self.layer, button("Open…", "Open a file of any supported format.", self._browse)),
                "Scene": shrinkable(self.scene),
                "Axes": row(shrinkable(self.axes), self._origins["axes"]),
                "Spacing (µm)": row(shrinkable(self.spacing), self._origins["spacing"]),
                "Channel": self._channel_row,
            },
            self,
        )
        self.layer.changed.connect(self.reload)
        self.together.toggled.connect(self.reload)
        self.axes.editingFinished.connect(self._axes_edited)
        self.spacing.textEdited.connect(self._spacing_edited)
        self.channel.currentIndexChanged.connect(self._channel_chosen)
        self.scene.activated.connect(self._scene_chosen)
        viewer.layers.events.inserted.connect(self._layers_changed)
        viewer.layers.events.removed.connect(self._layers_changed)
        self.reload()

    @property
    def selection(self) -> Selection:
        if self._selection is None:
            raise InputError(self._problem or "There is no image. Drop a file on this dock, or use File > Open Sample.")
        return self._selection

    @property
    def ready(self) -> bool:
        return self._selection is not None

    @property
    def current_channel(self) -> int:
        return max(self.channel.currentIndex(), 0)

    def given_spacing(self) -> Spacing | None:
        """The spacing, if it is not simply the file's."""
        stack, text = self.selection.stack, self.spacing.text()
        if not text.strip() or (text == format_numbers(stack.spacing) and stack.origins.get("spacing") == "file"):
            return None
        values = parse_numbers(text, "The spacing", several=True)
        # The box was filled with Y and X alone, since the file has no Z step.
        if text == format_numbers(stack.pixel_size) and stack.spacing is None:
            return None
        return as_spacing(values, len(stack.spatial_shape))

    def given_axes(self) -> str | None:
        """The axes as a recipe has them, if the user changed them."""
        stack = self.selection.stack
        return (
            self.axes.text().upper()
            if stack.origins.get("axes") == "user" and len(self.selection.members) == 1
            else None
        )

    def set_spacing(self, spacing: Spacing | None) -> None:
        stack = self.selection.stack
        self.spacing.setText(format_numbers(spacing or stack.spacing or stack.pixel_size))
        self.spacing.setPlaceholderText("needed: " + ", ".join("ZYX"[-len(stack.spatial_shape) :]))
        known = stack.origins.get("spacing", "user") if stack.spacing else "no Z" if stack.pixel_size else "missing"
        self._origins["spacing"].setText("user" if spacing else known)

    def open_files(self, paths: list[Path], scene: int = 0) -> None:
        self.message.emit(f"Opening {', '.join(path.name for path in paths)}…")
        add = self._add

        def task(ticket: Ticket) -> None:
            for path in paths:
                ticket.post(add, file_layers(path, scene))

        self.opener.start(task)

    def reload(self, *_: Any, axes: str | None = None, keep: bool = False) -> None:
        """Read the chosen layer again. `keep` leaves what the user typed, for the same layer with new pixels."""
        for old in self._selection.layers if self._selection else ():
            old.events.data.disconnect(self._data_changed)
            old.events.scale.disconnect(self._scale_changed)
        layer, self._selection, self._problem = self.layer.value, None, ""
        try:
            self._selection = layer and Selection.of(self._viewer, layer, axes, self.together.isChecked())
        except InputError as error:
            self._problem = str(error)
            self.message.emit(explain(error))
        stack = self._selection.stack if self._selection else None
        show_row(self.scene, bool(stack and len(stack.scenes) > 1))
        show_row(self._channel_row, bool(stack and (stack.size("C") > 1 or not self.together.isChecked())))
        if self._selection and stack:
            for each in self._selection.layers:
                each.events.data.connect(self._data_changed)
                each.events.scale.connect(self._scale_changed)
            if keep:
                return self.changed.emit()
            self.axes.setText(self._selection.members[0].axes.replace("-", ""))
            self._origins["axes"].setText(
                {"default": "guessed"}.get(origin := stack.origins.get("axes", "file"), origin)
            )
            self.set_spacing(None)
            for menu, names, at in (
                (self.scene, stack.scenes, stack.scene),
                (
                    self.channel,
                    [stack.channel_label(each) for each in range(stack.size("C"))],
                    self._selection.layers.index(layer),
                ),
            ):
                menu.blockSignals(True)
                menu.clear()
                menu.addItems(names)
                menu.setCurrentIndex(at)
                menu.blockSignals(False)
        self.selected.emit()
        self.changed.emit()

    def _add(self, layers: list[Any]) -> None:
        added = [self._viewer.add_image(data, **options) for data, options, _ in layers]
        self.layer.value = added[0]
        self._viewer.fit_to_view()
        self.message.emit("\n".join([f"Opened {added[0].name}.", *self.selection.stack.notes]))

    def _browse(self) -> None:
        if path := ask_to_open(self, "Open an image"):
            self.open_files([path])

    def _scene_chosen(self, scene: int) -> None:
        stack = self.selection.stack
        if stack.path and scene != stack.scene:
            self.open_files([stack.path], scene)

    def _channel_chosen(self, _: int) -> None:
        self.changed.emit()

    def _axes_edited(self) -> None:
        if not self._selection or self.axes.text().upper() != self._selection.members[0].axes.replace("-", ""):
            self.reload(axes=self.axes.text().strip())

    def _spacing_edited(self, _: str) -> None:
        self._origins["spacing"].setText("user")
        self.changed.emit()

    def _data_changed(self, _: Any) -> None:
        before = self.selection
        data = before.layers[0].data
        same = len(data.shape) == len(before.members[0].axes)
        self.reload(
            axes=self.axes.text() if same else None, keep=same and len(before.members) == 1 and "C" not in before.axes
        )

    def _scale_changed(self, _: Any) -> None:
        # `Selection.calibrate` only brings the layer in line with the box, and it marks the selection while it does.
        if self._selection and not self._selection.calibrating:
            self.reload(axes=self.axes.text(), keep=True)
            self.set_spacing(None)

    def _layers_changed(self, event: Any) -> None:
        if self._selection and self.layer.value in self._viewer.layers:
            now = Selection.related(self._viewer, self.layer.value, self.together.isChecked())
            if now != self._selection.layers:
                self.reload()
