"""Whether this process can compile and launch a kernel on a GPU, and what to do if it cannot."""

import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.kernels import local, passes, reference, rows
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.points import Axis, Scattered, TensorGrid
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.rows import reference as rows_reference
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.numerics.device import computing_on, to_device
from oga_ray.problem.derivatives import LAPLACIAN, VALUE

NVIDIA_GPUS = Path("/proc/driver/nvidia/gpus")
# The neurons that the kernels are tried with. They are too many for line sums to leave to the dense
# kernel, so they are sorted.
PROOF_NEURONS = 20


def has_gpu_hardware() -> bool:
    """Return whether this process is allowed to see a GPU, whether or not torch can use it."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    return not is_hidden and (torch.cuda.is_available() or any(NVIDIA_GPUS.glob("*")))


@cache
def gpu_fault(device: torch.device) -> str | None:
    """Return why the kernels cannot run on a GPU, with the remedy, or None if they can."""
    if not torch.backends.cuda.is_built():
        return (
            f"torch {torch.__version__} is a CPU build, "
            "and finds no CUDA device: install a CUDA build"
        )
    try:
        # Only this names a missing driver or card. Selecting the device would fail obscurely.
        torch.cuda.init()
        with torch.cuda.device(device):
            prove(device)
    except Exception as error:
        return diagnosis(error)
    return None


if sys.platform != "win32":
    # A forked process cannot use its parent's GPU.
    os.register_at_fork(after_in_child=gpu_fault.cache_clear)


def prove(device: torch.device) -> None:
    """Launch the kernels on a few points, and compare them with the reference or the CPU's."""
    cpu = torch.device("cpu")
    found = chain(_samples(device, kernels, rows, passes.on_gpu()), _local_samples(device))
    expected = chain(_samples(cpu, reference, rows_reference, reference), _local_samples(cpu))
    for (name, ours), (_, truth) in zip(found, expected):
        error = float((ours.cpu() - truth).norm() / truth.norm())
        if not error < 1e-12:
            raise ArithmeticError(f"the {name} kernel is off by {error:.1e}")


def _samples(
    device: torch.device, weak: Any, residual: Any, between: Any
) -> Iterator[tuple[str, Tensor]]:
    """Yield the results of three back ends: for the weak form, for the residual form, and for the
    passes between.
    """

    def numbers(*shape: int) -> Tensor:
        return (
            torch.arange(math.prod(shape), dtype=torch.float64, device=device)
            .square()
            .sin()
            .view(shape)
        )

    neurons = numbers(PROOF_NEURONS, 3)
    grid = TensorGrid([Axis(1, (0.25, 0.75)), Axis(3, (0.25, 0.75))], device)
    fields = numbers(3, grid.count)  # With gradients.
    for name, points in (("dense", Scattered(grid.coordinates)), ("line sums'", grid)):
        yield name, weak.pair(points, Relu(3), neurons, fields)
        values = torch.empty_like(fields)
        weak.evaluate(points, Relu(3), neurons, numbers(PROOF_NEURONS), values)
        yield name, values

    own = Rows(
        grid.coordinates, Symbols([VALUE, LAPLACIAN], neurons.new_ones(2)), numbers(2, grid.count)
    )
    yield "rows'", residual.products(own, Relu(3), neurons, fields)
    features = neurons.new_empty(PROOF_NEURONS, grid.count)
    residual.features(own, Relu(3), neurons, features, 0)
    yield "rows'", features

    between.weigh(fields, Weights(numbers(grid.count), numbers(grid.count)), None)
    yield "weighing", fields
    yield "Gram-Schmidt", between.project(numbers(4, 4).tril(), numbers(4), numbers(4))[0]


def _local_samples(device: torch.device) -> list[tuple[str, Tensor]]:
    """Return the derivatives of a local neuron of each activation, as rows with a mean and as a
    sum.
    """
    neurons = Neurons.blank(4, 2)
    neurons.activation[:] = range(4)
    neurons.bias[:] = 0.5
    neurons.curvature[:] = [0.3, 0.7]
    points = np.linspace(0, 1, 2 * local.LANES).reshape(-1, 2)
    count = len(points)
    sites = local.Sites(points, np.zeros(count), (1.0, 2.0), 2, (LAPLACIAN,))
    with computing_on(device):
        out = local.zeros(len(neurons), count + 1)
        sites.add_features(neurons, np.ones((1, count)), out, 0)
        tree = np.zeros(count, np.int64), np.ones((count, 1)), np.zeros((1, 3))
        local.tree_moments(out, np.array([0, count]), *tree, np.array([[0.0, 0.0, 1.0]]))
        jet = to_device(sites.jet(neurons, np.ones(len(neurons))))
    return [("local neurons'", out), ("local neurons'", jet)]


def diagnosis(error: Exception) -> str:
    """Return the cause of a GPU's error, and the remedy."""
    text = str(error).strip().partition("\n")[0]
    build = torch.version.cuda
    if re.search("driver.*(too old|insufficient)|unsupported toolchain", text, re.IGNORECASE):
        return (
            f"the NVIDIA driver is too old for torch's CUDA {build}: "
            "update it (CUDA 13 needs 580 or later), "
            "or install a torch that is built for an older CUDA"
        )
    if re.search(
        "no NVIDIA driver|no CUDA.* (GPUs|device)|invalid device ordinal", text, re.IGNORECASE
    ):
        return (
            "torch finds no CUDA device: "
            "check nvidia-smi, and in a container that it is given the GPU "
            "(--gpus all, or NVIDIA_VISIBLE_DEVICES)"
        )
    if isinstance(error, torch.OutOfMemoryError) or "out of memory" in text:
        return (
            "the GPU has too little free memory to start: "
            "end other processes on it, or lower --actors-per-gpu"
        )
    if "forked subprocess" in text:
        return 'a forked process cannot use CUDA: start it by multiprocessing.get_context("spawn")'
    if isinstance(error, ImportError):
        return (
            f"Triton cannot be imported ({text}): "
            "install the version that torch's CUDA build asks for"
        )
    if "C compiler" in text or isinstance(error, subprocess.CalledProcessError):
        return (
            "Triton cannot build its launcher: "
            "install a C compiler and Python's headers (gcc, python3-dev), or set CC"
        )
    if "libcuda" in text:
        return "Triton finds no libcuda.so: add its folder to LD_LIBRARY_PATH"
    return (
        f"a test kernel failed on the GPU ({type(error).__name__}: "
        f"{text}): check torch, Triton and the driver"
    )
