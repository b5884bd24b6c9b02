"""The session's runs: compare one with its raw image, restore its settings, save it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QGridLayout, QSlider, QVBoxLayout, QWidget

from clearstack.io.writing import write
from clearstack.model.errors import InputError
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.report import write_report
from clearstack.pipeline.result import Result
from clearstack.pipeline.run import check_output
from clearstack.plugin.layers.contrast import limits, set_limits
from clearstack.plugin.layers.selection import Selection
from clearstack.plugin.layers.stacks import ROLE
from clearstack.plugin.panels.recipe import RecipePanel
from clearstack.plugin.panels.status import Status
from clearstack.plugin.running.session import Run, Session
from clearstack.plugin.running.worker import Worker
from clearstack.plugin.widgets.controls import button, fill, table
from clearstack.plugin.widgets.dialogs import IMAGE_FILES, ask_to_open, ask_to_save
from clearstack.plugin.widgets.layout import labelled, tight

RECIPE_FILES = "Recipe (*.json)"


class RunsTab(QWidget):
    def __init__(self, viewer: Any, session: Session, panel: RecipePanel) -> None:
        super().__init__()
        self._viewer, self._session, self._panel = viewer, session, panel
        self._wipe_layers: list[Any] = []
        self.worker = Worker(self)
        self.status, self.table = Status(self.worker), table("Run", "Time (s)", "Fit", "Flux", "Settings")
        self.wipe = QSlider(Qt.Orientation.Horizontal)
        self.wipe.setRange(0, 100)
        self.wipe.setToolTip("Show the raw image left of a line, and the result right of it, at the same contrast.")
        self.same_scale = QCheckBox("Same intensity scale")
        self.same_scale.setChecked(True)
        self.same_scale.setToolTip("Unticked, raw and result each fill the display range, by the same percentiles.")
        actions: dict[str, tuple[str, Callable[[], object]]] = {
            "Flip raw / result": ("Switch between the two, at the same contrast.", self._flip),
            "Restore settings": ("Put this run's settings back, with the automatic ones automatic.", self._restore),
            "Use chosen values": (
                "Put back the values that this run chose, to treat other images alike.",
                lambda: self._restore(fixed=True),
            ),
            "Save result…": ("Save with the calibration and the recipe inside.", self._save_result),
            "Save PSF…": ("Save the PSF that was used or estimated.", self._save_psf),
            "Report…": ("Write one HTML page with images, curves and a methods paragraph.", self._save_report),
            "Save recipe…": (
                "Save the settings now in the Deconvolve tab, for a batch or the command line.",
                self._save_recipe,
            ),
            "Load recipe…": ("Take the settings from a recipe or from a saved result.", self._load_recipe),
        }
        self.buttons = {text: button(text, tip, self.status.guarded(action)) for text, (tip, action) in actions.items()}
        grid, layout = tight(QGridLayout()), tight(QVBoxLayout(self))
        for at, each in enumerate(self.buttons.values()):
            grid.addWidget(each, at // 2, at % 2)
        layout.addWidget(self.table, 1)
        layout.addWidget(labelled({"Wipe": self.wipe}))
        layout.addWidget(self.same_scale)
        layout.addLayout(grid)
        layout.addWidget(self.status)
        self.wipe.valueChanged.connect(self.status.guarded(self._wipe))
        self.same_scale.toggled.connect(self._chosen)
        self.table.itemSelectionChanged.connect(self._chosen)
        session.changed.connect(self._list)
        self._list()

    def _list(self, _: Any = None) -> None:
        runs = self._session.runs
        fill(
            self.table,
            [
                [
                    str(run.number),
                    f"{run.seconds:.1f}",
                    f"{run.fit:.3g}" if run.fit is not None else "",
                    f"{run.flux_ratio:.3f}",
                    run.settings,
                ]
                for run in runs
            ],
        )
        self.table.selectRow(len(runs) - 1)

    def _chosen(self, *_: Any) -> None:
        self.wipe.setValue(0)

    def _run(self) -> Run:
        if self.table.currentRow() < 0:
            raise InputError("There is no run yet. Press Deconvolve first.")
        return self._session.runs[self.table.currentRow()]

    def _kept(self) -> tuple[Run, Result, Selection]:
        run = self._run()
        if run.result is None or run.selection is None:
            raise InputError("This run's layers were removed. Restore its settings, and run it again.")
        return run, run.result, run.selection

    def _match(self, show_result: bool) -> tuple[Run, Selection]:
        """Show only this run or only its raw image, at matched contrast."""
        run, _, selection = self._kept()
        for other in self._session.runs:
            for layer in other.layers:
                layer.visible = show_result and other is run
        for source, layer in zip(selection.layers, run.layers, strict=False):
            set_limits(source, *self._span(source.data, layer))
            source.gamma, source.visible = layer.gamma, not show_result
        return run, selection

    def _span(self, raw: Any, result: Any) -> tuple[float, float]:
        return result.contrast_limits if self.same_scale.isChecked() else limits(raw)

    def _flip(self) -> None:
        self.wipe.setValue(0)
        show_result = not self._kept()[0].layers[0].visible
        self._match(show_result)
        self.status.say("Showing the result." if show_result else "Showing the raw image.")

    def _wipe(self) -> None:
        self._wipe_layers = [layer for layer in self._wipe_layers if layer in self._viewer.layers]
        if not self.wipe.value():
            while self._wipe_layers:
                self._viewer.layers.remove(self._wipe_layers.pop())
            return
        run, selection = self._match(show_result=True)
        width = max(1, selection.stack.size("X") * self.wipe.value() // 100)
        for at, data in enumerate(selection.split(selection.stack.data[..., :width])):
            if at < len(self._wipe_layers):
                self._wipe_layers[at].data = data
                continue
            # The first covers the result; any others add their colours to it.
            look = selection.look(at) | ({"blending": "translucent"} if at == 0 else {})
            span = self._span(selection.split(selection.stack.data)[at], run.layers[at])
            self._wipe_layers.append(
                self._viewer.add_image(
                    data,
                    name="Raw (wipe)",
                    contrast_limits=span,
                    metadata={ROLE: "view"},
                    **selection.placement(),
                    **look,
                )
            )

    def _restore(self, fixed: bool = False) -> None:
        run = self._run()
        psf = run.psf_layer()
        self._panel.set_recipe(run.recipe.fixed() if fixed else run.recipe, psf if psf in self._viewer.layers else None)
        self.status.say(f"The settings of run {run.number} are back in the Deconvolve tab.")

    def _write(self, path: Path | None, writer: Callable[[Path], object]) -> None:
        if path:
            self.worker.start(lambda _: writer(path), lambda _: self.status.say(f"Saved {path.name}."))

    def _ask_for_image(self, title: str, suggested: str) -> Path | None:
        run, _, selection = self._kept()
        path = ask_to_save(self, title, suggested, IMAGE_FILES)
        if path:
            check_output(path, True, [selection.stack.path, run.recipe.psf])
        return path

    def _save_result(self) -> None:
        _, result, selection = self._kept()
        path = self._ask_for_image("Save the result", f"{selection.layers[0].name}_deconvolved.ome.tif")
        self._write(path, lambda path: result.save(path, overwrite=True))

    def _save_psf(self) -> None:
        psf = self._kept()[1].psf_stack()
        self._write(self._ask_for_image("Save the PSF", "psf.ome.tif"), lambda path: write(path, psf, overwrite=True))

    def _save_report(self) -> None:
        _, result, selection = self._kept()
        path = ask_to_save(self, "Save the report", "report.html", "HTML (*.html)")
        self._write(path, lambda path: write_report(path, selection.stack, result, overwrite=True))

    def _save_recipe(self) -> None:
        recipe, psf = self._panel.recipe(), self._panel.measured_psf()

        def save(path: Path) -> None:
            # A recipe can only point to a file, so a PSF layer is saved beside it.
            if psf is None or recipe.psf_source != "measured":
                return recipe.save(path, overwrite=True)
            names = (path.with_name(f"{path.stem}_psf{f'_{count}' * bool(count)}.ome.tif") for count in range(10_000))
            recipe.replace(psf=write(next(name for name in names if not name.exists()), psf)).save(path, overwrite=True)

        self._write(ask_to_save(self, "Save the recipe", "recipe.json", RECIPE_FILES), save)

    def _load_recipe(self) -> None:
        if path := ask_to_open(self, "Load a recipe", f"{RECIPE_FILES};;Any file (*)"):
            self._panel.set_recipe(Recipe.load(path))
            self.status.say(f"Loaded {path.name}.")
