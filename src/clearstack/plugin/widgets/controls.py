"""Small widgets that the docks share."""

from collections.abc import Callable

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QFrame, QLabel, QPushButton, QScrollArea, QTableWidget, QTableWidgetItem, QWidget
from superqt import QCollapsible

from clearstack.plugin.widgets.layout import tight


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
