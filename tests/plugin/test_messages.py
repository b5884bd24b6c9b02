"""Nothing is lost, and messages can be read."""

import re

import clearstack as cs
from clearstack.compute import nvidia
from clearstack.compute.cuda import device as cuda
from clearstack.model.progress import Update
from clearstack.plugin.running import remaining
from clearstack.plugin.widgets.messages import Message
from tests.plugin.user import QUICK, drop, offers, run, settle, start_long_run, wait


def test_errors_warnings_and_notes_differ_and_none_is_clipped(viewer, dock):
    viewer.window.resize(1366, 700)
    long = "<b>Markup</b> stays text, beside /a" + "/very_long_path" * 8 + " that has to wrap."
    dock.status.post(*(Message(kind, long) for kind in ("error", "warning", "warning", "note")))
    wait(100)
    box = dock.status.messages
    blocks = [box.document().findBlockByNumber(at) for at in (0, 1, 3)]
    assert [block.text() for block in blocks] == [mark + long for mark in ("Error: ", "Warning: ", "• ")]
    assert len({block.blockFormat().background().color().rgba() for block in blocks}) == 3
    assert box.verticalScrollBar().maximum() == box.horizontalScrollBar().maximum() == 0
    assert box.visibleRegion().boundingRect().size() == box.size() and viewer.window.geometry()[2:] == (1366, 700)


def test_a_long_run_shows_the_time_left_and_its_messages_stay_with_its_image(dock, two_channels, qtbot, monkeypatch):
    monkeypatch.setattr(remaining, "_SECONDS_BEFORE_ESTIMATES", 0)
    start_long_run(dock, qtbot)
    qtbot.waitUntil(lambda: bool(re.search(r"about [\d.]+ (s|min|h) left", dock.status.caption.text())), timeout=60_000)
    dock.inputs.add(cs.read(two_channels))
    dock.stop_button.click()
    settle(dock)
    assert dock.status.text.startswith("Stopped with cell, which is no longer") and not dock.plot.isVisible()
    assert all(text in dock.runs.status.text for text in dock.session.run().notes)


def test_the_time_left_counts_the_tuning_of_the_channels_to_come():
    clock = remaining.Remaining(0)
    assert clock.note(Update("Tuning", 5, 9, tuning=True, channels=2), 30) == "30 s so far"
    clock.note(Update("Restoring", 0, 100, channels=2), 30)
    assert clock.note(Update("Restoring", 50, 100, channels=2), 40) == "about 60 s left"


def test_a_result_can_be_saved_after_its_dock_was_closed_and_its_raw_image_removed(
    viewer, open_dock, two_channels, answer, tmp_path
):
    dock = open_dock()
    drop(dock, two_channels)
    image = run(dock, **QUICK).result.image
    dock.parent().destroyOnClose()
    del viewer.layers[:2]
    dock, path = open_dock(), answer(tmp_path / "out.ome.tif")
    dock.runs.buttons["Save result…"].click()
    settle(dock)
    assert (cs.read(path).data == image).all()
    dock.runs.compare.flip.click()
    assert "raw image was removed" in dock.runs.status.text


def test_the_dock_says_why_a_gpu_is_not_used(layer, open_dock, monkeypatch):
    monkeypatch.setattr(nvidia, "find_gpu", lambda: nvidia.Gpu("RTX 4070", 12, (8, 9)))
    monkeypatch.setattr(cuda, "obstacle", lambda: "CuPy is not installed")
    dock = open_dock()
    settle(dock)
    assert "RTX 4070 is not used: CuPy is not installed" in dock.status.text and "pip install" in dock.status.text
    run(dock, **QUICK)
    assert "RTX 4070 is not used" in dock.status.text


def test_a_psf_that_is_worth_refining_is_one_click(dock, monkeypatch):
    monkeypatch.setattr(cs.Result, "misfit", True)
    run(dock, **QUICK)
    orders = []
    monkeypatch.setattr(dock.live, "start", orders.append)
    offers(dock)["Refine the PSF and run again"].click()
    assert [order.recipe.refine_psf for order in orders] == [True] and dock.panel.refine.isChecked()
