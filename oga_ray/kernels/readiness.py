"""Whether this process can compile and launch a kernel on a GPU, and what to do if it cannot."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

import torch

from oga_ray import kernels
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Scattered

NVIDIA_GPUS = Path("/proc/driver/nvidia/gpus")


def has_gpu_hardware() -> bool:
    """That this process is allowed to see, whether or not torch can use it."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    return not is_hidden and (torch.cuda.is_available() or any(NVIDIA_GPUS.glob("*")))


@cache
def gpu_fault(device: torch.device) -> str | None:
    """The cause, and the remedy."""
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is a CPU build, and finds no CUDA device: install a CUDA build"
    try:
        with torch.cuda.device(device):
            prove(device)
    except Exception as error:
        return diagnosis(error)
    return None


def prove(device: torch.device) -> None:
    x = torch.tensor([[1.0, 2.0, 3.0]], dtype=torch.float64, device=device)
    if (score := float(kernels.pair(Scattered(x), Relu(1), x.new_tensor([[1.0, -1.5]]), x))) != 5.5:
        raise ArithmeticError(f"a test kernel gave {score} and not 5.5")


def diagnosis(error: Exception) -> str:
    text, build = str(error).strip().partition("\n")[0], torch.version.cuda
    if re.search("driver.*(too old|insufficient)|unsupported toolchain", text, re.IGNORECASE):
        return (
            f"the NVIDIA driver is too old for torch's CUDA {build}: update it (CUDA 13 needs 580 or later), "
            "or install a torch that is built for an older CUDA"
        )
    if re.search("no NVIDIA driver|no CUDA.* (GPUs|device)|invalid device ordinal", text, re.IGNORECASE):
        return (
            "torch finds no CUDA device: check nvidia-smi, and in a container that it is given the GPU "
            "(--gpus all, or NVIDIA_VISIBLE_DEVICES)"
        )
    if isinstance(error, torch.OutOfMemoryError) or "out of memory" in text:
        return "the GPU has too little free memory to start: end other processes on it, or lower --actors-per-gpu"
    if isinstance(error, ImportError):
        return f"Triton cannot be imported ({text}): install the version that torch's CUDA build asks for"
    if "C compiler" in text or isinstance(error, subprocess.CalledProcessError):
        return (
            "Triton cannot build its launcher: install a C compiler and Python's headers (gcc, python3-dev), or set CC"
        )
    if "libcuda" in text:
        return "Triton finds no libcuda.so: add its folder to LD_LIBRARY_PATH"
    return f"a test kernel failed on the GPU ({type(error).__name__}: {text}): run `oga doctor`"
