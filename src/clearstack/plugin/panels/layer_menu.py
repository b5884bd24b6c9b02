"""A menu of the viewer's images."""

from typing import Any

from napari.layers import Image
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from clearstack.plugin.layers.stacks import ROLE
from clearstack.plugin.widgets.layout import shrinkable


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
