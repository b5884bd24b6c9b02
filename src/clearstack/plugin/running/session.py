"""What the docks of one viewer share: the runs so far, and the settings of the Deconvolve dock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import QObject, Signal

from clearstack.model.findings import Curve
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.result import Result
from clearstack.plugin.layers.selection import Selection


@dataclass(eq=False)
class Run:
    """A finished run. Its pixels are let go when its layers are removed; its settings and curves stay."""

    number: int
    recipe: Recipe
    seconds: float
    curves: dict[str, Curve]
    fit: float | None
    flux_ratio: float
    psf_layer: Callable[[], Any]
    result: Result | None
    selection: Selection | None
    layers: list[Any]

    @property
    def settings(self) -> str:
        return "; ".join(dict.fromkeys(each.method.describe() for each in self.recipe.record if each.method))

    @property
    def title(self) -> str:
        return f"{self.number} {self.recipe.method.title}"


class Session(QObject):
    """Belongs to the viewer's window, and lasts as long as that does."""

    changed = Signal()

    def __init__(self, viewer: Any, window: QObject) -> None:
        super().__init__(window)
        self.runs: list[Run] = []
        #: The one dock of each kind, open or closed.
        self.docks: dict[type, Any] = {}
        self.current_recipe: Callable[[], Recipe] | None = None
        viewer.layers.events.removed.connect(self._forget)

    def add(self, run: Run) -> None:
        self.runs.append(run)
        self.changed.emit()

    def _forget(self, event: Any) -> None:
        for run in self.runs:
            if event.value in run.layers or (run.selection and event.value in run.selection.layers):
                run.result, run.selection, run.layers = None, None, []


def unwrapped(viewer: Any) -> Any:
    """napari hands plugins a proxy, through which layers lose their identity."""
    return getattr(viewer, "__wrapped__", viewer)


def session_of(viewer: Any) -> Session:
    # napari has no public way to its main window before a widget is docked.
    window = viewer.window._qt_window
    return window.findChild(Session) or Session(viewer, window)
