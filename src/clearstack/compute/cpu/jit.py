"""How every CPU kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# NaN and infinity mark masked and saturated voxels, so the flags that assume them away are left out.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, without the GIL, and keep the machine code on disk where that can be written."""
    compiler: Any = numba.njit
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return compiler(**_OPTIONS)(function)
