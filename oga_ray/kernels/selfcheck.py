"""Each kernel of a device against the reference, with its throughput."""

import itertools
import time
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.kernels import reference, rows
from oga_ray.kernels.activations import Activation, activation_named
from oga_ray.kernels.points import Axis, Points, Scattered, TensorGrid
from oga_ray.kernels.rows import reference as rows_reference
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.problem.derivatives import LAPLACIAN, VALUE

# The largest relative error that passes. The sums run over a million points, in another order than
# the reference's.
TOLERANCE = 1e-11
NEURONS = 256  # The neurons that are timed: as many as the default dictionary has.
CHECKED = 13  # The neurons that are checked. They are few, as the reference is slow.
# The scattered points, and the cells along a grid's axes.
SIZES = {
    "cpu": (2**16 + 5, 22),
    "cuda": (2**20 + 5, 50),
}


def _rate(operation: Callable[[], Tensor], work: int) -> float:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        float(operation().flatten()[0])  # Reading a value waits for the device.
        seconds.append(time.perf_counter() - start)
    return work / min(seconds)


def _check(points: Points, name: str, channels: int) -> tuple[str, bool]:
    def random(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=generator, device="cpu").to(
            points.device
        )

    generator = torch.Generator().manual_seed(0)
    activation = activation_named(name)
    neurons = random(NEURONS, points.dim + 1)
    coefficients = random(NEURONS)
    fields = random(channels, points.count)
    few = neurons[:CHECKED]
    out = torch.empty_like(fields)
    expected = torch.empty_like(fields)
    reference.evaluate(points, activation, few, coefficients[:CHECKED], expected)
    scores = reference.pair(points, activation, few, fields)
    sparse = coefficients.clone()
    sparse[CHECKED:] = 0
    comparisons = []
    for count in (CHECKED, NEURONS):  # Few neurons and many may go to different kernels.
        comparisons += [
            (
                kernels.evaluate(points, activation, neurons[:count], sparse[:count], out).clone(),
                expected,
            ),
            (kernels.pair(points, activation, neurons[:count], fields)[:CHECKED], scores),
        ]
    error = float(
        torch.stack(
            [(ours - truth).abs().max() / truth.abs().max() for ours, truth in comparisons]
        ).max()
    )
    work = NEURONS * points.count
    evaluate = _rate(lambda: kernels.evaluate(points, activation, neurons, coefficients, out), work)
    pair = _rate(lambda: kernels.pair(points, activation, neurons, fields), work)
    kernel = kernels.backend(points, activation, channels, NEURONS).__name__.removeprefix(
        f"{kernels.__name__}."
    )
    case = (
        f"{'grid' if isinstance(points, TensorGrid) else 'scattered'} "
        f"{points.dim}D {name}{' ∇' * (channels > 1)}"
    )
    verdict = "ok" if error < TOLERANCE else "FAILED"
    figures = f"error {error:7.1e}  evaluate {evaluate / 1e9:7.1f}  pair {pair / 1e9:7.1f}"
    return f"{verdict:6} {kernel:15} {case:24} {figures}", error < TOLERANCE


def _check_rows(points: Points, name: str) -> tuple[str, bool]:
    """Check the residual form's Laplacian against plain torch on the CPU."""

    def on(device: torch.device, count: int) -> tuple[Rows, Activation, Tensor]:
        symbols = Symbols(
            [VALUE, LAPLACIAN], torch.ones(points.dim, dtype=torch.float64, device=device)
        )
        x = points.coordinates.to(device)
        return (
            Rows(x, symbols, x[:2].contiguous()),
            activation_named(name),
            neurons[:count].to(device),
        )

    def results(
        backend: ModuleType, own: Rows, activation: Activation, some: Tensor
    ) -> tuple[Tensor, Tensor]:
        features = some.new_empty(CHECKED, own.count)
        backend.features(own, activation, some[:CHECKED], features, 0)
        return features.T.cpu(), backend.products(own, activation, some, own.points[2:])[
            :CHECKED
        ].cpu()

    generator = torch.Generator().manual_seed(0)
    neurons = torch.randn(
        NEURONS, points.dim + 1, dtype=torch.float64, generator=generator, device="cpu"
    )
    here = on(points.device, NEURONS)
    comparisons = zip(
        results(rows, *here), results(rows_reference, *on(torch.device("cpu"), CHECKED))
    )
    errors = [
        ((ours - truth).abs() / truth.abs().amax(0).clamp_min(1e-300)).max()
        for ours, truth in comparisons
    ]
    error = float(torch.stack(errors).max())
    rate = _rate(lambda: rows.products(*here, points.coordinates[2:]), NEURONS * points.count)
    verdict = "ok" if error < TOLERANCE else "FAILED"
    case = f"scattered {points.dim}D {name} Δ"
    line = f"{verdict:6} {'rows':15} {case:24} error {error:7.1e}  {'':16}  pair {rate / 1e9:7.1f}"
    return line, error < TOLERANCE


def check_device(device: torch.device) -> tuple[list[str], bool]:
    """Return lines for the user, and whether every kernel passed."""
    on_gpu = device.type == "cuda"
    generator = torch.Generator().manual_seed(1)
    count, cells = SIZES[device.type]
    scattered = Scattered(
        torch.rand(4, count, dtype=torch.float64, generator=generator, device="cpu").to(device)
    )
    grid = TensorGrid([Axis(cells, (0.1, 0.5, 0.9))] * 3, device)
    cases = itertools.product((scattered, grid), ("relu1", "relu3", "tanh"))
    results = [
        _check(points, name, channels) for points, name in cases for channels in (1, points.dim + 1)
    ]
    results += [
        _check(scattered, "sin", 1),
        *(_check_rows(scattered, name) for name in ("relu3", "tanh", "sin")),
    ]
    if on_gpu:
        hardware = torch.cuda.get_device_name(device)
    else:
        hardware = f"CPU, {torch.get_num_threads()} thread(s)"
    heading = f"{hardware}, torch {torch.__version__}; rates in 10⁹ neuron-points per second"
    return [heading, *(line for line, _ in results)], all(passed for _, passed in results)
