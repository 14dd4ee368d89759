"""Quantities against published values and closed forms, from a tolerance alone."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import oga_ray as oga
from benchmarks import drawn_quantities
from benchmarks.system_cases import AT_REST, FLOW, NAVIER_STOKES
from benchmarks.timing import timed

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = range(3)


class Row(NamedTuple):
    problem: Callable[[], oga.Problem]
    tolerance: float
    truth: dict[str, float]


def example(name: str, **parameters: float) -> Callable[[], oga.Problem]:
    return partial(oga.load_problem, EXAMPLES / f"{name}.toml", parameters=parameters)


def slab(with_quantities: bool = True) -> oga.Problem:
    """Return a slab at 1 whose faces are suddenly held at 0."""
    quantities: dict[str, Any] = {
        "lost": {"integral": "-u_n", "over": ["x_min", "x_max"]},
        "centre": {"value": "u", "at": 0.5, "time": 0.1},
    }
    return oga.Problem(
        [[0, 1]],
        time=[0, 0.2],
        initial=1,
        boundary={"default": "dirichlet"},
        quantities=quantities if with_quantities else None,
    )


def slab_by_fourier() -> dict[str, float]:
    k = math.pi * np.arange(1, 99, 2)
    return {
        "lost": 1 - float(np.sum(8 / k**2 * np.exp(-0.2 * k**2))),
        "centre": float(np.sum(4 / k * np.sin(k / 2) * np.exp(-0.1 * k**2))),
    }


def cavity(reynolds: float) -> oga.Problem:
    """Return the flow under a lid, with its velocity where that is extreme on the centre lines at
    Re = 1000.
    """
    return oga.Problem(
        [[0, 1], [0, 1]],
        unknowns=FLOW,
        parameters={"nu": 1 / reynolds},
        residual=NAVIER_STOKES,
        integrals=[{"of": "p", "value": 0}],
        boundary={"default": AT_REST, "y_max": {"u": 1, "v": 0}},
        quantities={
            "back": {"value": "u", "at": [0.5, 0.1717]},
            "down": {"value": "v", "at": [0.9092, 0.5]},
            "up": {"value": "v", "at": [0.1578, 0.5]},
        },
    )


def ten_dimensions() -> oga.Problem:
    """Return −Δu + u = f, whose solution is a product of ten factors."""
    return oga.Problem(
        [0, 1],
        dim=10,
        reaction="u",
        exact="exp(-sum(xi^2)/10)",
        boundary={"default": "neumann"},
        quantities={"mean": {"mean": "u"}},
    )


TEN_DIMENSIONS = (math.sqrt(10 * math.pi) / 2 * math.erf(10**-0.5)) ** 10
# The block's values are from its series of eigenfunctions, and agree with the digits of NAFEMS.
BLOCK = {"sensor": 18.2537565, "enters": 10287.949164, "leaves": 10287.949164}
CYLINDER = {"drag": 5.57953523, "lift": 0.01061895, "front - back": 0.11752017}
CAVITY = {"back": -0.38857, "down": -0.52708, "up": 0.37694}  # Botella and Peyret's.
ROWS = {
    "NAFEMS T4": Row(example("cooled_block"), 1e-4, BLOCK),
    "Kirsch": Row(example("kirsch"), 1e-4, {"peak": 300}),
    "quenched slab": Row(slab, 1e-4, slab_by_fourier()),
    "10D": Row(ten_dimensions, 1e-4, {"mean": TEN_DIMENSIONS}),
    "convection, Ra = 1e4": Row(example("convection"), 1e-3, {"Nu": 2.2448}),
}
LONG_ROWS = {
    "convection, Ra = 1e5": Row(example("convection", Ra=1e5), 1e-3, {"Nu": 4.5216}),
    "convection, Ra = 1e6": Row(example("convection", Ra=1e6), 1e-2, {"Nu": 8.8252}),
    "cylinder": Row(example("cylinder"), 3e-3, CYLINDER),
    "cavity, Re = 1000": Row(partial(cavity, 1000), 5e-2, CAVITY),
}


def _solved(
    problem: oga.Problem, tolerance: float, seed: int, device: torch.device
) -> tuple[float, oga.Result]:
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        return timed(partial(oga.solve, problem, tolerance=tolerance, seed=seed, device=device))


def _value_and_error(result: oga.Result, name: str) -> tuple[float, float]:
    """Return a quantity, or the difference of two, with its error."""
    assert result.quantities is not None
    first, *others = (result.quantities.loc[each] for each in name.split(" - "))
    value = first["value"] - sum(each["value"] for each in others)
    return value, first["error"] + sum(each["error"] for each in others)


def lines_on(name: str, row: Row, device: torch.device) -> Iterator[str]:
    """Yield the median seconds, and each quantity's relative errors, over the seeds."""
    runs = [_solved(row.problem(), row.tolerance, seed, device) for seed in SEEDS]
    seconds = ", ".join(f"{each:.1f}" for each in sorted(seconds for seconds, _ in runs))
    warned = sum(bool(result.warnings) for _, result in runs)
    yield f"{name}, at {row.tolerance:g}: {seconds} s, {warned} warned"
    for quantity, truth in row.truth.items():
        values, errors = np.transpose([_value_and_error(result, quantity) for _, result in runs])
        true = np.abs(values - truth)
        yield (
            f"  {quantity} = {np.median(values):.8g}: off by {np.median(true / abs(truth)):.1e}, "
            f"reported {np.median(errors / abs(truth)):.1e}, "
            f"true over reported at most {(true / errors).max():.2f}"
        )


def public(device: torch.device) -> Iterator[str]:
    for name, row in ROWS.items():
        yield from lines_on(name, row, device)


def flows(device: torch.device) -> Iterator[str]:
    for name, row in LONG_ROWS.items():
        yield from lines_on(name, row, device)


def honesty(device: torch.device) -> Iterator[str]:
    """Count how often the reported error holds the true one, on 100 drawn problems."""
    ratios = []
    silent = 0
    for seed in range(100):
        drawn = drawn_quantities.draw(seed)
        _, result = _solved(drawn.problem, drawn.tolerance, 0, device)
        value, error = _value_and_error(result, "q")
        ratios.append(error / max(abs(value - drawn.truth), 1e-300))
        silent += ratios[-1] < 1 / 3 and not result.warnings
    yield (
        f"{sum(ratio >= 1 for ratio in ratios)} of 100 are within their error, and {silent} "
        f"beyond three times it with no warning. Reported over true has a median of "
        f"{statistics.median(ratios):.1f}, and is at least {min(ratios):.2f}"
    )


def price(device: torch.device) -> Iterator[str]:
    """Time runs with and without a quantity that the solution already meets."""
    statements: dict[str, dict[str, Any]] = {
        "a plate": {"domain": [[0, 2], [0, 1]], "source": "exp(-8*((x - 1.2)^2 + y^2))"},
        "a cube": {"domain": [0, 1], "dim": 3, "source": "1 + x*y"},
        "a transient": {"domain": [[0, 1]], "time": [0, 1], "initial": "sin(pi*x)", "source": "t"},
    }
    for name, statement in statements.items():
        for kind in ("mean", "max"):
            seconds = []
            for quantities in (None, {"q": {kind: "u + 10"}}):
                boundary = {"default": "dirichlet"}
                problem = oga.Problem(**statement, boundary=boundary, quantities=quantities)
                seconds.append(min(_solved(problem, 1e-3, 0, device)[0] for _ in range(3)))
            yield f"{name}, {kind}: {seconds[1] / seconds[0]:.2f} times {seconds[0]:.2f} s"
