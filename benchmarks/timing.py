"""Clocks that wait for the device."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

import oga_ray as oga

T = TypeVar("T")


@contextlib.contextmanager
def on_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the least wall time of some repeats, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def timed_solve(
    name: str, dim: int, neurons: int, repeats: int = 1, **settings: Any
) -> tuple[float, oga.Result]:
    """Time a whole `solve`, with assembly and error measurement.

    Loading the kernels is not counted.
    """
    problem = oga.load_problem(name, dim)
    rule = settings.get("quadrature", "auto")
    small: dict[str, Any] = {
        "quadrature": {"g": "gauss:4x3", "s": "sobol:16384"}.get(rule[0], rule),
        "tolerance": None,
    }
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        oga.solve(problem, 1, **settings | small)
    return timed(lambda: oga.solve(problem, neurons, **settings), repeats)
