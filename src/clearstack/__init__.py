"""Self-tuning deconvolution of microscopy stacks. Each name is imported when first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from clearstack.compute.threads import set_threads
    from clearstack.io.reading import read
    from clearstack.io.writing import write
    from clearstack.methods.grbf import GRBF
    from clearstack.methods.ibd import IBD
    from clearstack.methods.rltv import RLTV
    from clearstack.methods.subspace import Subspace
    from clearstack.methods.warp import Warp
    from clearstack.methods.wiener import Wiener
    from clearstack.model.errors import ComputeError, InputError
    from clearstack.model.optics import Optics
    from clearstack.model.stack import Stack
    from clearstack.pipeline.arrays import deconvolve, fit_psf, sharpen
    from clearstack.pipeline.batch import run_batch
    from clearstack.pipeline.recipe import Recipe
    from clearstack.pipeline.report import write_report
    from clearstack.pipeline.result import Result
    from clearstack.pipeline.run import run
    from clearstack.psf.beads import measure_beads, psf_from_beads
    from clearstack.psf.models import make_psf

__all__ = [
    "GRBF", "IBD", "RLTV", "ComputeError", "InputError", "Optics", "Recipe", "Result", "Stack", "Subspace", "Warp",
    "Wiener", "deconvolve", "fit_psf", "make_psf", "measure_beads", "psf_from_beads", "read", "run", "run_batch",
    "set_threads", "sharpen", "write", "write_report",
]  # fmt: skip

_HOMES = {
    "compute.threads": ["set_threads"],
    "io.reading": ["read"],
    "io.writing": ["write"],
    "methods.grbf": ["GRBF"],
    "methods.ibd": ["IBD"],
    "methods.rltv": ["RLTV"],
    "methods.subspace": ["Subspace"],
    "methods.warp": ["Warp"],
    "methods.wiener": ["Wiener"],
    "model.errors": ["ComputeError", "InputError"],
    "model.optics": ["Optics"],
    "model.stack": ["Stack"],
    "pipeline.arrays": ["deconvolve", "fit_psf", "sharpen"],
    "pipeline.batch": ["run_batch"],
    "pipeline.recipe": ["Recipe"],
    "pipeline.report": ["write_report"],
    "pipeline.result": ["Result"],
    "pipeline.run": ["run"],
    "psf.beads": ["measure_beads", "psf_from_beads"],
    "psf.models": ["make_psf"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-clearstack")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
