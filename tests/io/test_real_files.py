"""Files from working microscopes, with the values that their own software shows."""

import pytest

import clearstack as cs
from clearstack.io.reading import data_sets
from tests.support.shared import DATA

REPORTED = DATA.parent / "reported"
pytestmark = pytest.mark.skipif(not REPORTED.is_dir(), reason="the reference data in ../shared is absent")


@pytest.mark.parametrize(
    ("name", "axes", "shapes", "pixel"),
    [
        ("181003_multi_pos_time_course_1_MMStack.ome.tif", "TYX", [(10, 256, 256)] * 2, 5.2304),
        ("labeled_positions_1", "YX", [(512, 512)] * 3, None),
        ("ndtiff3.2_multichannel", "TCZYX", [(8, 2, 16, 64, 64)], None),
        ("mm_positions", "TCZYX", [(2, 2, 3, 16, 20)] * 2, 0.1),
        ("ome_companion", "ZYX", [(5, 24, 18)], None),
        ("ome_master", "ZYX", [(5, 24, 18)], None),
        ("stopped.nd2", "TCZYX", [(2, 2, 4, 24, 33)] * 3, 0.11),
        ("stopped_MMStack.ome.tif", "TZYX", [(2, 4, 16, 20)], 0.1),
        ("MetamorphImage.tif", "YX", [(520, 696)], 0.645),
        ("imagexpress_site1", "CYX", [(3, 256, 256)], 13.5504),
        ("leica_xz_spots.lif", "ZYX", [(512, 1, 512), (10, 128, 1, 128), (64, 38, 128)], 0.154518),
        ("scene_depths.czi", "ZYX", [(4, 16, 20), (8, 16, 20)], 0.1),
        ("scanimage_volumes.tif", "TCZYX", [(3, 2, 4, 16, 16)], None),
        ("tiles.lsm", "YX", [(16, 20)] * 4, 0.1),
    ],
)
def test_axes_scenes_and_pixel_size(name, axes, shapes, pixel):
    path = REPORTED / name
    for way in (path, *(each for each in path.glob("*") if each.suffix != ".txt")):
        stack = cs.read(way)
        assert (stack.axes, stack.pixel_size) == (axes, pixel and pytest.approx((pixel, pixel), rel=1e-5))
        assert [cs.read(way, at).data.shape for at in range(len(stack.scenes) or 1)] == shapes
    assert data_sets([path]) == [path] and ("stopped" in name) == ("stopped" in " ".join(stack.notes))


@pytest.mark.parametrize(
    ("name", "field", "values"),
    [
        ("imagexpress_site1", "na", [0.2] * 3),
        ("example-multichannel.nd2", "excitation", [None, 405, 488, 561]),
        ("ND2_dims_rgb.nd2", "modality", ["transmitted"] * 3),
        ("ND2_dims_rgb.nd2", "na", [0.3] * 3),
        ("Sick.lsm", "immersion_index", [1.515] * 2),
        ("Sick.lsm", "excitation", [405, 633]),
        ("Sick.lsm", "pinhole", [1.939, 1.237]),
        ("LLS7_small.czi", "na", [1, 1]),
        ("leica_xz_spots.lif", "pinhole", [0.931]),
    ],
)
def test_optics(name, field, values):
    assert [getattr(optics, field) for optics in cs.read(REPORTED / name).optics] == values
