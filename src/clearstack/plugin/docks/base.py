"""What the docks have in common: their lifetime, their place in the window, and drops."""

from pathlib import Path
from typing import Any, Self

from qtpy.QtCore import QEvent, QSize, Qt, Signal
from qtpy.QtWidgets import QDockWidget, QSizePolicy, QVBoxLayout, QWidget

from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.running.session import session_of, unwrapped
from clearstack.plugin.widgets.controls import debounced


class Dock(QWidget):
    """A viewer has one dock of each kind, which lasts as long as its window.

    Closing a dock only takes it out of the window: its run goes on, and it comes back as it was left.
    A file that is dropped on a dock with an image menu is opened, calibrated.
    """

    closed = Signal()

    def __new__(cls, napari_viewer: Any) -> Self:
        # napari knows a dock by two names, one for its menu and one for scripts, and would make one for each.
        return session_of(unwrapped(napari_viewer)).docks.get(cls) or super().__new__(cls)

    def __init__(self, napari_viewer: Any) -> None:
        if "viewer" in vars(self):
            return
        super().__init__()
        self.viewer = unwrapped(napari_viewer)
        self.session = session_of(self.viewer)
        self.session.destroyed.connect(self.deleteLater)
        #: napari's frame around this dock, once it has its place.
        self._frame: QDockWidget | None = None
        self._moved = debounced(self, self._take_place, 0)
        self.setAcceptDrops(True)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(4, 2, 4, 2)
        self._column.setSpacing(3)
        self.build()
        self.session.docks[type(self)] = self

    def build(self) -> None:
        """Make the dock's widgets."""
        raise NotImplementedError

    def lay_out(self, *parts: QWidget, stretch: tuple[int, ...] = (0,)) -> None:
        for at, part in enumerate(parts):
            self._column.addWidget(part, int(at in stretch))

    def sizeHint(self) -> QSize:
        return QSize(370, 640)

    def minimumSizeHint(self) -> QSize:
        # napari first puts a new dock under the others, which would push the window off the screen.
        return super().minimumSizeHint() if self._frame is self.parent() else QSize(0, 0)

    def changeEvent(self, event: Any) -> None:
        # napari closes a dock by taking its widget out of the window, with no close event.
        if event.type() == QEvent.Type.ParentChange:
            if self.parent() is None:
                self._frame = None
                self.closed.emit()
            self._moved.start()
        super().changeEvent(event)

    def _take_place(self) -> None:
        """Leave the last frame, and join Clearstack's other docks as a tab."""
        frame, window = self.parent(), self.session.parent()
        if not isinstance(frame, QDockWidget) or frame is self._frame:
            return
        if self._frame in window.findChildren(QDockWidget):
            self.viewer.window.remove_dock_widget(self._frame)
        others = [dock._frame for dock in self.session.docks.values() if dock is not self and dock._frame]
        docked = [each for each in others if not each.isFloating()]
        self._frame = frame
        if docked:
            window.tabifyDockWidget(min(docked, key=QWidget.isHidden), frame)
        elif window.dockWidgetArea(frame) != Qt.DockWidgetArea.RightDockWidgetArea:
            # napari remembers a side for each dock, and only the right one has the height for ours.
            window.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, frame)
        frame.show()
        frame.raise_()
        self.updateGeometry()

    def dragEnterEvent(self, event: Any) -> None:
        if self.findChild(InputPanel) and any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        self.findChild(InputPanel).open_files(
            [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        )
        event.acceptProposedAction()
