"""A 2 GB stack from disk to disk. It needs 7 GB of temporary space."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import table, timed

import clearstack as cs
from clearstack.psf.geometry import gaussian_psf

with tempfile.TemporaryDirectory() as name:
    folder, rng, shape = Path(name), np.random.default_rng(0), (128, 2048, 2048)
    plane = rng.poisson(50 + 500 * (rng.random(shape[1:]) < 0.01)).astype(np.float32)
    tifffile.imwrite(
        folder / "in.tif",
        (np.roll(plane, z, 0) for z in range(shape[0])),
        shape=shape,
        dtype=np.float32,
        metadata={"axes": "ZYX"},
    )
    cs.write(folder / "psf.tif", cs.Stack(gaussian_psf((1.5, 1.5, 1.5)), "ZYX"))
    command = [
        sys.executable,
        "-m",
        "clearstack.cli",
        "run",
        "in.tif",
        "-o",
        "out.ome.tif",
        "--psf",
        "psf.tif",
        "--iterations",
        "5",
        "--memory",
        "1GB",
    ]
    seconds, _ = timed(lambda: subprocess.run(command, cwd=folder, check=True))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    table(
        "From disk to disk with --memory 1GB",
        ("stack, GB", "peak resident, GB", "s"),
        [((folder / "in.tif").stat().st_size / 1e9, peak / 1e9, seconds)],
    )
