"""Nikon ND2, through nd2. Stage positions are scenes."""

from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from clearstack.io.lazy import by_plane, lazy_regions
from clearstack.io.metadata import calibration, seconds
from clearstack.io.source import Source, check_scene
from clearstack.model.arrays import Array, Region, Shape
from clearstack.model.errors import InputError


def read(path: Path, scene: int) -> Source:
    with nd2.ND2File(path) as file:
        axes, positions = "".join(file.sizes), file.sizes.get("P", 1)
        check_scene(scene, positions)
        channels = [] if file.is_legacy else file.metadata.channels or []
        size = file.voxel_size()
        calibrated = channels[0].volume.axesCalibrated if channels else (True,) * 3
        steps = [step if known else None for step, known in zip(size, calibrated, strict=True)]
        data = lazy_regions(partial(_read_box, path), file.shape, file.dtype, axes, whole_planes=True)
        period = next((loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"), None)
        if not file.is_legacy and file.attributes.sequenceCount < len(file.loop_indices):
            raise InputError("It is truncated: it holds fewer frames than its experiment lists.")
    if "P" in axes:
        data, axes = data[(slice(None),) * axes.index("P") + (scene,)], axes.replace("P", "")
    scenes = tuple(f"position {at}" for at in range(positions))
    return Source(data, axes, calibration(*steps), [_facts(each) for each in channels], seconds(period, "ms"), scenes)


def _read_box(path: Path, box: Region) -> Array:
    with nd2.ND2File(path) as file:
        leading = sum(axis not in "CYXS" for axis in file.sizes)

        def frame(index: Shape, rest: Region) -> Array:
            at = int(np.ravel_multi_index(index, file.shape[:leading])) if index else 0
            # A frame is a view of the mapped file, which is about to close.
            return file.read_frame(at).reshape(file.shape[leading:])[rest].copy()

        return by_plane(frame, leading, box)


def _facts(channel: Any) -> dict[str, Any]:
    scope = channel.microscope
    flags = " ".join(scope.modalityFlags).replace("diContrast", "DIC")
    pinhole, magnification = scope.pinholeDiameterUm, scope.objectiveMagnification
    # A point scanner's zoom is in its mirrors, so it does not magnify the pinhole.
    zoom = 1 if "laserScan" in flags else scope.zoomMagnification or 1
    return {
        "name": channel.channel.name,
        "emission": channel.channel.emissionLambdaNm,
        "excitation": channel.channel.excitationLambdaNm,
        "na": scope.objectiveNumericalAperture,
        "objective": scope.objectiveName,
        "immersion_index": scope.immersionRefractiveIndex,
        "mode": flags + " widefield" * ("fluorescence" in flags),
        "pinhole_radius": pinhole / 2 / magnification / zoom if pinhole and magnification else None,
    }
