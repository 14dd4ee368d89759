"""The error estimate against the truth, and its price."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

import torch

import oga_ray as oga
from benchmarks import drawn_further
from benchmarks.drawn import Case, is_honest
from oga_ray.api.problem import definition_of
from oga_ray.ridges.quadrature import unit_box
from oga_ray.settings import Rule
from oga_ray.solution.runs.monitor import Monitor

CPU = torch.device("cpu")
KNOWN = [
    ("poisson-boltzmann", 1),
    ("poisson-boltzmann", 2),
    ("examples/poisson_dirichlet.toml", None),
    ("examples/aquifer_pressure.toml", None),
    ("examples/two_materials.toml", None),
    ("examples/helmholtz.toml", 2),
    ("neumann-cosines", 3),
    ("neumann-oscillatory", 3),
    ("convection", 3),
    ("neumann-gaussian", 4),
    ("neumann-gaussian", 10),
]
DRAWS = [((1, 2), 128, range(1000, 1280)), ((3, 4), 64, range(2000, 2070))]
FURTHER_DRAWS = [(None, 64, range(1000, 1088)), ("accurate", 32, range(2000, 2044))]


def _solve(problem: oga.Problem, neurons: int, **settings: Any) -> oga.Result:
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        return oga.solve(problem, neurons, **settings)


def against_truth(device: torch.device) -> Iterator[str]:
    for name, dim in KNOWN:
        problem = oga.load_problem(name, dim)
        definition = definition_of(problem)
        assert definition.exact is not None
        x = definition.box.from_unit(
            unit_box.build(Rule(1 << 18), problem.dim, CPU, stream=99)[0].coordinates
        )
        truth = definition.exact(x)
        for neurons in (128, 256):
            errors = []
            ratios = []
            warned = 0
            for seed in range(5):
                result = _solve(problem, neurons, seed=seed, device=device)
                errors.append(float((result.network(x) - truth).norm() / truth.norm()))
                ratios.append((result.estimated_error or 0.0) / errors[-1])
                warned += bool(result.warnings)
            yield (
                f"{problem.name} {problem.dim}D n = {neurons}: "
                f"true {min(errors):.1e} to {max(errors):.1e}, "
                f"estimate over truth {min(ratios):.2f} to {max(ratios):.2f}, {warned} of 5 warned"
            )


def honesty(device: torch.device) -> Iterator[str]:
    def solved(seed: int, dims: tuple[int, ...], neurons: int) -> tuple[oga.Result, float]:
        case = Case(seed, dims)
        result = _solve(case.problem, neurons, seed=seed % 5, device=device)
        return result, case.true_error(result.network)

    for dims, neurons, seeds in DRAWS:
        yield (
            f"{dims[0]}D and {dims[1]}D, n = {neurons}: "
            f"{_tally(solved(seed, dims, neurons) for seed in seeds)}"
        )


def honesty_further(device: torch.device) -> Iterator[str]:
    for preset, neurons, seeds in FURTHER_DRAWS:
        runs = (drawn_further.solved(seed, neurons, preset=preset, device=device) for seed in seeds)
        yield f"{preset or 'the defaults'}, n = {neurons}: {_tally(runs)}"


def _tally(runs: Iterable[tuple[oga.Result, float]]) -> str:
    counts: Counter[str] = Counter()
    ratios = []
    for result, error in runs:
        counts.update(drawn=1, wrong=error >= 0.1, warned=bool(result.warnings))
        counts.update(
            alarms=bool(result.warnings) and error < 0.01, failed=not is_honest(result, error)
        )
        if result.estimated_error and not result.warnings and error > 1e-6:
            ratios.append(result.estimated_error / error)
    return (
        f"{counts['drawn']} drawn, {counts['wrong']} at least 10% off, "
        f"{counts['warned']} warned ({counts['alarms']} of them below 1%), "
        f"{counts['failed']} wrong in silence; "
        f"estimate over truth without a warning: {min(ratios):.2f} to {max(ratios):.2f}"
    )


def price(device: torch.device) -> Iterator[str]:
    """Measure the time of the estimates and of the search for features, over the rest of the same
    run.
    """
    spent = [0.0]
    estimated = Monitor.estimated

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        checkpoint = estimated(*arguments)
        spent[0] += time.perf_counter() - start
        return checkpoint

    for name, dim in [*KNOWN, ("neumann-cosines", 1), ("examples/cooled_plate.toml", None)]:
        shares = []
        for neurons in (16, 128, 256):  # The first loads the kernels.
            problem = oga.load_problem(name, dim)
            definition = definition_of(problem)
            start = time.perf_counter()
            assert definition.features
            spent[0] = time.perf_counter() - start
            with (
                mock.patch.object(Monitor, "estimated", timed),
                mock.patch.dict(vars(definition), exact=None),
            ):
                _solve(problem, neurons, device=device)
            seconds = time.perf_counter() - start
            shares.append(
                f"n = {neurons}: {spent[0] / (seconds - spent[0]):.0%} more, {seconds:.2f} s in all"
            )
        yield f"{problem.name} {problem.dim}D: {'; '.join(shares[1:])}"
