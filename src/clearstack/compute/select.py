"""Choosing a device."""

from clearstack.compute.cuda import device as cuda
from clearstack.compute.device import Device
from clearstack.model.errors import InputError

DEVICES = ("auto", "cpu", "cuda")


def select_device(name: str = "auto") -> Device:
    """The device of that name. "auto" takes a working GPU, and otherwise the CPU."""
    if name not in DEVICES:
        raise InputError(f"There is no device {name!r}. Use one of: {', '.join(DEVICES)}.")
    if name != "cpu":
        obstacle = cuda.obstacle()
        if obstacle is None:
            return cuda.CudaDevice()
        if name == "cuda":
            raise InputError(
                f"No GPU can be used: {obstacle}. It takes an NVIDIA GPU, its driver, and CuPy "
                "(pip install cupy-cuda12x, or cupy-cuda13x for CUDA 13). Or use the device 'cpu'."
            )
    # Imported here, because it loads numba.
    from clearstack.compute.cpu.device import CpuDevice

    return CpuDevice()
