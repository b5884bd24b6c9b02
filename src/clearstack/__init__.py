"""Self-tuning deconvolution of microscopy stacks. The public names stand in `__init__.pyi`."""

from typing import Any

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("napari-clearstack")
    return _load(name)
