"""Optional reference material in ../shared. Tests that need it skip where it is absent."""

import json
import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data in ../shared is absent")
MANIFEST = json.loads((DATA / "manifest.json").read_text("utf-8")) if DATA.is_dir() else []


@cache
def cases():
    return SimpleNamespace(**runpy.run_path(str(DATA.parent / "cases.py")))


def case(name):
    return cases().make(**cases().CASES[name])
