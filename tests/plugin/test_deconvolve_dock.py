import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QAbstractButton, QLabel

import clearstack as cs
from clearstack.plugin.widgets.forms import Field
from tests.support.images import distance, gaussian
from tests.support.shared import DATA, ROOT, needs_shared

QUICK = {"iterations": 3, "tv": 0}


def drop(dock, path):
    mime = QMimeData()
    mime.setUrls([QUrl.fromLocalFile(str(path))])
    dock.dropEvent(
        QDropEvent(QPointF(), Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
    )


@pytest.mark.parametrize(
    ("path", "optics", "spacing"),
    [
        pytest.param(
            DATA / "golgi_bfa.tif", (1.4, 522.5, 1.518, "confocal"), (0.3876, 0.351435, 0.351435), marks=needs_shared
        ),
        (ROOT / "sample_data" / "confocal_cell.tif", (1.4, 520, 1.518, "confocal"), (0.16, 0.06, 0.06)),
    ],
)
def test_one_click_gives_a_live_aligned_calibrated_layer(viewer, open_dock, settle, qtbot, path, optics, spacing):
    (raw,) = viewer.open(path, plugin="napari")
    dock, frames = open_dock(), []
    assert tuple(dock.panel.optics.values().values())[:4] == optics
    dock.live.frame_shown.connect(lambda: frames.append((viewer.layers[-1].data.copy(), dock.status.bar.isVisible())))
    qtbot.mouseClick(dock.run_button, Qt.MouseButton.LeftButton)
    settle(dock)
    result = viewer.layers[-1]
    assert dock.status.text.startswith("Done") and "Chose the TV weight" in dock.status.text and len(viewer.layers) == 2
    assert frames and frames[0][1] and not np.array_equal(frames[0][0], result.data)
    assert result.data.shape == raw.data.shape and result.data.std() > raw.data.std()
    assert result.scale[[0, -2, -1]] == pytest.approx(spacing, rel=1e-4) and str(result.units[-1]) == "micrometer"
    np.testing.assert_array_equal(result.extent.world, raw.extent.world)
    assert raw.units == result.units and all(len(x) > 1 for x, _ in dock.plot.lines.values())


def test_the_dock_gives_what_python_gives(viewer, dock, stack, settle):
    dock.panel.form.fields["tv"].editor.native.setText("0,0005")
    dock.run_button.click()
    settle(dock)
    np.testing.assert_array_equal(viewer.layers[-1].data, cs.run(stack, cs.Recipe(method=cs.RLTV(tv=0.0005))).image)


@pytest.mark.parametrize("title", ["Wiener", "GRBF", "Blind (IBD)", "Blind (subspace)", "Grid warping"])
def test_every_method_runs(viewer, dock, layer, settle, title):
    dock.panel.method.setCurrentText(title)
    dock.panel.form.set_values({"cycles": 2, "warm_up": 3} if title == "Blind (IBD)" else {})
    dock.run_button.click()
    settle(dock)
    assert dock.status.text.startswith("Done") and viewer.layers[f"cell {title}"].data.shape == layer.data.shape
    assert ("cell PSF" in viewer.layers) == title.startswith("Blind")


def test_refining_and_sharpening_are_tick_boxes_and_the_psf_can_be_reused(viewer, dock, settle):
    dock.panel.form.set_values(QUICK)
    dock.panel.refine.click()
    dock.panel.sharpen.click()
    dock.run_button.click()
    settle(dock)
    assert "nominal PSF was kept" in dock.status.text and "not for photometry" in dock.status.text
    dock.panel.psf.value = viewer.layers["cell PSF"]
    dock.run_button.click()
    settle(dock)
    first, second = dock.session.runs
    assert second.recipe.psf_source == "measured" and distance(second.result.image, first.result.image) < 1e-3


def test_a_zoomed_result_covers_the_same_field(viewer, dock, layer, settle):
    dock.panel.method.setCurrentText("GRBF")
    dock.panel.form.set_values({"zoom": 2})
    dock.run_button.click()
    settle(dock)
    assert viewer.layers[-1].scale == pytest.approx((0.2, 0.04, 0.04)) and viewer.layers[-1].translate == pytest.approx(
        (0, -0.02, -0.02)
    )


def test_missing_values_are_asked_for_and_the_dock_stays_usable(viewer, open_dock, stack, settle):
    raw, marks = viewer.add_image(stack.data), viewer.add_points([[1, 2, 3]])
    dock = open_dock()
    assert dock.panel.optics.fields["na"].origin.text() == "missing"
    dock.run_button.click()
    settle(dock)
    assert "na, emission, immersion index, spacing" in dock.status.text and len(viewer.layers) == 2
    dock.panel.optics.fields["na"].editor.native.setText("high")
    dock.run_button.click()
    assert "NA cannot be 'high'" in dock.status.text
    dock.panel.optics.set_values(stack.optics[0].given())
    dock.panel.inputs.spacing.setText("0.2 0.065 0.065")
    dock.panel.form.set_values(QUICK)
    dock.run_button.click()
    settle(dock)
    assert [tuple(each.scale) for each in (raw, marks, viewer.layers[-1])] == [(0.2, 0.065, 0.065)] * 3


def start_long_run(dock, qtbot):
    dock.panel.form.set_values({"iterations": 100_000, "tv": 0.001})
    with qtbot.waitSignal(dock.live.frame_shown, timeout=120_000):
        dock.run_button.click()


def test_stop_keeps_the_current_estimate(viewer, dock, stack, settle, qtbot):
    start_long_run(dock, qtbot)
    dock.stop_button.click()
    settle(dock)
    assert dock.status.text.startswith("Stopped") and dock.run_button.isEnabled()
    np.testing.assert_array_equal(viewer.layers[-1].data, cs.run(stack, dock.session.runs[0].recipe.fixed()).image)


@pytest.mark.parametrize("removed", [0, 1])
def test_removing_a_layer_mid_run_is_safe(viewer, dock, settle, qtbot, removed):
    start_long_run(dock, qtbot)
    viewer.layers.pop(removed)
    settle(dock)
    assert "layer was removed" in dock.status.text and len(viewer.layers) == removed and not dock.session.runs


def test_closing_the_viewer_mid_run_ends_the_thread(viewer, dock, qtbot):
    start_long_run(dock, qtbot)
    viewer.close()
    qtbot.waitUntil(lambda: all(thread.name != "clearstack-dock" for thread in threading.enumerate()), timeout=10_000)


def test_a_device_error_leaves_no_half_made_layer(viewer, dock, settle, gpu):
    dock.panel.device.setCurrentText("cuda")
    gpu.fail("update", RuntimeError("cudaErrorLaunchFailure"), at=3)
    dock.run_button.click()
    settle(dock)
    assert "cudaErrorLaunchFailure" in dock.status.text and len(viewer.layers) == 1 and dock.run_button.isEnabled()


def test_a_dropped_file_opens_a_layer_for_each_channel_and_all_are_restored(viewer, open_dock, stack, settle, tmp_path):
    optics = (stack.optics[0], stack.optics[0].replace(emission=None))
    series = cs.Stack(
        np.broadcast_to(stack.data, (2, 2, 10, 96, 96)), "TCZYX", stack.spacing, optics, ("<b>a & é", "=b")
    )
    dock = open_dock()
    drop(dock, cs.write(tmp_path / "two.ome.zarr", series))
    settle(dock)
    assert [each.name for each in viewer.layers] == ["two <b>a & é", "two =b"] and "<b>a & é" in dock.status.text
    dock.panel.inputs.channel.setCurrentIndex(1)
    dock.panel.optics.fields["emission"].value = 650
    dock.panel.form.set_values(QUICK)
    dock.run_button.click()
    settle(dock)
    assert [each.optics.emission for each in dock.session.runs[0].recipe.record] == [520, 650]
    assert [each.data.shape for each in viewer.layers[2:]] == [(2, 10, 96, 96)] * 2 and not viewer.layers[0].visible


def test_a_bad_drop_is_explained(open_dock, settle, tmp_path):
    dock = open_dock()
    (tmp_path / "a.czi").write_text("no image")
    drop(dock, tmp_path / "a.czi")
    settle(dock)
    assert "Cannot read a.czi" in dock.status.text


@pytest.mark.parametrize("kind", ["multiscale", "lazy", "rgb", "singleton"])
def test_any_kind_of_layer_is_an_input(viewer, open_dock, stack, settle, tmp_path, kind):
    plane, psf = (stack.data[5] / 2).astype(np.uint8), gaussian((1.5, 1.5))
    data = {
        "multiscale": [plane, plane[::2, ::2]],
        "lazy": da.from_array(plane),
        "rgb": np.stack([plane] * 3, -1),
        "singleton": plane[None, None],
    }[kind]
    viewer.add_image(data)
    dock = open_dock()
    dock.panel.use_psf_file(cs.write(tmp_path / "psf.tif", cs.Stack(psf, "YX")))
    dock.panel.form.set_values(QUICK)
    dock.run_button.click()
    settle(dock)
    assert len(viewer.layers) == (4 if kind == "rgb" else 2) and not viewer.layers[-1].rgb
    assert distance(np.squeeze(viewer.layers[-1].data), cs.deconvolve(plane, psf, cs.RLTV(**QUICK)).image) < 1e-5


def test_a_guessed_axis_is_shown_and_can_be_changed(viewer, open_dock, stack, tmp_path, qtbot):
    tifffile.imwrite(tmp_path / "plain.tif", stack.data)
    viewer.open(tmp_path / "plain.tif")
    inputs = open_dock().panel.inputs
    assert inputs.axes.text() == "ZYX" and "guessed" in [label.text() for label in inputs.findChildren(QLabel)]
    inputs.axes.setText("TYX")
    qtbot.keyClick(inputs.axes, Qt.Key.Key_Return)
    assert inputs.selection.stack.axes == "TYX" and inputs.given_axes() == "TYX"


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_the_main_path_fits_a_small_screen(viewer, open_dock, qtbot, theme):
    viewer.open_sample("napari-clearstack", "confocal")
    dock = open_dock()
    viewer.theme = theme
    # 768 pixels, less a title bar and a task bar.
    viewer.window.resize(1366, 700)
    qtbot.wait(300)
    assert viewer.window.geometry()[2:] == (1366, 700) and dock.width() < 450
    assert (
        dock.settings_area.verticalScrollBar().maximum() == 0
        and dock.panel.width() <= dock.settings_area.viewport().width()
    )
    for widget in dock.findChildren(QAbstractButton) + dock.findChildren(QLabel):
        assert not (
            widget.isVisible() and widget.text().strip("…")
        ) or widget.width() >= widget.fontMetrics().horizontalAdvance(widget.text()), widget.text()
    assert (dock.plot.backgroundBrush().color().lightness() > 128) == (theme == "light")
    assert all(field.editor.tooltip for field in dock.findChildren(Field))
