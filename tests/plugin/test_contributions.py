from pathlib import Path

import mrcfile
import napari_builtins
import numpy as np
import pytest
from npe2 import PluginManifest

import clearstack as cs
from clearstack.plugin.launch import open_viewer
from tests.plugin.user import QUICK, run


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


def test_naparis_save_keeps_the_calibration_the_place_the_colour_and_the_recipe(viewer, dock, layer, tmp_path):
    layer.translate, layer.colormap = (1, 20, 30), "cyan"
    (result,) = run(dock, **QUICK).layers
    for suffix in (".ome.tif", ".ij.tif", ".ome.zarr"):
        viewer.layers.save(str(tmp_path / f"out{suffix}"), selected=True)
        saved = cs.read(tmp_path / f"out{suffix}")
        np.testing.assert_array_equal(saved.data, result.data)
        assert saved.spacing == pytest.approx((0.2, 0.08, 0.08)) and cs.Recipe.load(saved.path).method.iterations == 3
        assert saved.translation == pytest.approx((1, 20, 30)) and saved.channel_colors == ("#00ffff",)


def test_the_gui_command_opens_the_dock_on_a_sample(viewer, monkeypatch):
    monkeypatch.setattr("napari.Viewer", lambda **_: viewer)
    (dock,) = open_viewer([]).window.dock_widgets.values()
    assert dock.inputs.selection.stack.optics[0].modality == "widefield" and dock.run_button.isEnabled()
