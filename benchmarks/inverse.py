"""Inverse problems: the errors of the constants that are found, whether their error bars hold, and
the cost.
"""

import multiprocessing
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import oga_ray as oga
from benchmarks import inverse_cases as cases
from benchmarks.scaling import peak_bytes
from benchmarks.timing import timed

DRAWS = 100


def _solved(case: cases.Inverse, device: torch.device) -> tuple[float, oga.Result]:
    """Solve an inverse problem. Its time includes reading the observations."""
    oga.solve(oga.Problem([[0, 1]], target="x"), device=device)  # Loads the kernels.
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        return timed(
            lambda: oga.solve(
                oga.Problem(**case.statement), tolerance=case.tolerance, device=device
            )
        )


def constants(device: torch.device) -> Iterator[str]:
    for name, make in cases.CONSTANTS.items():
        case = make()
        seconds, result = _solved(case, device)
        assert result.fitted is not None
        errors = (
            (
                f"{key} off by {abs(value / case.truth[key] - 1):.1e}, "
                f"standard error {error / case.truth[key]:.1e}"
            )
            for key, value, error in result.fitted.itertuples()
        )
        yield (
            f"{name}: {'; '.join(errors)}; "
            f"{seconds:.0f} s, {result.stop_reason}, {len(result.warnings)} warn"
        )


def field(device: torch.device) -> Iterator[str]:
    x = np.random.default_rng(0).random((5000, 2))
    for draw in range(3):
        seconds, result = _solved(cases.field(draw), device)
        error = np.linalg.norm(result.network(x).numpy() - cases.conductivity(x)) / np.linalg.norm(
            cases.conductivity(x)
        )
        yield f"draw {draw}: {error:.1e} over u and a, {seconds:.1f} s, {len(result.warnings)} warn"


def coverage(device: torch.device) -> Iterator[str]:
    results = [_solved(cases.rod(draw), device)[1] for draw in range(DRAWS)]
    values, errors = np.transpose([result.fitted for result in results], (2, 0, 1))
    truth = cases.rod(0).truth
    bounds = cases.cramer_rao(cases.rod(0))
    for (name, true), own, error, bound in zip(truth.items(), values.T, errors.T, bounds):
        covered = (np.abs(own - true) <= 1.96 * error).sum()
        ratios = error / bound
        spread = f"{ratios.mean():.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        yield (
            f"{name}: covered {covered} times in {DRAWS}; "
            f"standard error {spread} of the Cramér-Rao bound"
        )
    yield f"{sum(bool(result.warnings) for result in results)} warn"


def _cost(count: int, device: torch.device) -> tuple[float, float]:
    seconds = _solved(cases.rod(0, count), device)[0]
    return seconds, peak_bytes("cpu") / 1e6


def by_size(device: torch.device) -> Iterator[str]:
    """Solve each size in a process of its own, whose peak memory is then its own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for count in (30_000, 300_000):
            seconds, memory = pool.submit(_cost, count, device).result()
            yield f"{count:,} observations: {seconds:.1f} s, {memory:.0f} MB"
