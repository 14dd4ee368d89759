"""What a second core gives."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import torch

import oga_ray as oga
from benchmarks.timing import on_threads, timed
from sweeps.high_dimension import cases

TURNS = 3


def _speed_up(work: Callable[[], object]) -> tuple[float, float]:
    """Return the seconds on two threads, and their factor over one.

    In turns, as a shared host changes its speed.
    """
    seconds = []
    for threads in (1, 2) * TURNS:
        with on_threads(threads):
            seconds.append(timed(work)[0])
    return median(seconds[1::2]), median(one / two for one, two in zip(seconds[::2], seconds[1::2]))


def second_core(device: torch.device) -> Iterator[str]:
    matrix = torch.rand(2000, 2000, dtype=torch.float64)
    accurate = partial(oga.solve, preset="accurate", device="cpu")
    rotated = next(case for case in cases() if case.problem.name == "rotated-5d")
    burgers = oga.load_problem("examples/burgers.toml")
    peak = oga.Problem(
        [0, 1], dim=2, exact="exp(-1000*sum((xi - 0.5)^2))", boundary={"default": "dirichlet"}
    )
    runs: dict[str, Callable[[], object]] = {
        "a matrix product, for the machine's limit": lambda: matrix @ matrix,
        "accurate, 10D Neumann": partial(accurate, oga.load_problem("neumann-gaussian", 10), 512),
        "accurate, 4D Neumann": partial(accurate, oga.load_problem("neumann-gaussian", 4), 512),
        "accurate, 5D Poisson rotated": partial(accurate, rotated.problem, **rotated.settings),
        "auto, a peak to 1e-8": partial(oga.solve, peak, tolerance=1e-8, device="cpu"),
        "auto, Burgers to 1e-6": partial(oga.solve, burgers, tolerance=1e-6, device="cpu"),
    }
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        for name, work in runs.items():
            seconds, factor = _speed_up(work)
            yield f"{name}: {seconds:.1f} s on two threads, {factor:.2f} times as fast as on one"
