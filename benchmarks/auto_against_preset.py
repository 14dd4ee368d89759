"""`auto` with only a tolerance, beside the preset with the settings that were chosen for each
problem, and both beside the last release.
"""

import contextlib
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import torch

import oga_ray as oga
from benchmarks import kinds
from benchmarks.releases import LAST_RELEASE, solver_of
from benchmarks.timing import timed
from oga_ray.api.problem import definition_of
from sweeps.high_dimension import Case, cases

# Times the preset's seconds, after which `auto` is given up.
PATIENCE = 3
LEAST_SECONDS = 10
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
    """Return the L² error of the network that is returned, or NaN where the
    solution is not known.
    """
    if case.target:
        x, y = case.fresh()
        return float((result.network(x) - y).square().mean().sqrt())
    returned = result.history[result.history.centred_error == result.centred_error]
    return float(returned.l2_error.iloc[-1])


def _centred(case: Case, result: oga.Result) -> float:
    """Return a run's true centred error, or else its own estimate."""
    if case.target:
        return _error(case, result) / float(case.fresh()[1].std())
    domain = definition_of(case.problem).domain
    true = _error(case, result) / float(result.network(domain.probes()).std() * domain.volume**0.5)
    return true if true >= 0 else result.centred_error or 0.0


def _auto(
    case: Case, tolerance: float, seconds: float, device: torch.device
) -> tuple[float, oga.Result | None]:
    """Return the time and the result of `auto`.

    The result is None if it takes too long beside these `seconds`.
    """
    limit = max(PATIENCE * seconds, LEAST_SECONDS)
    try:
        with (
            _for_at_most(limit),
            warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning),
        ):
            return timed(
                partial(oga.solve, case.problem, tolerance=max(tolerance, TIGHTEST), device=device)
            )
    except TimeoutError:
        return limit, None


def _preset(case: Case, device: torch.device) -> tuple[float, oga.Result]:
    solve: Callable[..., oga.Result] = partial(
        oga.solve, case.problem, preset="accurate", device=device
    )
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        solve(**case.settings | {"neurons": 4, "polish": 1})  # Loads the kernels.
        return timed(partial(solve, **case.settings))


def compare(case: Case, device: torch.device) -> str:
    """Compare `auto` with the preset, at the tolerance that the preset has reached."""
    allowed, preset = _preset(case, device)
    tolerance = max(_centred(case, preset), TIGHTEST)
    start = (
        f"{case.problem.name}, {case.problem.dim}D, tolerance {tolerance:.1e}: "
        f"preset {allowed:.1f} s, auto"
    )
    seconds, auto = _auto(case, tolerance, allowed, device)
    if auto is None:
        return f"{start} over {seconds:.0f} s"
    ratio = _error(case, auto) / _error(case, preset)
    return (
        f"{start} {seconds:.1f} s, {ratio:.2g} times the error, "
        f"{auto.stop_reason}{', warns' * bool(auto.warnings)}"
    )


def all_cases() -> list[Case]:
    further = (
        Case(oga.Problem(**own, name=name), {"neurons": size})
        for name, (size, own) in kinds.CASES.items()
    )
    return [*cases(), *further]


def on_its_problems(device: torch.device) -> Iterator[str]:
    oga.solve(oga.Problem([[0, 1]], target="x"), device=device)
    return (compare(case, device) for case in all_cases())


def _error_or_estimate(case: Case, result: oga.Result) -> float:
    error = _error(case, result)
    return error if error >= 0 else result.estimated_error or math.nan


def against_the_release(device: torch.device) -> Iterator[str]:
    """Solve each public problem with seed 0: by the preset, by the release's preset, and by `auto`
    with the release's error as its tolerance.
    """
    oga.solve(oga.Problem([[0, 1]], target="x"), device=device)
    times = []
    errors = []
    of_auto = []
    with solver_of(LAST_RELEASE) as theirs:
        for index, case in enumerate(cases()):
            given = f"case.problem, preset='accurate', device='{device}', **case.settings"
            theirs(f"{given} | dict(neurons=4, polish=1) #{index}")
            seconds, preset = _preset(case, device)
            before = theirs(f"{given} #{index}")
            times.append(seconds / before.seconds)
            errors.append(_error_or_estimate(case, preset) / before.error)
            seconds, auto = _auto(case, _centred(case, preset) / errors[-1], before.seconds, device)
            of_auto.append(seconds / before.seconds)
            reached = f"{_error_or_estimate(case, auto) / before.error:.2g}" if auto else "given up"
            yield (
                f"{case.problem.name}, {case.problem.dim}D, "
                f"as shares of {LAST_RELEASE}'s {before.seconds:.1f} s and "
                f"error: the preset {times[-1]:.2f} and {errors[-1]:.2g}, "
                f"auto {of_auto[-1]:.2f} and {reached}"
            )
    means = [geometric_mean(each) for each in (times, errors, of_auto)]
    yield (
        "geometric means: "
        "the preset {:.2f} of the time and {:.2f} of the error, auto {:.2f} of the time"
    ).format(*means)
