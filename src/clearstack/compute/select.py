"""Choosing a device."""

import sys
from pathlib import Path

from clearstack.compute import nvidia
from clearstack.compute.cuda import device as cuda
from clearstack.compute.device import Device
from clearstack.model.errors import InputError

DEVICES = ("auto", "cpu", "cuda")


def select_device(name: str = "auto") -> Device:
    """The device of that name. "auto" takes a working GPU, and otherwise the CPU."""
    if name not in DEVICES:
        raise InputError(f"There is no device {name!r}. Use one of: {', '.join(DEVICES)}.")
    if name == "cuda" or (name == "auto" and _worth_trying()):
        obstacle = cuda.obstacle()
        if obstacle is None:
            return cuda.CudaDevice()
        if name == "cuda":
            raise InputError(
                f"No GPU can be used: {obstacle}. {nvidia.remedy(nvidia.find_gpu())} Or use the device 'cpu'."
            )
    # Imported here, because it loads numba.
    from clearstack.compute.cpu.device import CpuDevice

    return CpuDevice()


def unused_gpu() -> str | None:
    """Why an NVIDIA GPU that is present is not used, and what to install. None if it works, or there is none."""
    gpu = nvidia.find_gpu()
    if gpu is None or (gpu.cuda and cuda.obstacle() is None):
        return None
    cause = f": {cuda.obstacle()}" if gpu.cuda else ""
    return f"The {gpu.name} is not used{cause}. {nvidia.remedy(gpu)}"


def _worth_trying() -> bool:
    """Loading CuPy takes a while, and is in vain without a driver: NVIDIA's, or AMD's for its ROCm build."""
    return "cupy" in sys.modules or nvidia.driver() is not None or Path("/dev/kfd").exists()
