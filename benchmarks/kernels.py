"""The compiled kernels and the blocked linear algebra against the machine's dgemm rate."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.timing import timed
from oga_ray import kernels
from oga_ray.kernels import local, rows
from oga_ray.kernels.activations import Relu, activation_named
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.points import Axis, Scattered, TensorGrid
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.numerics import team
from oga_ray.numerics.algebra import add_product, cholesky, lower_gram, product
from oga_ray.numerics.least_squares.cholesky_qr import orthonormalise
from oga_ray.numerics.least_squares.householder import triangular_factor
from oga_ray.problem.derivatives import LAPLACIAN, VALUE

SIDE = 3000
POINTS = 1 << 19
NEURONS = 1024
ROWS = 8192
# Operations that count for a sine with its cosine, or for an exponential with a division.
FUNCTION = 25
# Each with its count of floating-point operations.
Operations = dict[str, tuple[float, Callable[[], object]]]


def _random(device: torch.device, *shape: int) -> torch.Tensor:
    return torch.rand(shape, dtype=torch.float64, device=device)


def _shares(operations: Operations, dgemm: float, repeats: int) -> Iterator[str]:
    for name, (work, operation) in operations.items():
        with team.reproducible():
            rate = work / timed(operation, repeats)[0]
        yield f"{name}: {rate / 1e9:.0f} GFLOP/s, {rate / dgemm:.0%} of dgemm"


def _dgemm(device: torch.device) -> float:
    matrix = torch.rand(SIDE, SIDE, dtype=torch.float64, device=device)
    products = [
        lambda: matrix @ matrix,
        *([lambda: np.matmul(matrix.numpy(), matrix.numpy())] if matrix.is_cpu else []),
    ]
    return 2 * SIDE**3 / min(timed(product, 4)[0] for product in products)


def against_dgemm(device: torch.device) -> Iterator[str]:
    dgemm = _dgemm(device)
    yield f"dgemm, the faster of torch and NumPy: {dgemm / 1e9:.0f} GFLOP/s"
    families: dict[str, Callable[[torch.device], Operations]] = {
        **{f"dense ReLU^4 in {dim}D": partial(_dense, dim) for dim in (4, 10)},
        "line sums": _line_sums,
        "rows": _rows,
        "local neurons": _local_neurons,
    }
    for family, build in families.items():
        yield from (f"{family}, {line}" for line in _shares(build(device), dgemm, repeats=25))


def _dense(dim: int, device: torch.device) -> Operations:
    """Time the dense kernel with neurons that are alive everywhere, so that none is skipped."""
    points = Scattered(_random(device, dim, POINTS))
    neurons = _random(device, NEURONS, dim + 1)
    fields = _random(device, 1, POINTS)
    outer = neurons[:, 0].contiguous()
    work = (2 * dim + 5) * POINTS * NEURONS
    # Not the twins, which would do no work per neuron here.
    dense = kernels.backend(points, Relu(4), neurons=1)
    return {
        "pair": (work, partial(dense.pair, points, Relu(4), neurons, fields)),
        "evaluate": (
            work,
            partial(dense.evaluate, points, Relu(4), neurons, outer, fields.clone()),
        ),
    }


def _line_sums(device: torch.device) -> Operations:
    """Time ReLU³ with gradients on a 3D grid: four channels, and four powers in each."""
    grid = TensorGrid([Axis(32, (0.1, 0.5, 0.9))] * 3, device)
    neurons = _random(device, NEURONS, 4) - 0.5
    fields = _random(device, 4, grid.count)
    outer = neurons[:, 0].contiguous()
    work = 64 * grid.count + (2 * 3 + 32) * NEURONS * grid.line_centres.shape[1]
    return {
        "pair": (work, partial(kernels.pair, grid, Relu(3), neurons, fields)),
        "evaluate": (
            work,
            partial(kernels.evaluate, grid, Relu(3), neurons, outer, fields.clone()),
        ),
    }


def _rows(device: torch.device) -> Operations:
    """Time the rows of u and Δu for sines in 5D."""
    symbols = Symbols([VALUE, LAPLACIAN], _random(device, 5))
    sine = activation_named("sin")
    own = Rows(_random(device, 5, ROWS), symbols, _random(device, 2, ROWS))
    neurons = _random(device, 256, 6)
    out = _random(device, 256, 6, ROWS)
    vectors = _random(device, 24, ROWS)
    outer = neurons[:, 0].contiguous()
    entries = len(neurons) * ROWS
    each = 2 * 5 + FUNCTION + 2 * 4
    return {
        "features": (
            entries * each,
            partial(rows.features, own, sine, neurons, out[:, 0].contiguous(), 0),
        ),
        "products": (
            entries * (each + 2 * 25),
            partial(rows.products, own, sine, neurons, vectors),
        ),
        "Jacobian": (
            entries * (each + 5 * 11),
            partial(rows.jacobian, own, sine, neurons, outer, out, 0),
        ),
    }


def _local_neurons(device: torch.device) -> Operations:
    """Time the rows of u and Δu for sigmoids in 2D, on the CPU."""
    generator = np.random.default_rng(0)
    neurons = Neurons.blank(256, 2)
    # None vanishes, so none is skipped.
    neurons.weights[:], neurons.curvature[:] = generator.random((2, 256, 2))
    sites = Sites(generator.random((ROWS, 2)), np.zeros(ROWS), (1.0, 1.0), 2, (VALUE, LAPLACIAN))
    work = len(neurons) * ROWS * (7 * 2 + FUNCTION + 12 + 16)
    slopes = np.ones((2, ROWS))
    return {
        "features": (
            work,
            partial(sites.add_features, neurons, slopes, local.zeros(len(neurons), ROWS), 0),
        ),
        "derivatives": (work, partial(sites.jet, neurons, np.ones(len(neurons)))),
    }


def algebra_against_dgemm(device: torch.device) -> Iterator[str]:
    """Time the algebra at the sizes of a polish of 256 neurons in 3D, and of a stage of `auto` with
    1000 columns.
    """
    dgemm = _dgemm(device)
    neurons = 256
    weights = 1024
    height = 5376
    yield f"dgemm, the faster of torch and NumPy: {dgemm / 1e9:.0f} GFLOP/s"
    basis, jacobian, stage = (
        torch.randn(shape, dtype=torch.float64, device=device) / 100
        for shape in ((neurons, height), (weights, height), (1000, 10_000))
    )
    single = jacobian.float()
    matrix = lower_gram(jacobian)
    operations: Operations = {
        "projection": (
            4 * weights * neurons * height,
            lambda: add_product(jacobian, product(jacobian, basis.T), basis, -1.0),
        ),
        "Gram matrix": (weights**2 * height, partial(lower_gram, jacobian)),
        "Gram matrix in float32": (weights**2 * height, partial(lower_gram, single)),
        "Cholesky": (weights**3 / 3, partial(cholesky, matrix)),
        "randomized Cholesky QR": (3 * neurons**2 * height, lambda: orthonormalise(basis.clone())),
        "Householder QR": (
            2 * 1000**2 * (10_000 - 1000 / 3),
            lambda: triangular_factor(stage.clone()),
        ),
    }
    yield from _shares(operations, dgemm, repeats=5)
