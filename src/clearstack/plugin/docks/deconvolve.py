"""The main dock: one button, with live tuning, sweeps and the viewer's runs beside it."""

from qtpy.QtWidgets import QTabWidget

from clearstack.compute.select import unused_gpu
from clearstack.model.errors import InputError
from clearstack.model.findings import Findings
from clearstack.model.progress import Record
from clearstack.model.units import spacing_doubt
from clearstack.pipeline.result import HISTORY_LABELS
from clearstack.plugin.docks.base import Dock
from clearstack.plugin.layers.calibration import Typed
from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.panels.recipe import RecipePanel
from clearstack.plugin.panels.runs import RunsTab
from clearstack.plugin.panels.status import Status
from clearstack.plugin.panels.sweep import SweepTab
from clearstack.plugin.running.live_run import LiveRun
from clearstack.plugin.running.preview import Preview
from clearstack.plugin.running.session import FLIP_KEY, Order, Run
from clearstack.plugin.running.worker import Worker
from clearstack.plugin.widgets.controls import button, debounced, scrolling
from clearstack.plugin.widgets.layout import column, row
from clearstack.plugin.widgets.messages import Message
from clearstack.plugin.widgets.plots import Plot


class DeconvolveDock(Dock):
    def build(self) -> None:
        self.status, self.plot = Status(), Plot(self.viewer, 112)
        self.inputs = InputPanel(self.session, self.status)
        self.panel, self.live = RecipePanel(self.inputs), LiveRun(self, self.session)
        self.preview = Preview(self.session, self._trial)
        #: What was typed for the image of the last run, by which that image is known.
        self._running: Typed | None = None
        self.status.watch(self.live.worker, self.preview.worker)
        self.run_button = button(
            "Deconvolve", "Restore the whole image with these settings.", self.status.guarded(self._run)
        )
        self.stop_button = button("Stop", "Stop, and keep the current estimate.", self.live.worker.stop)
        self.sweep, self.runs = SweepTab(self.panel, self.preview), RunsTab(self.session, self.panel)
        self.settings_area, self.tabs = scrolling(self.panel), QTabWidget()
        self.settings_area.setMinimumHeight(110)
        self._revealing = debounced(self, self._reveal, 30)
        self.plot.setFixedHeight(112)
        buttons = row(self.preview, self.run_button, self.stop_button, stretch=1)
        self.tabs.addTab(column(self.settings_area, self.plot, self.status, buttons, stretch=0), "Deconvolve")
        self.tabs.addTab(self.sweep, "Sweep")
        self.tabs.addTab(self.runs, "Compare and save")
        self.lay_out(self.tabs)
        self.session.current_recipe = self.panel.recipe
        self.closed.connect(self.preview.switch_off)
        self.inputs.selected.connect(self._image_chosen)
        self.panel.changed.connect(self._edited)
        self.preview.settled.connect(self._previewed)
        self.live.history_changed.connect(self._plot)
        self.live.finished.connect(self._finished)
        self.live.worker.busy_changed.connect(self._busy)
        self.live.worker.failed.connect(self._offer_optics)
        self.preview.worker.failed.connect(self._offer_optics)
        for source in (self.live, self.preview):
            source.progressed.connect(self.status.progress)
        self.plot.failed.connect(self.status.fail)
        self.announce_end_of(self.live.worker)
        self._busy(False)
        #: Why a GPU that is present is not used, if that is so. Finding out can take seconds.
        self._gpu_advice: list[str] = []
        Worker(self).start(lambda _: unused_gpu(), self._advise)

    def _advise(self, advice: str | None) -> None:
        if advice:
            self._gpu_advice = [advice]
            self.status.add(Message("warning", advice))

    def _image_chosen(self) -> None:
        self.preview.forget()
        self._clear_plot()

    def _edited(self) -> None:
        self.preview.request()
        self._offer_optics()

    def _offer_optics(self, error: object = None) -> None:
        if self.inputs.ready and self.panel.modelled and self.panel.kind.psf_use == "required":
            self.panel.microscope.offer(explained=error is not None)
        else:
            self.status.ask(None)

    def _doubt(self) -> str | None:
        return self.inputs.calibration.doubt() if self.panel.modelled else None

    def _trial(self) -> Order:
        order = self.panel.order()
        if doubt := self._doubt():
            raise InputError(f"{doubt} Correct it, or press Deconvolve to stand by it.")
        return order

    def _run(self) -> None:
        order = self.panel.order()
        self.preview.switch_off()
        self.status.post()
        if doubt := self._doubt():
            return self._question(doubt)
        self._clear_plot()
        self._running = self.inputs.calibration.typed
        # The button is about to be disabled. The focus must not fall to a field that would take the flip key.
        self.setFocus()
        self.live.start(order)

    def _question(self, doubt: str) -> None:
        calibration = self.inputs.calibration
        spacing = calibration.spacing() or ()
        meant = tuple(float(f"{step / 1000:.12g}") if step > 10 else step for step in spacing)

        def correct() -> None:
            calibration.set_spacing(meant)
            self.inputs.edited()
            self._run()

        def insist() -> None:
            calibration.typed.vouched = spacing
            self._run()

        listed = " × ".join(f"{1000 * step:g}" for step in meant[::-1])
        answers = {} if spacing_doubt(meant, calibration.restored_optics()) else {f"Run with {listed} nm": correct}
        self.status.ask(doubt, answers | {"Run as it is": insist})

    def _refine(self) -> None:
        self.panel.refine.setChecked(True)
        self._run()

    def _busy(self, busy: bool) -> None:
        self.run_button.setEnabled(not busy)
        self.preview.setEnabled(not busy)
        self.stop_button.setEnabled(busy)

    def _clear_plot(self) -> None:
        self.plot.draw({}, "iteration", "value")
        self.plot.hide()

    def _plot(self, records: list[Record]) -> None:
        if not records or self._running is not self.inputs.calibration.typed:
            return
        lines = {}
        for name, label in HISTORY_LABELS.items():
            known = [record for record in records if getattr(record, name) is not None]
            if known:
                lines[label] = [record.iteration for record in known], [getattr(record, name) for record in known]
        self.plot.draw(lines, "iteration", "value", log_y=True)
        self.plot.show()

    def _previewed(self, findings: Findings) -> None:
        self.status.tell(
            "Preview ready. Deconvolve applies it to the whole image.",
            findings.warnings,
            [*findings.notes, findings.stopped],
        )
        self._revealing.start()

    def _reveal(self) -> None:
        """The messages take room from the settings, but not from the field that is being tuned."""
        focus = self.focusWidget()
        self.settings_area.ensureWidgetVisible(
            focus if focus and self.panel.isAncestorOf(focus) else self.panel.form, 0, 4
        )

    def _finished(self, run: Run) -> None:
        result = run.kept()
        ended = "Stopped" if result.cancelled else "Done"
        if run.typed is not self.inputs.calibration.typed:
            warned = [f"The run of {run.image} has warnings. They are under Compare and save."] * bool(run.warnings)
            self.status.tell(f"{ended} with {run.image}, which is no longer the selected image.", warned)
            return self._offer_optics()
        first = f"{ended} in {result.seconds:.1f} s on the {result.device or 'CPU'}. {FLIP_KEY} flips to the raw image."
        advice = self._gpu_advice * (self.panel.device.currentText() == "auto")
        self.status.tell(first, result.warnings, [*advice, *result.notes])
        if result.misfit and self.panel.modelled:
            self.status.ask(None, {"Refine the PSF and run again": self._refine})
        diagnostic = next(iter(result.findings.curves.values()), None)
        if len(result.history) > 1:
            self._plot(result.history)
        elif diagnostic:
            lines = {"": (diagnostic.x, diagnostic.y)}
            self.plot.draw(lines, diagnostic.x_label, "score", diagnostic.log_x, diagnostic.log_y)
            self.plot.show()
