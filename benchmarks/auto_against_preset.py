"""`auto` with only a tolerance, beside the preset with the settings that were chosen for each problem."""

import contextlib
import signal
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import oga_ray as oga
from benchmarks import kinds
from benchmarks.timing import timed
from oga_ray.api.problem import definition_of
from sweeps.high_dimension import Case, cases

PATIENCE, LEAST_SECONDS = 3, 10  # Times the preset's seconds, after which `auto` is given up.
TIGHTEST = 1e-12


@contextlib.contextmanager
def _for_at_most(seconds: float) -> Iterator[None]:
    def give_up(*_: Any) -> None:
        raise TimeoutError

    before = signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _error(case: Case, result: oga.Result) -> float:
    """In L², of the network that is returned. NaN where the solution is not known."""
    if case.target:
        x, y = case.fresh()
        return float((result.network(x) - y).square().mean().sqrt())
    returned = result.history[result.history.centred_error == result.centred_error]
    return float(returned.l2_error.iloc[-1])


def _centred(case: Case, result: oga.Result) -> float:
    """Its true centred error, or else its own estimate."""
    if case.target:
        return _error(case, result) / float(case.fresh()[1].std())
    domain = definition_of(case.problem).domain
    true = _error(case, result) / float(result.network(domain.probes()).std() * domain.volume**0.5)
    return true if true >= 0 else result.centred_error or 0.0


def compare(case: Case, device: torch.device) -> str:
    """The tolerance is the error that the preset has reached."""
    solve: Callable[..., oga.Result] = partial(oga.solve, case.problem, device=device)
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        solve(preset="accurate", **case.settings | {"neurons": 4, "polish": 1})  # Loads the kernels.
        allowed, preset = timed(partial(solve, preset="accurate", **case.settings))
        tolerance, limit = max(_centred(case, preset), TIGHTEST), max(PATIENCE * allowed, LEAST_SECONDS)
        start = f"{case.problem.name}, {case.problem.dim}D, tolerance {tolerance:.1e}: preset {allowed:.1f} s, auto"
        try:
            with _for_at_most(limit):
                seconds, auto = timed(partial(solve, tolerance=tolerance))
        except TimeoutError:
            return f"{start} over {limit:.0f} s"
    ratio = _error(case, auto) / _error(case, preset)
    return f"{start} {seconds:.1f} s, {ratio:.2g} times the error, {auto.stop_reason}{', warns' * bool(auto.warnings)}"


def all_cases() -> list[Case]:
    further = (Case(oga.Problem(**own, name=name), {"neurons": size}) for name, (size, own) in kinds.CASES.items())
    return [*cases(), *further]


def on_its_problems(device: torch.device) -> Iterator[str]:
    oga.solve(oga.Problem([[0, 1]], target="x"), device=device)
    return (compare(case, device) for case in all_cases())
