import doctest

import numpy as np
import pytest

import clearstack as cs
from clearstack.io import presets
from tests.support.shared import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "preset_v1.json"
SCOPE = cs.Preset(
    name="preset_v1",
    optics=cs.Optics(na=1.4, immersion_index="oil", modality="confocal", sample_index="glycerol"),
    channels=[
        {"name": "DAPI", "optics": {"emission": 461, "excitation": 405}},
        {"name": "GFP", "optics": {"emission": 510}, "skip": True},
    ],
    spacing=(0.2, 0.065, 0.065),
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_preset_of_version_1_opens_whole(tmp_path, encoding):
    (tmp_path / FIXTURE.name).write_text(FIXTURE.read_text("utf-8"), encoding)
    assert cs.load_preset(tmp_path / FIXTURE.name) == SCOPE


@pytest.mark.parametrize("name", ["63x/1.4 oil", "../up", ".hidden", "CON", "100%25 é 顕微鏡", "a.json", 'a\\b:"?*'])
def test_any_name_stays_in_the_folder_and_comes_back(name):
    path = cs.save_preset(SCOPE.replace(name=name))
    assert path.parent == presets.presets_folder() and not set(path.name) & set('<>:"\\|?*') and path.stem != "CON"
    assert cs.list_presets() == [name] and cs.load_preset(name.upper()) == SCOPE.replace(name=name)
    cs.delete_preset(name)
    assert cs.list_presets() == []


def test_a_preset_is_replaced_only_when_asked():
    cs.save_preset(SCOPE)
    other = cs.Preset(name="PRESET_v1", optics={"na": 0.8})
    with pytest.raises(cs.InputError, match="already"):
        cs.save_preset(other)
    assert cs.load_preset("preset_v1") == SCOPE
    cs.save_preset(other, overwrite=True)
    assert [cs.load_preset(name).optics.na for name in cs.list_presets()] == [0.8]


@pytest.mark.parametrize(
    ("text", "words"),
    [("{", "not valid JSON"), ('{"version": 2}', "Upgrade"), ('{"version": 1, "optics": {"na": 9}}', "na cannot be 9")],
)
def test_a_broken_preset_is_named_and_spoils_no_other(text, words):
    cs.save_preset(SCOPE).with_name("bad.json").write_text(text)
    with pytest.raises(cs.InputError, match=rf"bad\.json.*{words}"):
        cs.load_preset("bad")
    with pytest.raises(cs.InputError, match="Use one of: 'bad', 'preset_v1'"):
        cs.load_preset("other")
    assert cs.load_preset("preset_v1") == SCOPE


def test_a_preset_made_of_a_stack_gives_each_channel_its_optics_back():
    optics = (SCOPE.channel_optics(0), SCOPE.channel_optics(1), cs.Optics(modality="transmitted"))
    preset = cs.Preset.of("a", cs.Stack(np.zeros((3, 2, 4, 4)), "CZYX", SCOPE.spacing, optics))
    assert preset.optics == SCOPE.optics and preset.spacing == SCOPE.spacing
    assert (preset.channel_optics(0), preset.channel_optics(2).modality) == (optics[0], "transmitted")


def test_a_preset_overrides_a_recipe_only_where_it_knows_better():
    cs.save_preset(SCOPE)
    recipe = cs.apply_preset("preset_v1", cs.Recipe(channels=[{"optics": {"na": 1.0, "pinhole": 2}}, {}]))
    assert recipe.channels[0].optics.given() == {"emission": 461, "excitation": 405, "pinhole": 2}
    assert (recipe.optics, recipe.spacing, recipe.channels[1].skip) == (SCOPE.optics, SCOPE.spacing, True)
    with pytest.raises(cs.InputError, match="3 channels and for 2"):
        cs.apply_preset(SCOPE, cs.Recipe(channels=[{}] * 3))


def test_the_example_holds():
    assert doctest.testmod(presets) == (0, 3)
