"""The dense kernels against the machine's dgemm rate."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.timing import timed
from oga_ray import kernels
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Scattered

SIDE, POINTS, NEURONS = 3000, 1 << 19, 1024


def against_dgemm(device: torch.device) -> Iterator[str]:
    matrix = torch.rand(SIDE, SIDE, dtype=torch.float64, device=device)
    products = [lambda: matrix @ matrix, *[lambda: np.matmul(matrix.numpy(), matrix.numpy())] * matrix.is_cpu]
    dgemm = 2 * SIDE**3 / min(timed(product, 4)[0] for product in products)
    yield f"dgemm, the faster of torch and NumPy: {dgemm / 1e9:.0f} GFLOP/s"
    for dim in (4, 10):
        points = Scattered(torch.rand(dim, POINTS, dtype=torch.float64, device=device))
        neurons = torch.rand(NEURONS, dim + 1, dtype=torch.float64, device=device)  # All alive: none is skipped.
        fields = torch.rand(1, POINTS, dtype=torch.float64, device=device)
        dense = kernels.backend(points, Relu(4), neurons=1)  # Not the twins, which would do no work per neuron here.
        operations = {
            "pair": partial(dense.pair, points, Relu(4), neurons, fields),
            "evaluate": partial(dense.evaluate, points, Relu(4), neurons, neurons[:, 0].contiguous(), fields.clone()),
        }
        for name, operation in operations.items():
            rate = (2 * dim + 5) * POINTS * NEURONS / timed(operation, 12)[0]
            yield f"{name}, {dim}D ReLU^4 float64: {rate / 1e9:.0f} GFLOP/s, {rate / dgemm:.0%} of dgemm"
