"""NumPy, HDF5, BigDataViewer, zipped Zarr and ICS, and the formats that have to be converted."""

import json
import pickle
import shutil

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import clearstack as cs
from clearstack.io.reading import data_sets, name_of
from tests.support.microscope_files import ramp


@pytest.mark.parametrize("array", [ramp(5, 6, 8), np.asfortranarray(ramp(5, 6, 8)), ramp(5, 6, 8).astype(">f4")])
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(cs.read(tmp_path / "a.npy").data, array)


def test_npy_of_colours_and_of_objects(tmp_path):
    np.save(tmp_path / "a.npy", ramp(6, 8, 3))
    assert (cs.read(tmp_path / "a.npy").axes, cs.read(tmp_path / "a.npy").origins["axes"]) == ("CYX", "default")
    np.save(tmp_path / "b.npy", np.full((2, 2), None))
    with pytest.raises(cs.InputError, match=r"Cannot read b\.npy"):
        cs.read(tmp_path / "b.npy")


@pytest.mark.parametrize(
    "attributes", [None, {"axes": "tyxc"}, {"axistags": json.dumps({"axes": [{"key": key} for key in "tyxc"]})}]
)
def test_hdf5_axis_labels(tmp_path, attributes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a table"], file["raw/data"] = ramp(3, 2), ramp(5, 6, 8, 2)
        file["raw/data"].attrs.update((attributes or {}) | {"element_size_um": [1, 0.2, 0.1]})
        for dimension, label in zip(
            file["raw/data"].dims, () if attributes else ("time", "y", "x", "channel"), strict=False
        ):
            dimension.label = label
    stack = cs.read(tmp_path / "a.h5")
    assert (stack.axes, stack.spacing, stack.scenes, stack.notes) == ("TCYX", (0.2, 0.1), ("raw/data", "a table"), ())
    assert_array_equal(stack.data, np.moveaxis(ramp(5, 6, 8, 2), -1, 1))


def test_bigdataviewer_tiles_channels_and_unsigned_pixels(tmp_path):
    pixels, setups = ramp(2, 2, 2, 5, 6, 8) + 40_000, ""
    with h5py.File(tmp_path / "pixels.h5", "w") as file:
        for setup, (tile, channel) in enumerate(np.ndindex(2, 2)):
            file[f"s{setup:02}/resolutions"] = np.ones((2, 3))
            for time in range(2):
                file[f"t{time:05}/s{setup:02}/0/cells"] = pixels[tile, time, channel].view("i2")
            setups += f"<ViewSetup><id>{setup}</id><voxelSize><unit>nm</unit><size>100 100 400</size></voxelSize>"
            setups += f"<attributes><channel>{channel}</channel><tile>{tile}</tile></attributes></ViewSetup>"
    affines = "<affine>1 0 0 50 0 1 0 0 0 0 1 8</affine><affine>1 0 0 0 0 1 0 0 0 0 4 0</affine>"
    (tmp_path / "a.xml").write_text(
        f"<SpimData><SequenceDescription><ImageLoader><hdf5>pixels.h5</hdf5></ImageLoader><ViewSetups>{setups}"
        "<Attributes><Channel><id>1</id><name>GFP</name></Channel></Attributes></ViewSetups></SequenceDescription>"
        f'<ViewRegistration setup="2">{affines}</ViewRegistration></SpimData>'
    )
    for way in ("a.xml", "pixels.h5", ""):
        stack = cs.read(tmp_path / way, 1)
        assert_array_equal(stack.data, pixels[1])
    assert (stack.scenes, stack.channel_names) == (("tile 0", "tile 1"), ("", "GFP"))
    assert (stack.spacing, stack.translation) == (pytest.approx((0.4, 0.1, 0.1)), pytest.approx((0.8, 0, 5)))
    assert data_sets([tmp_path]) == [tmp_path / "a.xml"]
    (tmp_path / "a.xml").unlink()
    assert_array_equal(cs.read(tmp_path / "pixels.h5", 3).data, pixels[1, :, 1])


@pytest.mark.parametrize("nested", [False, True])
def test_zipped_zarr(tmp_path, nested):
    store = cs.write(tmp_path / "a.ome.zarr", cs.Stack(ramp(5, 6, 8), "ZYX", (0.3, 0.1, 0.1)))
    path = tmp_path / shutil.make_archive(str(store), "zip", *((tmp_path, store.name) if nested else (store,)))
    stack = pickle.loads(pickle.dumps(cs.read(path, lazy=True)))
    assert_array_equal(stack.data, ramp(5, 6, 8))
    assert (stack.spacing, name_of(path)) == ((0.3, 0.1, 0.1), "a")


def test_a_plain_zarr_array_with_named_dimensions(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=ramp(2, 5, 6, 8), dimension_names=("position", "time", "y", "x"))
    assert cs.read(tmp_path / "a.zarr", 1).axes == "TYX"
    assert_array_equal(cs.read(tmp_path / "a.zarr", 1).data, ramp(2, 5, 6, 8)[1])


@pytest.mark.parametrize("order", ["x y z ch t", "x y z t ch", "ch x y t z"])
def test_ics_with_channels_time_and_depletion(tmp_path, order):
    pixels, labels = ramp(3, 2, 4, 6, 8), order.split()
    stored = pixels.transpose([["t", "ch", "z", "y", "x"].index(label) for label in reversed(labels)])
    lines = [" ", "ics_version 1.0", "filename a", "layout parameters 6", f"layout order bits {order}"]
    lines += ["layout sizes 16 " + " ".join(map(str, stored.shape[::-1])), "representation format integer"]
    lines += ["representation sign unsigned", "representation byte_order 1 2", "sensor type STED confocal"]
    lines += [
        "sensor s_params Channels 2",
        "sensor s_params STEDLambda 775 775",
        "sensor s_params STEDSatFactor 12 0",
        "",
    ]
    (tmp_path / "a.ics").write_bytes("\n".join(lines).replace(" ", "\t").encode())
    (tmp_path / "a.ids").write_bytes(stored.tobytes())
    stack = cs.read(tmp_path / "a.ids")
    assert_array_equal(stack.data, pixels)
    assert [(each.depletion, each.depletion_saturation) for each in stack.optics] == [(775, 12), (None, None)]
    assert data_sets([tmp_path]) == [tmp_path / "a.ics"]


def test_an_unsupported_format_is_named_with_a_way_to_convert_it(tmp_path):
    (tmp_path / "slide.vsi").write_bytes(b"II*\0")
    for way in (tmp_path / "slide.vsi", tmp_path):
        with pytest.raises(cs.InputError, match=r"cellSens VSI.*bfconvert"):
            cs.read(way)
    assert data_sets([tmp_path]) == [tmp_path / "slide.vsi"]
