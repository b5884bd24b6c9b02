"""The main dock: one button, with live tuning, sweeps and the session's runs beside it."""

from qtpy.QtWidgets import QTabWidget

from clearstack.model.findings import Findings
from clearstack.model.progress import Record
from clearstack.model.stack import Stack
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.result import HISTORY_LABELS
from clearstack.plugin.docks.base import Dock
from clearstack.plugin.panels.recipe import RecipePanel
from clearstack.plugin.panels.runs import RunsTab
from clearstack.plugin.panels.status import Status
from clearstack.plugin.panels.sweep import SweepTab
from clearstack.plugin.running.live_run import LiveRun
from clearstack.plugin.running.preview import Preview
from clearstack.plugin.running.session import Run
from clearstack.plugin.widgets.controls import button, scrolling
from clearstack.plugin.widgets.layout import column, row
from clearstack.plugin.widgets.plots import Plot


class DeconvolveDock(Dock):
    def build(self) -> None:
        self.panel = RecipePanel(self.viewer)
        self.preview = Preview(self.viewer, self.panel.inputs, self._settings)
        self.live = LiveRun(self, self.viewer, self.session)
        self.status, self.plot = (
            Status(self.live.worker, self.preview.worker, self.panel.inputs.opener),
            Plot(self.viewer, 112),
        )
        self.run_button = button(
            "Deconvolve", "Restore the whole image with these settings.", self.status.guarded(self._run)
        )
        self.stop_button = button("Stop", "Stop, and keep the current estimate.", self.live.worker.stop)
        self.sweep, self.runs = (
            SweepTab(self.viewer, self.panel, self.preview),
            RunsTab(self.viewer, self.session, self.panel),
        )
        self.settings_area, self.tabs = scrolling(self.panel), QTabWidget()
        self.plot.setMaximumHeight(220)
        buttons = row(self.preview, self.run_button, self.stop_button, stretch=1)
        self.tabs.addTab(column(self.settings_area, buttons, self.status, self.plot, stretch=0), "Deconvolve")
        self.tabs.addTab(self.sweep, "Sweep")
        self.tabs.addTab(self.runs, "Compare and save")
        self.lay_out(self.tabs)
        self.session.current_recipe = self.panel.recipe
        self.closed.connect(self.preview.switch_off)
        self.panel.changed.connect(self.preview.request)
        self.preview.settled.connect(self._previewed)
        self.live.history_changed.connect(self._plot)
        self.live.finished.connect(self._finished)
        self.live.worker.busy_changed.connect(self._busy)
        for source in (self.live, self.preview):
            source.progressed.connect(self.status.progress)
        for signal in (self.live.message, self.preview.message, self.panel.inputs.message, self.plot.failed):
            signal.connect(self.status.say)
        self._busy(False)
        self._plot([])
        self.status.say(
            "Press Deconvolve." if self.panel.inputs.ready else "Drop an image file here, then press Deconvolve."
        )

    def _settings(self) -> tuple[Recipe, Stack | None, str]:
        return self.panel.recipe(), self.panel.measured_psf(), self.panel.device.currentText()

    def _run(self) -> None:
        selection, (recipe, psf, _) = self.panel.inputs.selection, self._settings()
        self.preview.enabled.setChecked(False)
        self.status.say("")
        self._plot([])
        self.live.start(selection, recipe, psf, self.panel.psf.value if psf else None, **self.panel.options())

    def _busy(self, busy: bool) -> None:
        self.run_button.setEnabled(not busy)
        self.preview.setEnabled(not busy)
        self.stop_button.setEnabled(busy)

    def _plot(self, records: list[Record]) -> None:
        lines = {}
        for name, label in HISTORY_LABELS.items():
            known = [record for record in records if getattr(record, name) is not None]
            lines[label] = [record.iteration for record in known], [getattr(record, name) for record in known]
        self.plot.draw(lines, "iteration", "value", log_y=bool(records))

    def _previewed(self, findings: Findings) -> None:
        self.status.tell(
            "Preview ready. Deconvolve applies it to the whole image.",
            findings.warnings,
            [*findings.notes, findings.stopped],
        )

    def _finished(self, run: Run) -> None:
        result = run.result
        assert result
        self.status.tell(
            f"{'Stopped' if result.cancelled else 'Done'} in {result.seconds:.1f} s on the {result.device or 'CPU'}.",
            result.warnings,
            result.notes,
        )
        diagnostic = next(iter(result.findings.curves.values()), None)
        if len(result.history) > 1 or diagnostic is None:
            return self._plot(result.history)
        self.plot.draw(
            {"": (diagnostic.x, diagnostic.y)}, diagnostic.x_label, "score", diagnostic.log_x, diagnostic.log_y
        )
