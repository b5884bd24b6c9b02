"""PNG and JPEG, which carry no calibration."""

from pathlib import Path

import imagecodecs

from clearstack.io.source import Source, check_scene


def read(path: Path, scene: int) -> Source:
    check_scene(scene, 1)
    lossy = path.suffix.lower() != ".png"
    data = (imagecodecs.jpeg_decode if lossy else imagecodecs.png_decode)(path.read_bytes())
    if data.ndim == 3 and data.shape[-1] in (2, 4):
        data = data[..., :-1]
    notes = ["JPEG compression has altered the pixels, and deconvolution sharpens its artefacts too."] * lossy
    return Source(data, "YXS"[: data.ndim], notes=notes)
