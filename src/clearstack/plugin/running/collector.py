"""Keeping Python's garbage collector on the GUI thread while other threads work.

The collector runs in whichever thread happens to allocate. Qt objects in a reference cycle (a closed dock of any
plugin, a removed layer's controls, a plot's old lines) are then destroyed there, which crashes the process.
"""

import gc
import threading
import time

from qtpy.QtCore import QCoreApplication, QTimer

# A full collection stalls the window for a moment, so it is rare.
_SECONDS_BETWEEN_FULL = 30


class _Collector(QTimer):
    def __init__(self, application: QCoreApplication) -> None:
        super().__init__(application)
        self._threads: list[threading.Thread] = []
        self._full_due = 0.0
        self.setInterval(100)
        self.timeout.connect(self._collect)

    def cover(self, thread: threading.Thread) -> None:
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        # Whoever has switched the collector off also decides when it runs.
        if gc.isenabled():
            gc.disable()
            self._full_due = time.monotonic() + _SECONDS_BETWEEN_FULL
            self.start()

    def _collect(self) -> None:
        if not any(thread.is_alive() for thread in self._threads):
            self.stop()
            gc.enable()
        elif time.monotonic() > self._full_due:
            gc.collect()
            self._full_due = time.monotonic() + _SECONDS_BETWEEN_FULL
        elif gc.get_count()[0] > gc.get_threshold()[0]:
            gc.collect(1)


def start_thread(thread: threading.Thread) -> None:
    """Start a thread. Until it ends, garbage is collected only by the GUI thread, from which this is called."""
    application = QCoreApplication.instance()
    (application.findChild(_Collector) or _Collector(application)).cover(thread)
    thread.start()
