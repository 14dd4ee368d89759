"""How fast this machine is, in the units of the cost models. Only forecasts may depend on it."""

import time
from functools import cache

import torch
from torch import Tensor

from oga_ray.numerics import team

REFERENCE_SECONDS = 5.2e-3  # The seconds of one sample on a core for which the cost models hold.
SAMPLES = 25  # The samples of which the fastest counts.


def _sample(matrix: Tensor, left: Tensor, right: Tensor) -> float:
    """Return the seconds for a run's three kinds of work: small operations, passes over points, and
    matrix products.
    """
    start = time.perf_counter()
    vector = matrix[0, :64]
    for _ in range(200):
        vector = (vector + 1.0).sqrt()
    torch.tanh(matrix, out=left) @ torch.sin(matrix, out=right)[:128].T
    return time.perf_counter() - start


@cache
def slowness() -> float:
    """Return the seconds that one core takes here for a second of the models."""
    # Allocated once: fresh pages would take as long as the work, or no time, as the allocator's
    # state has it.
    arrays = torch.full((3, 256, 1024), 0.5, dtype=torch.float64, device="cpu")
    with team.reproducible():
        return min(_sample(*arrays) for _ in range(SAMPLES)) / REFERENCE_SECONDS
