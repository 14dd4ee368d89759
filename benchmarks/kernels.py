"""The dense kernels and the blocked linear algebra against the machine's dgemm rate."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.timing import timed
from oga_ray import kernels, team
from oga_ray.collocation.qr import orthonormalise
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Scattered
from oga_ray.runtime.algebra import add_product, cholesky, lower_gram, product
from oga_ray.runtime.householder import triangular_factor

SIDE, POINTS, NEURONS = 3000, 1 << 19, 1024


def _dgemm(device: torch.device) -> float:
    matrix = torch.rand(SIDE, SIDE, dtype=torch.float64, device=device)
    products = [lambda: matrix @ matrix, *[lambda: np.matmul(matrix.numpy(), matrix.numpy())] * matrix.is_cpu]
    return 2 * SIDE**3 / min(timed(product, 4)[0] for product in products)


def against_dgemm(device: torch.device) -> Iterator[str]:
    dgemm = _dgemm(device)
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


def algebra_against_dgemm(device: torch.device) -> Iterator[str]:
    """At the sizes of a polish of 256 neurons in 3D, and of a stage of `auto` with 1000 columns."""
    dgemm, neurons, weights, rows = _dgemm(device), 256, 1024, 5376
    yield f"dgemm, the faster of torch and NumPy: {dgemm / 1e9:.0f} GFLOP/s"
    basis, jacobian, stage = (
        torch.randn(shape, dtype=torch.float64, device=device) / 100
        for shape in ((neurons, rows), (weights, rows), (1000, 10_000))
    )
    single, matrix = jacobian.float(), lower_gram(jacobian)
    operations: dict[str, tuple[float, Callable[[], object]]] = {
        "projection": (
            4 * weights * neurons * rows,
            lambda: add_product(jacobian, product(jacobian, basis.T), basis, -1.0),
        ),
        "Gram matrix": (weights**2 * rows, partial(lower_gram, jacobian)),
        "Gram matrix in float32": (weights**2 * rows, partial(lower_gram, single)),
        "Cholesky": (weights**3 / 3, partial(cholesky, matrix)),
        "randomized Cholesky QR": (3 * neurons**2 * rows, lambda: orthonormalise(basis.clone())),
        "Householder QR": (2 * 1000**2 * (10_000 - 1000 / 3), lambda: triangular_factor(stage.clone())),
    }
    with team.reproducible():
        for name, (work, operation) in operations.items():
            rate = work / timed(operation, 5)[0]
            yield f"{name}: {rate / 1e9:.0f} GFLOP/s, {rate / dgemm:.0%} of dgemm"
