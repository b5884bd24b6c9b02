"""How soon the dock answers, in a real window. Run it under a display, such as xvfb-run's."""

import time

import napari
import numpy as np
from common import table, timed
from qtpy.QtCore import QEventLoop, Qt, QTimer

import clearstack as cs
from clearstack.plugin.layers.opening import layers_of
from clearstack.quality.simulate import widefield_cell

sample = widefield_cell()
viewer = napari.Viewer()


def wait(signal=None, seconds=120):
    loop = QEventLoop()
    if signal:
        signal.connect(loop.quit)
    QTimer.singleShot(int(1000 * seconds), loop.quit)
    loop.exec()


def show(stack):
    viewer.layers.clear()
    data, options, _ = layers_of(stack, "raw")[0]
    viewer.add_image(data, **options)


def first_preview(dock):
    """The seconds until a preview first settles; then from an edit to its first and its settled picture."""
    started = time.perf_counter()
    dock.preview.enabled.setChecked(True)
    wait(dock.preview.settled)
    fresh = time.perf_counter() - started
    times = []
    for weight in (0.002, 0.003, 0.004):
        wait(seconds=0.5)
        started = time.perf_counter()
        dock.panel.form.fields["smoothness"].value = weight
        wait(dock.preview.frame_shown)
        first = time.perf_counter() - started
        wait(dock.preview.settled)
        times.append((first, time.perf_counter() - started))
    return fresh, *np.median(times, axis=0)


def measurements():
    # The kernels are loaded once, whatever the image.
    cs.deconvolve(sample.data[:6, :32, :32], sample.optics[0].replace(na=1.1), spacing=sample.spacing)
    show(sample)
    seconds, (_, dock) = timed(lambda: viewer.window.add_plugin_dock_widget("napari-clearstack", "Deconvolve"))
    yield "opening the dock, s", seconds
    yield from zip(
        ("switched on to settled, s", "first 3-D preview, s", "settled, with its stop tuned anew, s"),
        first_preview(dock),
        strict=True,
    )
    preview, region = dock.preview.layer.data, dock.preview.current_request().region
    ticks, clock = [], QTimer()
    clock.setTimerType(Qt.TimerType.PreciseTimer)
    clock.timeout.connect(lambda: ticks.append(time.perf_counter()))
    dock.preview.enabled.setChecked(False)
    wait(seconds=0.5)
    clock.start(2)
    ticks.append(time.perf_counter())
    dock.run_button.click()
    wait(dock.live.finished)
    wait(seconds=0.3)
    clock.stop()
    yield (
        "longest stalls of the GUI in a full run, ms",
        ", ".join(f"{1000 * gap:.0f}" for gap in np.sort(np.diff(ticks))[:-6:-1]),
    )
    result = dock.session.runs[0].result
    yield (
        "that run, over the same run without a window",
        result.seconds / cs.run(dock.inputs.selection.stack, dock.panel.recipe()).seconds,
    )
    yield (
        "settled preview against the full run, % RMS",
        100 * np.linalg.norm(preview - result.image[region]) / np.linalg.norm(result.image[region]),
    )
    show(cs.Stack(np.tile(sample.data[10], (4, 4)), "YX", sample.spacing, sample.optics))
    yield from zip(("switched on, s", "first 512 × 512 preview, s", "settled, s"), first_preview(dock), strict=True)


table("The dock on the widefield sample", ("measure", "value"), measurements())
viewer.close()
