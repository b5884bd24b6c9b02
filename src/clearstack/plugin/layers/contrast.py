"""Contrast limits."""

from typing import Any

import numpy as np

from clearstack.model.arrays import Array


def limits(image: Array) -> tuple[float, float]:
    """Contrast limits that a few very bright voxels do not set."""
    sample = np.asarray(image[tuple(slice(None, None, 1 + side // 160) for side in image.shape)])
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0.0, 1.0
    low, high = (float(each) for each in np.quantile(sample, (0.001, 0.9995)))
    return (low, high) if high > low else (low, max(float(sample.max()), low + max(abs(low), 1.0)))


def set_limits(layer: Any, low: float, high: float) -> None:
    least, most = layer.contrast_limits_range
    layer.contrast_limits_range = min(least, low), max(most, high)
    layer.contrast_limits = low, high
