"""Whether this process can compile and launch a kernel on a GPU, and what to do if it cannot."""

import os
import re
import subprocess
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.derivatives import LAPLACIAN, VALUE
from oga_ray.kernels import reference, rows
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Axis, Points, Scattered, TensorGrid
from oga_ray.kernels.rows import reference as rows_reference
from oga_ray.kernels.rows.operators import Rows, Symbols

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
    """Each family of kernels on a few points, against the plain reference: they need different things of a GPU."""

    def results(device: torch.device, weak: Any, residual: Any) -> Iterator[tuple[str, Tensor]]:
        numbers = torch.arange(40, dtype=torch.float64, device=device).sin()
        neurons, grid = numbers[:9].view(3, 3), TensorGrid([Axis(2, (0.25, 0.75))] * 2, device)
        fields, x = numbers[None, 9:25], grid.coordinates
        for name, points in (("dense", Scattered(x)), ("line sums'", grid)):
            yield name, weak.pair(points, Relu(3), neurons, fields)
            yield name, _evaluated(weak, points, neurons, numbers[3:6])
        own = Rows(x, Symbols([VALUE, LAPLACIAN], numbers.new_ones(2)), numbers[8:].view(2, 16))
        yield "rows'", residual.products(own, Relu(3), neurons, fields)

    for (name, ours), (_, truth) in zip(
        results(device, kernels, rows), results(torch.device("cpu"), reference, rows_reference)
    ):
        if not (error := float((ours.cpu() - truth).norm() / truth.norm())) < 1e-12:
            raise ArithmeticError(f"the {name} kernel is off by {error:.1e}")


def _evaluated(backend: Any, points: Points, neurons: Tensor, coefficients: Tensor) -> Tensor:
    backend.evaluate(points, Relu(3), neurons, coefficients, out := neurons.new_empty(1, points.count))
    return out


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
