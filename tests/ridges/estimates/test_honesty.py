"""The estimate against true errors. No run here is told its solution."""

import math
import re

import numpy as np
import pytest
import torch

import oga_ray as oga
from benchmarks import drawn_further
from benchmarks.drawn import KINDS, Case, is_honest
from oga_ray.problem.formulas.parsing.parser import Expression
from oga_ray.problem.formulas.scope import Scope
from tests.support import dirichlet, quiet_solve, true_error

SQUARE = [[0, 1], [0, 1]]
CONTACT = oga.Problem(
    [[0, 2]],
    diffusion="where(abs(x - 0.7) < 4e-4, 0.001, 1)",
    boundary={"x_min": dirichlet(900), "x_max": dirichlet(300)},
)


def contact_solution(x):
    resistance = x + 999 * (x - 0.6996).clamp(0, 8e-4)
    return 900 - 600 * resistance / (2 + 999 * 8e-4)


@pytest.mark.parametrize("seed", range(4 * len(KINDS)))
@pytest.mark.slow
def test_a_drawn_problem_warns_or_is_as_right_as_it_says(seed):
    case = Case(seed)
    result = quiet_solve(case.problem, 48, seed=seed)
    error = case.true_error(result.network)
    assert is_honest(result, error)
    assert result.warnings or result.estimated_error < max(3 * error, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.exhaustive if seed >= len(drawn_further.KINDS) else ())
        for seed in range(2 * len(drawn_further.KINDS))
    ],
)
def test_a_drawn_problem_beyond_the_box(seed):
    settings = {"preset": "accurate", "polish": 10} if seed % 2 else {}
    result, error = drawn_further.solved(seed, 24, **settings)
    assert is_honest(result, error)
    assert result.warnings or result.estimated_error < max(30 * error, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(KINDS)))
@pytest.mark.parametrize("dim", [pytest.param(3, marks=pytest.mark.exhaustive), 4])
def test_a_drawn_problem_in_more_dimensions(dim, seed):
    case = Case(seed, (dim,))
    result = quiet_solve(case.problem, 24, seed=seed)
    assert is_honest(result, case.true_error(result.network))


@pytest.mark.parametrize(
    ("dim", "activation", "condition"),
    [
        (1, "relu1", "dirichlet"),
        (2, "relu1", "neumann"),
        (2, "tanh", "dirichlet"),
        (3, "relu3", {"type": "robin", "coefficient": 2}),
        (4, "relu1", "dirichlet"),
        (4, "relu3", "neumann"),
        (5, "relu3", {"type": "robin", "coefficient": 2}),
        (4, "tanh", {"type": "robin", "coefficient": 500}),
    ],
    ids=str,
)
def test_the_estimate_follows_the_error_at_every_power_of_two_and_the_end(
    dim, activation, condition
):
    problem = oga.Problem(
        [1, 3],
        dim=dim,
        exact="cos(sum(xi)/d*3) + x^2 - 13/3",
        diffusion="2 + sin(x)",
        boundary={"default": condition},
    )
    rule = "auto" if dim < 4 else "sobol:16384"
    result = quiet_solve(problem, 40, activation=activation, quadrature=rule)
    rows = result.history.dropna(subset="estimated_error")
    assert rows.n.tolist() == [1, 2, 4, 8, 16, 32, 40]
    x = 1 + 2 * torch.rand(
        100_000, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    u = (3 * x.mean(1)).cos() + x[:, 0] ** 2 - 13 / 3
    norm = float((u - u.mean() * (condition == "neumann")).square().mean() * 2**dim) ** 0.5
    factor = 1.3 if dim < 4 else 3
    assert (rows.estimated_error * norm / rows.l2_error).between(1 / factor, factor).all()


def test_the_estimate_never_looks_at_exact():
    data = {"source": "2*pi^2*sin(pi*x)*sin(pi*y)", "boundary": {"default": dirichlet(0)}}
    right, wrong, none = (
        quiet_solve(oga.Problem(SQUARE, exact=exact, **data), 32).estimated_error
        for exact in ("sin(pi*x)*sin(pi*y)", "where(x < 0.123, 5, y)", None)
    )
    assert right == wrong == none


def test_a_fits_estimate_is_its_relative_error():
    result = oga.solve(oga.Problem([0, 2], dim=2, target="3*sin(pi*x)*sin(pi*y)"), 32)
    assert result.estimated_error == pytest.approx(result.history.l2_error.iloc[-1] / 3, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "cause", "place"),
    [
        (
            {
                "source": (
                    "exp(-1e5*((x - 0.3)^2 + (y - 0.8)^2)) * (1 - 1e5*((x - 0.3)^2 + (y - 0.8)^2))"
                )
            },
            "source has a feature",
            (0.3, 0.8),
        ),
        ({"source": 1, "convection": [3000, 0]}, "boundary layer of width 0.00033", None),
        ({"source": "sin(30*x)*sin(40*y)", "reaction": "-1700*u"}, "about 7 waves", None),
        (
            {"source": 1, "diffusion": "where(abs(y - 0.2) < 1e-4, 1e-5, 1)"},
            "diffusion jumps",
            (0.5, 0.2),
        ),
    ],
)
def test_a_warning_names_the_cause_the_place_and_a_remedy(data, cause, place):
    with pytest.warns(
        oga.AccuracyWarning, match=f"estimated error is .*{cause}.* Try \\w+="
    ) as caught:
        oga.solve(oga.Problem(SQUARE, boundary={"default": "dirichlet"}, **data), 15)
    found = re.search(r"largest at \((.*?), (.*?)\)", str(caught[-1].message)).groups()
    assert place is None or math.dist(map(float, found), place) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_the_settings_that_a_warning_names_solve_a_contact_layer(seed):
    first = quiet_solve(CONTACT, 128, seed=seed)
    assert first.estimated_error == pytest.approx(
        true_error(first, CONTACT, contact_solution), rel=0.1
    )
    named = dict(re.findall(r'(\w+)="(\w+)"', first.warnings[-1]))
    assert true_error(oga.solve(CONTACT, 128, seed=seed, **named), CONTACT, contact_solution) < 1e-3


