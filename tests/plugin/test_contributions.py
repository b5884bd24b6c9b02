from pathlib import Path

import mrcfile
import napari_builtins
import numpy as np
import pytest
from npe2 import PluginManifest

import clearstack as cs
from clearstack.plugin.launch import open_viewer


def test_the_reader_claims_no_pattern_of_naparis():
    manifests = (
        PluginManifest.from_distribution("napari-clearstack"),
        PluginManifest.from_file(Path(napari_builtins.__file__).with_name("builtins.yaml")),
    )
    ours, theirs = (
        {pattern for reader in each.contributions.readers for pattern in reader.filename_patterns} for each in manifests
    )
    assert "*.czi" in ours and "*.tif" in theirs and not ours & theirs


def test_a_vendor_file_opens_calibrated(viewer, stack, tmp_path):
    mrcfile.write(tmp_path / "a.mrc", stack.data, voxel_size=(800, 800, 2000))
    (layer,) = viewer.open(tmp_path / "a.mrc", plugin="napari-clearstack")
    assert layer.scale == pytest.approx((0.2, 0.08, 0.08)) and str(layer.units[0]) == "micrometer"


@pytest.mark.parametrize("suffix", [".ome.tif", ".ij.tif", ".ome.zarr"])
def test_naparis_save_keeps_the_calibration_and_the_recipe(viewer, dock, settle, tmp_path, suffix):
    dock.panel.form.set_values({"iterations": 2, "tv": 0})
    dock.run_button.click()
    settle(dock)
    viewer.layers.save(str(tmp_path / f"out{suffix}"), selected=True)
    saved = cs.read(tmp_path / f"out{suffix}")
    np.testing.assert_array_equal(saved.data, viewer.layers[-1].data)
    assert saved.spacing == pytest.approx((0.2, 0.08, 0.08)) and cs.Recipe.load(saved.path).method.iterations == 2


def test_the_gui_command_opens_the_dock_on_a_sample(viewer, monkeypatch):
    monkeypatch.setattr("napari.Viewer", lambda **_: viewer)
    (dock,) = open_viewer([]).window.dock_widgets.values()
    assert dock.panel.inputs.selection.stack.optics[0].na == 1.3 and dock.run_button.isEnabled()
