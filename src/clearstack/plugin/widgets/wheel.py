"""The mouse wheel scrolls a form. It changes only the control that has the focus."""

from qtpy.QtCore import QCoreApplication, QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QScrollArea, QSlider, QTabBar, QWidget


class _Guard(QObject):
    def eventFilter(self, control: QWidget, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel or control.hasFocus():
            return False
        area = control.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            QCoreApplication.sendEvent(area.verticalScrollBar(), event)
        event.accept()
        return True


def guard_wheel(root: QWidget) -> None:
    """Guard the controls that are in `root` now."""
    guard = root.findChild(_Guard, options=Qt.FindChildOption.FindDirectChildrenOnly) or _Guard(root)
    for kind in (QComboBox, QAbstractSpinBox, QSlider, QTabBar):
        for control in root.findChildren(kind):
            # Otherwise the wheel itself would give the focus.
            if control.focusPolicy() == Qt.FocusPolicy.WheelFocus:
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            control.installEventFilter(guard)
