import napari
import pytest
from qtpy.QtWidgets import QFileDialog

import clearstack as cs
from clearstack.plugin.layers.opening import layers_of
from clearstack.plugin.running.worker import Worker
from tests.support.images import observed

OPTICS = cs.Optics(na=1.2, emission=520, immersion_index=1.33, modality="confocal", excitation=488, pinhole=1)
SPACING = (0.2, 0.08, 0.08)


@pytest.fixture
def viewer(qtbot):
    """A real window, which finds the installed plugin through its manifest."""
    viewer = napari.Viewer()
    yield viewer
    napari.Viewer.close_all()


@pytest.fixture
def open_dock(viewer):
    return lambda name="Deconvolve": viewer.window.add_plugin_dock_widget("napari-clearstack", name)[1]


@pytest.fixture
def stack():
    return cs.Stack(observed((10, 96, 96), cs.make_psf(OPTICS, SPACING))[0], "ZYX", SPACING, (OPTICS,))


@pytest.fixture
def layer(viewer, stack, tmp_path):
    """The stack, saved and opened as from a drop on the dock."""
    data, options, _ = layers_of(cs.read(cs.write(tmp_path / "cell.ome.tif", stack)), "cell")[0]
    return viewer.add_image(data, **options)


@pytest.fixture
def dock(layer, open_dock):
    return open_dock()


@pytest.fixture
def settle(qtbot):
    """Waits until a dock has no work under way or pending."""

    def wait(dock):
        qtbot.wait(150)
        qtbot.waitUntil(lambda: not any(worker.busy for worker in dock.findChildren(Worker)), timeout=120_000)

    return wait


@pytest.fixture
def answer(monkeypatch):
    """Has file dialogs choose a path."""

    def choose(path):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
        return path

    return choose
