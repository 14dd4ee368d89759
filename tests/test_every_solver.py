"""One table of problems with closed forms tests every solver, for its rate of convergence and for
its level.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.theory import optimal_order
from tests.support import dirichlet, neumann, quiet_solve


def on_a_line(exact, left, right, length=1, **terms):
    """All data are given, so `exact` only measures."""
    return oga.Problem(
        [[0, length]],
        exact=exact,
        boundary={"x_min": left, "x_max": right},
        **{"source": 0} | terms,
    )


ROBIN = {"type": "robin", "coefficient": 2, "value": "3*e"}
PROBLEMS = {
    "variable diffusion": on_a_line(
        "log(1 + x)", dirichlet(0), dirichlet("log(2)"), diffusion="1 + x"
    ),
    "convection": on_a_line("exp(3*x)", dirichlet(1), neumann("3*exp(3)"), convection=3),
    "robin": on_a_line("exp(x)", dirichlet(1), ROBIN, reaction="u"),
    "indefinite": on_a_line("sin(8*x)", dirichlet(0), dirichlet("sin(8)"), reaction="-64*u"),
    "null space": on_a_line("cos(pi*x)", neumann(0), neumann(0), source="pi^2*cos(pi*x)"),
    "cubic": on_a_line("1/(1 + x)", dirichlet(1), dirichlet(0.5), reaction="2*u^3"),
    "falling": on_a_line(
        "-2*log(cosh(x))", dirichlet(0), dirichlet("-2*log(cosh(0.5))"), 0.5, reaction="-2*exp(u)"
    ),
    "user's units": on_a_line(
        "300 + 10*sin(500*pi*x)",
        dirichlet(300),
        neumann(0),
        1e-3,
        diffusion=150,
        source="3.75e8*pi^2*sin(500*pi*x)",
    ),
    "fit": oga.load_problem("sines", 2),
    "neumann": oga.load_problem("neumann-cosines", 2),
    "dirichlet": oga.Problem(
        [0, 1], dim=2, exact="exp(x) * sin(2*y)", boundary={"default": "dirichlet"}
    ),
}


@dataclass(frozen=True)
class Solver:
    settings: dict
    degree: int  # Its L² error falls at least about as fast as is optimal for ReLU to this power.
    levels: tuple  # The largest final error over the variation of u, in 1D and in 2D.
    # The same share, below which rounding slows it: an energy is quadratic in the error.
    floor: float


SOLVERS = {
    "galerkin": Solver({}, 3, (1e-5, 3e-4), 3e-7),
    "adaptive galerkin": Solver({"dictionary": "adaptive"}, 3, (1e-5, 3e-4), 3e-7),
    "collocation": Solver({"form": "residual", "activation": "relu4"}, 3, (2e-6, 1e-3), 1e-12),
    "smooth collocation": Solver(
        {"form": "residual", "dictionary": "adaptive", "activation": "tanh"},
        4,
        (1e-10, 2e-4),
        1e-12,
    ),
}
NEURONS = 48, 96


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_rate_and_level(problem, solver):
    definition = definition_of(problem)
    dim = problem.dim
    level = solver.levels[problem.dim - 1]
    variation = (
        float(definition.exact(definition.domain.probes()).std()) * definition.box.volume**0.5
    )
    results = [
        quiet_solve(problem, NEURONS[dim - 1], seed=seed, **solver.settings) for seed in range(3)
    ]
    assert max(result.history.l2_error.min() for result in results) < level * variation
    assert max(result.centred_error for result in results) < 3 * level
    # One seed's slope over so few doublings is mostly chance, so the three are fitted together,
    # down to rounding.
    steps = pd.concat(
        r.history[r.history.l2_error.cummin() > solver.floor * variation] for r in results
    )
    steps = steps[steps.n >= 6 * dim]
    rate = -np.polyfit(np.log(steps.n), np.log(steps.l2_error), 1)[0]
    assert rate > 0.85 * optimal_order(solver.degree, 0, dim)
