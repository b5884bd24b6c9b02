"""What the docks have in common."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from clearstack.plugin.controls import LayerMenu
from clearstack.plugin.inputs import InputPanel
from clearstack.plugin.session import session_of, unwrapped
from clearstack.plugin.worker import Worker


class Dock(QWidget):
    """A file that is dropped on a dock with an image menu is opened, calibrated."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.viewer = unwrapped(napari_viewer)
        self.session = session_of(self.viewer)
        self.setAcceptDrops(True)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(4, 2, 4, 2)
        self._column.setSpacing(3)

    def lay_out(self, *parts: QWidget, stretch: tuple[int, ...] = (0,)) -> None:
        for at, part in enumerate(parts):
            self._column.addWidget(part, int(at in stretch))

    def sizeHint(self) -> QSize:
        return QSize(370, 640)

    def reset_choices(self, *_: Any) -> None:
        """napari calls this when layers come and go."""
        for menu in self.findChildren(LayerMenu):
            menu.refresh()

    def stop_workers(self) -> None:
        for worker in self.findChildren(Worker):
            worker.abandon()

    def closeEvent(self, event: Any) -> None:
        self.stop_workers()
        super().closeEvent(event)

    def changeEvent(self, event: Any) -> None:
        # napari closes a dock by taking its widget out of the window, with no close event.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.stop_workers()
        super().changeEvent(event)

    def dragEnterEvent(self, event: Any) -> None:
        if self.findChild(InputPanel) and any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        self.findChild(InputPanel).open_files(
            [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        )
        event.acceptProposedAction()
