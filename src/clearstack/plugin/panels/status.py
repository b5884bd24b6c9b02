"""A dock's progress and messages."""

import time
from collections.abc import Callable
from typing import Any

from qtpy.QtWidgets import QPlainTextEdit, QProgressBar, QVBoxLayout, QWidget

from clearstack.model.progress import Update
from clearstack.plugin.running.worker import Worker, explain
from clearstack.plugin.widgets.layout import shrinkable, tight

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
