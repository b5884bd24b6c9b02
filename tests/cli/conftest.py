import numpy as np
import pytest

import clearstack as cs
from clearstack.quality.simulate import SPACING, WIDEFIELD
from tests.support.commands import IMAGE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cs.write("in [red].tif", cs.Stack(IMAGE, "ZYX", SPACING, (WIDEFIELD.replace(modality="confocal"),)))
    cs.write("bare.tif", cs.Stack(np.stack([IMAGE] * 2), "CZYX", channel_names=("DAPI", "GFP")))
