"""Small widgets that the docks share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFrame,
    QLabel,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

from clearstack.model.progress import Update
from clearstack.plugin.forms import shrinkable, tight
from clearstack.plugin.worker import Worker, explain

#: The key, in a layer's metadata, of what a helper layer is for. Such layers are no input.
ROLE = "clearstack_role"
IMAGE_FILES = "OME-TIFF (*.ome.tif);;ImageJ TIFF (*.tif);;OME-Zarr (*.ome.zarr)"
_SECONDS_BETWEEN_PAINTS = 0.15


class Status(QWidget):
    """A progress bar while a worker runs, and messages as plain text."""

    def __init__(self, *workers: Worker, lines: int = 3) -> None:
        super().__init__()
        self.bar, self.box, self._workers = QProgressBar(), QPlainTextEdit(), workers
        self._due = 0.0
        self.bar.setRange(0, 1000)
        self.bar.hide()
        self.box.setReadOnly(True)
        self.box.setFixedHeight(6 + lines * self.box.fontMetrics().lineSpacing())
        layout = tight(QVBoxLayout(self))
        layout.addWidget(shrinkable(self.bar))
        layout.addWidget(self.box)
        for worker in workers:
            worker.failed.connect(self.say)
            worker.busy_changed.connect(self._busy)

    @property
    def text(self) -> str:
        return self.box.toPlainText()

    def say(self, text: str) -> None:
        self.box.setPlainText(text)

    def tell(self, first: str, warnings: list[str], notes: list[str]) -> None:
        """Warnings come before notes, since only the first lines show without scrolling."""
        count = f" {len(warnings)} warning{'s' * (len(warnings) > 1)}:" * bool(warnings)
        self.say("\n".join(filter(None, [first + count, *(f"Warning: {text}" for text in warnings), *notes])))

    def progress(self, update: Update) -> None:
        # Painting holds the GIL, so a bar that followed every iteration would slow the solver down.
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_BETWEEN_PAINTS
        self.bar.setValue(round(1000 * update.share))
        self.bar.setFormat(update.caption)

    def guarded(self, action: Callable[[], object]) -> Callable[..., None]:
        """A slot that shows the action's error here."""

        def slot(*_: Any) -> None:
            try:
                action()
            except Exception as error:
                self.say(explain(error))

        return slot

    def _busy(self, _: bool) -> None:
        self.bar.setValue(0)
        self.bar.setFormat("Starting")
        self.bar.setVisible(any(worker.busy for worker in self._workers))


class LayerMenu(QComboBox):
    """The viewer's image layers, after any fixed entries. The choice stays put as layers come and go."""

    changed = Signal()

    def __init__(self, viewer: Any, tip: str, fixed: tuple[str, ...] = (), hidden: tuple[str, ...] = ("view",)) -> None:
        super().__init__()
        self._viewer, self._fixed, self._hidden = viewer, list(fixed), hidden
        self._entries: list[Any] = []
        self.setToolTip(tip)
        shrinkable(self)
        self.refresh()
        self.currentIndexChanged.connect(self._chosen)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed, events.reordered):
            event.connect(self.refresh)

    @property
    def value(self) -> Any:
        """A layer, the text of a fixed entry, or None."""
        return self._entries[self.currentIndex()] if 0 <= self.currentIndex() < len(self._entries) else None

    @value.setter
    def value(self, entry: Any) -> None:
        self.setCurrentIndex(self._entries.index(entry))

    def set_fixed(self, fixed: list[str]) -> None:
        self._fixed = fixed
        self.refresh()

    def refresh(self, _: Any = None) -> None:
        before = self.value
        layers = [
            each
            for each in self._viewer.layers
            if isinstance(each, Image) and each.metadata.get(ROLE) not in self._hidden
        ]
        self._entries = self._fixed + layers
        wanted = before if before in self._entries or self._fixed else self._viewer.layers.selection.active
        self.blockSignals(True)
        self.clear()
        self.addItems(
            [entry if isinstance(entry, str) else "Layer: " * bool(self._fixed) + entry.name for entry in self._entries]
        )
        self.setCurrentIndex(self._entries.index(wanted) if wanted in self._entries else 0)
        self.blockSignals(False)
        if self.value is not before:
            self.changed.emit()

    def _chosen(self, _: int) -> None:
        self.changed.emit()


def button(text: str, tip: str, slot: Callable[..., object] | None = None) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tip)
    if slot:
        made.clicked.connect(slot)
    return made


def note(text: str = "") -> QLabel:
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    return label


def folded(content: QWidget, title: str = "Advanced") -> QCollapsible:
    fold = QCollapsible(title)
    fold.setDuration(0)
    tight(fold.layout())
    tight(fold.content().layout())
    fold.addWidget(content)
    fold.collapse(animate=False)
    return fold


def scrolling(content: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(content)
    area.setMinimumWidth(330)
    return area


def debounced(parent: QWidget, slot: Callable[..., object], milliseconds: int = 60) -> QTimer:
    """A timer that calls `slot` once it has not been started again for a while."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(slot)
    return timer


def table(*columns: str) -> QTableWidget:
    made = QTableWidget(0, len(columns))
    made.setHorizontalHeaderLabels(columns)
    made.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
    made.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
    made.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
    made.horizontalHeader().setStretchLastSection(True)
    made.verticalHeader().hide()
    made.setWordWrap(False)
    return made


def fill(target: QTableWidget, rows: list[list[str]]) -> None:
    target.setRowCount(len(rows))
    for at, cells in enumerate(rows):
        for place, text in enumerate(cells):
            target.setItem(at, place, QTableWidgetItem(text))
    target.resizeColumnsToContents()


def ask_to_open(parent: QWidget, title: str, kinds: str = "") -> Path | None:
    name = QFileDialog.getOpenFileName(parent, title, "", kinds)[0]
    return Path(name) if name else None


def ask_to_save(parent: QWidget, title: str, suggested: str, kinds: str) -> Path | None:
    """The dialog has asked about overwriting exactly the name that is returned."""
    name, kind = QFileDialog.getSaveFileName(parent, title, suggested, kinds)
    if name and not Path(name).suffix:
        return ask_to_save(parent, title, name + kind.partition("*")[2].rstrip(")"), kinds)
    return Path(name) if name else None