@pytest.mark.parametrize(
    ("dim", "data", "reason"),
    [
        (
            2,
            {"diffusion": "where(abs((x - 0.5)^2 + (y - 0.5)^2 - 0.1) < 2e-4, 1e-5, 1)"},
            "diffusion has detail",
        ),
        (2, {"diffusion": "where((x - 0.4)*(y - 0.7) > 0, 100, 1)"}, "corner near .0.4, 0.7"),
        (2, {"reaction": "-1e6*u"}, "more waves"),
        (1, {"reaction": "-pi^2*u"}, "resonance"),
        (4, {"diffusion": "where(z < 0.3, 1.01, 1)"}, "diffusion jumps"),
        (6, {"reaction": "1e9*exp(-500*sum((xi - 0.4)^2))*u"}, "reaction has detail"),
    ],
)
def test_an_estimate_that_cannot_be_trusted_says_so(dim, data, reason):
    problem = oga.Problem([0, 1], dim=dim, source=1, boundary={"default": "dirichlet"}, **data)
    assert re.search(f"cannot be trusted: .*{reason}", quiet_solve(problem, 4).warnings[-1])


@pytest.mark.parametrize(("width", "inside"), [(0.005, 0.1), (0.02, 0.01), (0.04, 0.3)])
def test_a_curved_insulating_layer_is_not_bridged(width, inside):
    """Radial heat flow, in which u drops by the flux times the resistance of each ring."""
    r = "sqrt(x^2 + y^2)"
    start = 0.6 - width
    end = 0.6 + width
    drop = f"x^2 + y^2 + {1 / inside - 1}*(min(max({r}, {start}), {end})^2 - {end}^2)"
    problem = oga.Problem(
        SQUARE,
        diffusion=f"where({start} < {r} < {end}, {inside}, 1)",
        source=-4,
        boundary={"default": "neumann", "x_max": dirichlet(drop), "y_max": dirichlet(drop)},
    )
    result = quiet_solve(problem, 32)
    error = true_error(
        result, problem, lambda *x: Expression(drop, Scope(2))(torch.stack(x, dim=1))
    )
    assert result.estimated_error > 0.7 * error > 0.01


@pytest.mark.parametrize("speed", [40, 500, 2e4])
def test_a_neumann_inflow_with_strong_convection_is_not_trusted(speed):
    """The level of u then hangs on exp(-speed) of the flux."""
    boundary = {"x_min": {"type": "neumann", "value": -1}, "x_max": dirichlet(0)}
    problem = oga.Problem([[0, 1]], convection=speed, source=speed, boundary=boundary)
    assert "cannot be trusted" in quiet_solve(problem, 8).warnings[-1]


def test_a_faint_layer_shows_in_the_estimate():
    boundary = {"x_min": dirichlet(0), "x_max": dirichlet(1 + 1e-5)}
    problem = oga.Problem(
        [[0, 1]], diffusion="where(0.57 < x < 0.57001, 0.5, 1)", boundary=boundary
    )
    result = oga.solve(problem, 16)
    error = true_error(result, problem, lambda x: x + (x - 0.57).clamp(0, 1e-5))
    assert result.estimated_error == pytest.approx(error, rel=0.2)


def test_a_stalled_run_does_not_meet_its_tolerance():
    result = quiet_solve(CONTACT, 64, tolerance=0.05)
    assert result.stop_reason == "neurons"
    assert "was not reached" in result.warnings[-1]


@pytest.mark.parametrize("size", [1e-3, 1, 30])
def test_a_tolerance_holds_in_the_users_units_and_relatively(size):
    problem = oga.Problem(
        SQUARE, source=f"{size}*4*pi^2*sin(pi*x)*sin(pi*y)", boundary={"default": "dirichlet"}
    )
    result = oga.solve(problem, 1000, tolerance=3e-3)
    error = true_error(
        result, problem, lambda x, y: 2 * size * (np.pi * x).sin() * (np.pi * y).sin()
    )
    goal = 3e-3 / max(1, size)  # The solution's norm is `size`.
    assert result.stop_reason == "tolerance"
    assert result.history.estimated_error.iloc[-2] > goal > error / 1.1


@pytest.mark.parametrize(("rate", "background"), [(1e4, 0), (1e6, 0), (1e4, 1)])
def test_the_estimate_does_not_share_the_rules_error_on_a_narrow_source(rate, background):
    """The source's lobes cancel, and what a rule leaves of them spreads over the whole box."""
    solution = f"{background}*cos(x) + sech({rate}*(x - 0.43))"
    problem = oga.Problem([[0, 1]], exact=solution, boundary={"default": "dirichlet"})
    result = quiet_solve(problem, 32)
    error = result.history.set_index("n").l2_error[len(result.network.weights)]
    norm = (background * (0.5 + math.sin(2) / 4) + 2 / rate) ** 0.5
    assert result.estimated_error == pytest.approx(error / norm, rel=0.3)


def test_a_diffusion_that_vanishes_at_a_wall_raises_no_alarm():
    boundary = {"default": "neumann", "x_max": "dirichlet"}
    cylinder = oga.Problem(SQUARE, diffusion="x", source="4*x", boundary=boundary)
    assert true_error(oga.solve(cylinder, 32), cylinder, lambda x, y: 1 - x**2) < 1e-3
