"""How fast this machine is, in the units of the cost models. Only forecasts may depend on it."""

import time
from functools import cache

import torch

from oga_ray import team

REFERENCE_SECONDS = 3.8e-3  # Of one sample, on a core for which the models hold.
SAMPLES = 9


def _sample() -> float:
    """The seconds for a run's three kinds of work: small operations, passes over points, and matrix products."""
    matrix = torch.full((256, 1024), 0.5, dtype=torch.float64, device="cpu")
    start, vector = time.perf_counter(), matrix[0, :64]
    for _ in range(200):
        vector = (vector + 1.0).sqrt()
    matrix.tanh() @ matrix.sin()[:128].T
    return time.perf_counter() - start


@cache
def slowness() -> float:
    """The seconds that one core takes here for a second of the models."""
    with team.reproducible():
        return min(_sample() for _ in range(SAMPLES)) / REFERENCE_SECONDS
