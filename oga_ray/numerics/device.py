"""The device on which `auto` keeps its matrices, and the ways there and back.

Whatever has an entry for each pair of a neuron and a point is a tensor on that device. Whatever has
one for each neuron alone, or for each point, is an array on the host.
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics.memory import memory_of

CPU = torch.device("cpu")
# The bytes of a GPU that have room for the networks to which a CPU is limited.
SMALLEST_GPU = 5e9

_current = ContextVar("device", default=CPU)


@contextlib.contextmanager
def computing_on(device: torch.device) -> Iterator[None]:
    """Make this the current device within a block."""
    token = _current.set(device)
    try:
        yield
    finally:
        _current.reset(token)


def current_device() -> torch.device:
    return _current.get()


def to_device(array: np.ndarray) -> Tensor:
    """Return an array as a tensor on the current device. On the CPU they share their memory."""
    device = _current.get()
    if device.type == "cpu":
        return torch.from_numpy(array)
    # CUDA has read the array by the time that this returns.
    return torch.from_numpy(np.ascontiguousarray(array)).to(device, non_blocking=True)


def to_host(tensor: Tensor) -> np.ndarray:
    """Return a tensor as an array, which waits for a GPU. On the CPU they share their memory."""
    return tensor.cpu().numpy()


def device_scale() -> float:
    """Return the factor on the most neurons and the most points, whose product fills the memory.

    On a CPU it is 1, so that a result does not depend on the machine.
    """
    device = _current.get()
    if device.type == "cpu":
        return 1.0
    return max(math.sqrt(memory_of(device) / SMALLEST_GPU), 1.0)


def scaled(limit: int) -> int:
    """Return what a limit on the neurons or the points of a CPU becomes on the current device."""
    return int(limit * device_scale())
