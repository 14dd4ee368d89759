"""What `oga doctor` measures on a GPU: the cost model's constants, some block sizes, and a whole
solve.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch

from oga_ray import kernels
from oga_ray.api.discretisations import cost_of
from oga_ray.api.files import load_problem
from oga_ray.api.gpu_model import GpuModel
from oga_ray.api.problem import definition_of
from oga_ray.api.solving import complete_run
from oga_ray.kernels import local
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics import team
from oga_ray.numerics.device import CPU, computing_on
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.derivatives import LAPLACIAN
from oga_ray.ridges.quadrature import unit_box
from oga_ray.settings import Rule, Settings

REPEATS = 200  # The launches and the waits that are timed in a row.
CANDIDATES = 1024  # The candidates of the search that is timed.
RULES = {"dense": "sobol:1048576", "lines": "gauss:50x3"}
STAGE = 1000, 16_000  # The neurons and the points of the stage of `auto` that is timed.
OTHER_BLOCKS = {
    "dense": [(128, 8), (32, 16), (64, 16)],
    "lines": [(64, 128), (128, 256), (256, 256)],
}


def _seconds(work: Callable[[], torch.Tensor]) -> float:
    """Return the least seconds of a few calls, after one that compiles.

    Reading a value waits for the device.
    """
    times = []
    for _ in range(4):
        start = time.perf_counter()
        float(work()[0])
        times.append(time.perf_counter() - start)
    return min(times[1:])


@contextmanager
def _with_blocks(blocks: dict[str, int], sizes: tuple[int, ...]) -> Iterator[None]:
    usual = dict(blocks)
    blocks.update(zip(usual, sizes))
    try:
        yield
    finally:
        blocks.update(usual)


def _speed(family: str, device: torch.device) -> tuple[float, str]:
    """Return the speed of a search, in the cost model's cores, and a line on the block sizes."""
    problem = definition_of(load_problem("sines"))
    settings = Settings(1, dict_size=CANDIDATES, quadrature=RULES[family])
    points, weights = unit_box.build(Rule.parse(RULES[family]), problem.box.dim, device)
    neurons = (
        torch.linspace(-9, 9, 4 * CANDIDATES, dtype=torch.float64, device=device)
        .square()
        .sin()
        .view(-1, 4)
    )
    blocks = getattr(kernels.backend(points, Relu(3)), "BLOCKS", {})
    times = {}
    for sizes in [tuple(blocks.values()), *OTHER_BLOCKS[family]]:
        with _with_blocks(blocks, sizes):
            times[sizes] = _seconds(lambda: kernels.pair(points, Relu(3), neurons, weights[None]))
    tried = ", ".join(
        f"{'×'.join(map(str, sizes))} {1e3 * seconds:.2f} ms" for sizes, seconds in times.items()
    )
    speed_up = cost_of(problem, settings).step()[0] / next(iter(times.values()))
    return speed_up, f"{family} blocks, the usual one first: {tried}"


def _stage_seconds(device: torch.device) -> float:
    """Return the seconds for the rows of a Laplacian and their QR factor, with one host core."""
    size, count = STAGE
    random = np.random.default_rng(0)
    neurons = Neurons.blank(size, 2)
    neurons.centre[:] = random.random((size, 2))
    neurons.curvature[:] = -100.0
    sites = local.Sites(random.random((count, 2)), np.zeros(count), (1.0, 1.0), 2, (LAPLACIAN,))

    def stage() -> torch.Tensor:
        matrix = local.zeros(size, count + local.LANES)
        sites.add_features(neurons, np.ones((1, count)), matrix, 0)
        return Factor.of(matrix).upper[0]

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with team.reproducible(), computing_on(device):
            return _seconds(stage)
    finally:
        torch.set_num_threads(threads)


def calibrate(device: torch.device) -> tuple[GpuModel, list[str]]:
    """Measure the constants of the cost model, and return them with lines for the user."""
    one = torch.ones(1, dtype=torch.float64, device=device)
    launch = _seconds(lambda: [one + one for _ in range(REPEATS)][-1]) / REPEATS
    wait = _seconds(lambda: one * sum(float(one) for _ in range(REPEATS))) / REPEATS
    (dense, of_dense), (lines, of_lines) = (_speed(family, device) for family in RULES)
    summary = f"a launch takes {1e6 * launch:.1f} µs and a wait {1e6 * wait:.1f} µs; "
    stage = _stage_seconds(CPU) / _stage_seconds(device)
    summary += f"dense kernels are worth {dense:.3g} cores, line sums {lines:.3g}, "
    summary += f"and the matrices of auto {stage:.3g}"
    return GpuModel(launch, wait, dense, lines, stage), [summary, of_dense, of_lines]


def solve_on_both(device: torch.device) -> tuple[str, bool]:
    """Solve briefly on the device and on the CPU. Return a line for the user, and whether both gave
    the same network.
    """
    problem = definition_of(load_problem("convection", 2))
    settings = Settings(24)
    runs = [complete_run(problem, settings, each) for each in (device, torch.device("cpu"))]
    x = problem.domain.probes()
    there, here = (run.outcome().network(x) for run in runs)
    difference = float((there - here).norm() / here.norm())
    times = f"{runs[0].seconds:.2f} s, and {runs[1].seconds:.2f} s on the CPU"
    agrees = difference < 1e-8
    return (
        (
            f"{'ok' if agrees else 'FAILED':6} a solve with 24 neurons: "
            f"difference {difference:.1e}; {times}"
        ),
        agrees,
    )
