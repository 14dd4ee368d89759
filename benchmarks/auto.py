"""`preset="auto"` with only a tolerance: its true centred error beside its
estimate, and its time.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np
import torch

import oga_ray as oga
from benchmarks import logged
from benchmarks.auto_cases import KNOWN, RECORDS, TEXTBOOK, Case
from benchmarks.references import Truth
from benchmarks.timing import timed
from benchmarks.unseen_cases import UNSEEN
from benchmarks.unseen_transients import UNSEEN_TRANSIENTS
from oga_ray.api.problem import definition_of

SEEDS = 3
TIMES = 40
POINTS = 2000


def error_against(problem: oga.Problem, truth: Truth) -> Callable[[Truth], float]:
    """Return a function that measures the centred error of the worst unknown that varies, on random
    points.

    Their times crowd at the start, where layers are thin.
    """
    domain = definition_of(problem).domain
    random = np.random.default_rng(0)
    times, points = (TIMES, POINTS) if domain.space else (10 * TIMES, 1)
    roots = (np.arange(times) + 0.5) / times
    slices = []
    for root in roots:
        unit = torch.from_numpy(random.random((domain.box.dim, points)))
        unit[domain.space :] = root**2
        x = domain.box.reflected(domain.box.from_unit(unit[:, domain.contains(unit)])).numpy()
        slices.append((x[:, : domain.space], float(x[0, -1])))
    weights = np.concatenate(
        [np.full(len(x), root if domain.time else 1) for (x, _), root in zip(slices, roots)]
    )

    def sampled(function: Truth) -> np.ndarray:
        return np.concatenate([function(*each) for each in slices]).reshape(len(weights), -1)

    expected = sampled(truth)
    variation = weights @ np.square(expected - np.average(expected, axis=0, weights=weights))
    variation[variation == 0] = np.inf
    return lambda found: float(
        np.sqrt(weights @ np.square(sampled(found) - expected) / variation).max()
    )


def values_of(network: oga.Network) -> Truth:
    return lambda x, t: network(np.c_[x, np.full(len(x), t)][:, : len(network.inputs)]).numpy()


def rows_for(cases: dict[str, Case], seeds: int, device: torch.device) -> Iterator[str]:
    oga.solve(oga.Problem([[0, 1]], target="x"), device=device)  # Loads the kernels.
    matrix = torch.ones(2000, 2000, dtype=torch.float64)
    yield (
        f"dgemm: {16 / timed(lambda: matrix @ matrix, 3)[0]:.0f} GFLOP/s; medians of {seeds} seeds"
    )
    for name, case in cases.items():
        problem = oga.Problem(**case.statement, name=name)
        runs = []
        measure = error_against(problem, case.truth())
        for seed in range(seeds):
            with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
                seconds, result = timed(
                    partial(oga.solve, problem, tolerance=case.tolerance, seed=seed, device=device)
                )
            error = measure(values_of(result.network))
            estimate = result.centred_error or 0.0
            runs.append(
                (
                    error,
                    estimate,
                    seconds,
                    result.history.n.iloc[-1],
                    error / estimate,
                    bool(result.warnings),
                )
            )
        errors, estimates, times, sizes, ratios, warned = zip(*runs)
        yield (
            f"{name}, tolerance {case.tolerance:g}: "
            f"error {median(errors):.1e}, estimated {median(estimates):.1e}, "
            f"{median(times):.1f} s, {median(sizes):.0f} neurons; "
            f"error over estimate at most {max(ratios):.1f}, "
            f"{sum(warned)} warn{_by_lines(case, measure)}"
        )


def _by_lines(case: Case, measure: Callable[[Truth], float]) -> str:
    """Return the coarsest grid on which SciPy meets the tolerance.

    Finding that grid is not counted.
    """
    for cells in (50, 100, 200, 400, 800, 1600, 3200) if case.lines else ():
        assert case.lines is not None
        start = time.perf_counter()
        found = case.lines.solve(cells, case.tolerance / 10)
        seconds = time.perf_counter() - start
        error = measure(found)
        if error <= case.tolerance:
            return f"; method of lines {error:.1e} in {seconds:.2f} s"
    return ""


def known(device: torch.device) -> Iterator[str]:
    return rows_for(KNOWN, SEEDS, device)


def records(device: torch.device) -> Iterator[str]:
    return rows_for(RECORDS, SEEDS, device)


def textbook(device: torch.device) -> Iterator[str]:
    return rows_for(TEXTBOOK, SEEDS, device)


def unseen(device: torch.device) -> Iterator[str]:
    return rows_for(UNSEEN, SEEDS, device)


def unseen_transients(device: torch.device) -> Iterator[str]:
    return rows_for(UNSEEN_TRANSIENTS, SEEDS, device)


def logs(device: torch.device) -> Iterator[str]:
    """Time each kind of logged load at two sizes, which shows how the time grows with the rows."""
    cases = {f"a wall under {hours} hourly readings": logged.wall(hours) for hours in (876, 8760)}
    cases |= {f"a burst among {rows} readings": logged.burst(rows) for rows in (60_480, 604_800)}
    return rows_for(cases, SEEDS, device)


def longer_spans(device: torch.device) -> Iterator[str]:
    """Time ever longer spans of a wall whose temperature oscillates, so that no part of the span is
    easier than another.
    """
    case = TEXTBOOK["stokes-wall"]
    spans = {}
    assert case.lines is not None
    for end in (15, 150):
        spans[f"to t = {end}"] = Case(
            case.statement | {"time": [0, end]}, lines=replace(case.lines, span=(0, end))
        )
    return rows_for(spans, SEEDS, device)
