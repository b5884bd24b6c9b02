"""The package as users get it: outside the checkout, from a wheel and from a git URL."""

import os
import shutil
import subprocess
import sys

import pytest

import clearstack as cs
from tests.support.shared import ROOT


@pytest.mark.skipif(not shutil.which("uv"), reason="uv is not installed")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_validates_and_runs(tmp_path, source):
    def call(*words):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.run(
            list(map(str, words)), cwd=tmp_path, env=environment, check=True, capture_output=True, text=True
        ).stdout

    if source == "wheel":
        call("uv", "build", ROOT, "--out-dir", "dist")
        (package,) = (tmp_path / "dist").glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    call("uv", "pip", "install", "--python", sys.executable, "--no-deps", "--target", "site", package)
    assert call(sys.executable, "-c", "import clearstack; print(clearstack.__file__)").startswith(str(tmp_path))
    assert (tmp_path / "site" / "clearstack" / "compute" / "cuda" / "kernels.cu").exists()
    assert "valid!" in call("npe2", "validate", "napari-clearstack")
    call(
        tmp_path / "site" / "bin" / "clearstack",
        "run",
        ROOT / "tests" / "fixtures" / "input_v1.tif",
        "-o",
        "out.ome.tif",
    )
    assert cs.read(tmp_path / "out.ome.tif").spacing == pytest.approx((0.16, 0.06, 0.06))
