"""What NVIDIA hardware and driver there are, found without CuPy, and what is missing for CuPy to use them."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_PCI = Path("/sys/bus/pci/devices")
_VENDOR, _DISPLAY_CLASS = "0x10de", "0x03"
# From cuda.h: the attributes that hold the compute capability, and the status when no GPU is visible.
_MAJOR, _MINOR, _NO_DEVICE = 75, 76, 100


@dataclass(frozen=True)
class Gpu:
    """The first NVIDIA GPU, as far as its driver tells."""

    name: str = "NVIDIA GPU"
    #: The newest major version of CUDA that the driver runs; None without a driver that answers.
    cuda: int | None = None
    capability: tuple[int, int] = (0, 0)


@cache
def driver() -> ctypes.CDLL | None:
    """The driver's library. Loading it does not wake the GPU."""
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None


def find_gpu() -> Gpu | None:
    """None where there is no NVIDIA GPU, or where the user or a job scheduler has hidden them all."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return None
    if (library := driver()) is None:
        return Gpu() if _on_the_bus() else None
    if status := library.cuInit(0):
        return None if status == _NO_DEVICE and not _on_the_bus() else Gpu()
    version, major, minor, name = ctypes.c_int(), ctypes.c_int(), ctypes.c_int(), ctypes.create_string_buffer(256)
    library.cuDriverGetVersion(ctypes.pointer(version))
    library.cuDeviceGetName(name, len(name), 0)
    library.cuDeviceGetAttribute(ctypes.pointer(major), _MAJOR, 0)
    library.cuDeviceGetAttribute(ctypes.pointer(minor), _MINOR, 0)
    return Gpu(name.value.decode(errors="replace") or Gpu.name, version.value // 1000, (major.value, minor.value))


def remedy(gpu: Gpu | None) -> str:
    """What to install so that CuPy can use this GPU."""
    if gpu is None:
        return f"It takes an NVIDIA GPU, its driver, and CuPy with the CUDA libraries: {_install(12)}."
    if gpu.cuda is None:
        return (
            "No NVIDIA driver answers for it. Install the driver and restart; a container or a cluster job also "
            "has to be given the GPU."
        )
    if gpu.cuda < 12:
        return f"Its driver runs CUDA {gpu.cuda} at most. Install a driver for CUDA 12 or later, then: {_install(12)}."
    # CUDA 13 has dropped the GPUs before Turing.
    usable = (13, 12) if gpu.cuda >= 13 and gpu.capability >= (7, 5) else (12,)
    installed = cupy_packages()
    if kept := [major for major in usable if installed == [f"cupy-cuda{major}x"]]:
        return f"CuPy may lack the CUDA libraries. Add them: {_install(kept[0])}."
    first = f"Remove the CuPy that does not suit it (pip uninstall {' '.join(installed)}). " * bool(installed)
    return f"{first}Install CuPy with the CUDA libraries: {_install(usable[0])}."


def cupy_packages() -> list[str]:
    """The builds of CuPy that are installed. More than one get in each other's way."""
    from importlib.metadata import distributions

    names = {str(each.name).lower().replace("_", "-") for each in distributions()}
    return sorted(name for name in names if re.fullmatch(r"cupy(-cuda\w+)?", name))


def _install(major: int) -> str:
    return f'pip install "cupy-cuda{major}x[ctk]"'


def _on_the_bus() -> bool:
    for slot in _PCI.glob("*"):
        with suppress(OSError):
            if (slot / "vendor").read_text().strip() == _VENDOR and (slot / "class").read_text()[:4] == _DISPLAY_CLASS:
                return True
    return False
