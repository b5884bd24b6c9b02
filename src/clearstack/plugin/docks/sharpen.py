"""Grid warping on its own, with a live preview."""

from qtpy.QtWidgets import QCheckBox

from clearstack.methods.warp import CAUTION, Warp
from clearstack.model.arrays import Array
from clearstack.pipeline.arrays import warp_fields
from clearstack.pipeline.recipe import Recipe
from clearstack.plugin.docks.base import Dock
from clearstack.plugin.layers.stacks import ROLE
from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.panels.method import MethodForm
from clearstack.plugin.panels.status import Status
from clearstack.plugin.running.live_run import LiveRun
from clearstack.plugin.running.preview import Preview
from clearstack.plugin.running.session import Run
from clearstack.plugin.running.worker import Worker
from clearstack.plugin.widgets.controls import button, note, scrolling
from clearstack.plugin.widgets.layout import column, row


class SharpenDock(Dock):
    def build(self) -> None:
        self.inputs, self.form, self.worker = InputPanel(self.viewer), MethodForm(Warp), Worker(self)
        self.preview = Preview(self.viewer, self.inputs, lambda: (self._recipe(), None, "auto"))
        self.live = LiveRun(self, self.viewer, self.session)
        self.status = Status(self.live.worker, self.preview.worker, self.worker)
        self.edges, self.displacement = (
            QCheckBox("Add a layer of the edges"),
            QCheckBox("Add a layer of the displacement"),
        )
        self.edges.setToolTip("The edge points, for the channel and time point in view.")
        self.displacement.setToolTip("How far each voxel moved, in micrometres, or pixels without a spacing.")
        self.run_button = button("Sharpen", "Warp the whole image.", self.status.guarded(self._run))
        settings = column(note(CAUTION), self.inputs, self.form, self.form.advanced, self.edges, self.displacement)
        self.lay_out(
            scrolling(settings),
            row(self.preview, self.run_button, button("Stop", "Give up.", self.live.worker.stop), stretch=1),
            self.status,
        )
        for signal in (self.inputs.changed, self.form.changed):
            signal.connect(self.preview.request)
        for signal in (self.inputs.message, self.preview.message, self.live.message):
            signal.connect(self.status.say)
        self.preview.settled.connect(
            lambda findings: self.status.tell("Preview ready.", findings.warnings, findings.notes)
        )
        self.closed.connect(self.preview.switch_off)
        self.live.progressed.connect(self.status.progress)
        self.live.worker.busy_changed.connect(self.run_button.setDisabled)
        self.live.finished.connect(self._finished)

    def _recipe(self) -> Recipe:
        return Recipe(method=self.form.method(), spacing=self.inputs.given_spacing(), axes=self.inputs.given_axes())

    def _run(self) -> None:
        self.preview.enabled.setChecked(False)
        self.live.start(self.inputs.selection, self._recipe())

    def _finished(self, run: Run) -> None:
        result, selection, channel = run.result, run.selection, self.inputs.current_channel
        assert result and selection
        self.status.tell(f"Done in {result.seconds:.1f} s.", result.warnings, result.notes)
        tuned, time = (result.recipe.record[channel % len(result.channels)].method, selection.position().get("T", 0))
        if not isinstance(tuned, Warp) or not (self.edges.isChecked() or self.displacement.isChecked()):
            return

        def add(fields: tuple[Array, Array]) -> None:
            for tick, name, colormap, data in zip(
                (self.edges, self.displacement), ("Edges", "Displacement"), ("red", "viridis"), fields, strict=True
            ):
                if tick.isChecked():
                    self.viewer.add_image(
                        selection.as_layer(data, "ZYX"[-data.ndim :]),
                        name=name,
                        colormap=colormap,
                        blending="additive",
                        rgb=False,
                        metadata={ROLE: "view"},
                        **selection.placement(T=time, C=channel),
                    )

        self.worker.start(
            lambda _: warp_fields(selection.stack.volume(time, channel), result.input_spacing, tuned), add
        )
