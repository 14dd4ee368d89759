"""`auto` with only a tolerance, against closed forms and the method of lines.

A warning fails a test.
"""

import numpy as np
import pytest
import torch

import oga_ray as oga
from benchmarks.auto import error_against, values_of
from benchmarks.auto_cases import INSULATED, KNOWN, SQUARE, ZERO, Case, held
from benchmarks.references import Lines
from tests.support import dirichlet


def check(case, tolerance):
    problem = oga.Problem(**case.statement)
    result = oga.solve(problem, tolerance=tolerance)
    error = error_against(problem, case.truth())(values_of(result.network))
    assert result.stop_reason == "tolerance"
    assert result.centred_error <= tolerance
    assert error <= 3 * tolerance
    assert error <= max(10 * result.centred_error, tolerance / 100)
    return result


def logistic(x, t):
    return np.full(len(x), 1 / (1 + (1e6 - 1) * np.exp(-t)))


ON_A_LINE = {"domain": [[0, 1]], "time": [0, 1], "diffusion": 1}
QUICK = {
    "a quench in kelvin": Case(
        ON_A_LINE | {"initial": 360, "boundary": {"default": dirichlet(300)}},
        lines=Lines((0, 1), (0, 1), lambda x: 0 * x + 360, (held(300), held(300))),
    ),
    "layers in time": KNOWN["two-layers"],
    "degenerate at u = 0": Case(
        {"domain": [[0, 1]], "residual": "2*abs(u_x)*u_xx + 1", "boundary": ZERO},
        lambda x, _: (0.5**1.5 - np.abs(x[:, 0] - 0.5) ** 1.5) * 2 / 3,
    ),
    "Tafel's law, with a layer of 1e-11": Case(
        {"domain": [[0, 1]], "reaction": "exp(46*u)"}
        | {"boundary": {"x_min": dirichlet(1), "x_max": dirichlet("-log(sqrt(23) + exp(-23))/23")}},
        lambda x, _: -np.log(np.sqrt(23) * x[:, 0] + np.exp(-23)) / 23,
    ),
    "an outflow layer": Case(
        {"domain": [[0, 1]], "diffusion": 1e-4, "convection": [1], "source": 1, "boundary": ZERO},
        lambda x, _: x[:, 0] - np.exp(1e4 * (x[:, 0] - 1)),
    ),
    "no level": Case(
        {"domain": SQUARE, "source": "12*x - 6", "boundary": INSULATED},
        lambda x, _: 3 * x[:, 0] ** 2 - 2 * x[:, 0] ** 3 - 0.5,
    ),
    "a fit with a kink": Case(
        {"domain": [[0, 1]], "target": "abs(x - 0.3)"}, lambda x, _: np.abs(x[:, 0] - 0.3)
    ),
}
SLOW = {
    **{name: KNOWN[name] for name in ("peak", "corner", "small-hole")},
    "a small seed": Case(
        ON_A_LINE
        | {"time": [0, 20], "initial": 1e-6, "reaction": "u*(u - 1)", "boundary": INSULATED},
        logistic,
    ),
    "a wall that switches": Case(
        ON_A_LINE
        | {
            "initial": 0,
            "boundary": ZERO | {"x_min": dirichlet("where(abs(t - 0.4) < 0.2, 1, 0)")},
        },
        lambda x, t: switched_on(x, t - 0.2) - switched_on(x, t - 0.6),
    ),
}


def switched_on(x, t):
    k = np.pi * np.arange(1, 300)
    return 1 - x[:, 0] - np.sin(x * k) @ (2 / k * np.exp(-k * k * t)) if t > 0 else 0 * x[:, 0]


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_each_kind_reaches_three_digits(name):
    check((QUICK | SLOW)[name], 1e-3)


@pytest.mark.exhaustive
def test_a_plucked_string_reaches_three_digits():
    check(KNOWN["plucked-string"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["burgers", "quenched-bar"])
def test_a_shock_and_a_quench_in_two_dimensions_reach_two_digits(name):
    check(KNOWN[name], 1e-2)


@pytest.mark.slow
def test_a_kink_that_lies_askew_needs_few_neurons():
    walls = {"default": "free", "x_min": dirichlet(0), "y_min": dirichlet(0)}
    distance = Case(
        {"domain": SQUARE, "residual": "u_x^2 + u_y^2 - 1", "boundary": walls},
        lambda x, _: x.min(1),
    )
    assert check(distance, 2e-3).history.n.iloc[-1] < 1000


@pytest.mark.slow
def test_a_soliton_is_followed_across_its_domain():
    statement = {"domain": [[-25, 25]], "time": [0, 10], "initial": "3*sech((x + 5)/2)^2"}
    statement |= {"residual": "u_t + u*u_x + u_xxx", "boundary": {"x_min": "periodic"}}
    check(Case(statement, lambda x, t: 3 / np.cosh((x[:, 0] + 5 - t) / 2) ** 2), 1e-3)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_short_waves_need_few_neurons(dim):
    waves = "sin(25*x + 11*y) + cos(21*(0.6*x - 0.8*y))"
    k = 21
    statement = {
        "domain": [[0, 1]] * dim,
        "reaction": f"-{k}^2*u",
        "boundary": {"default": dirichlet(waves)},
    }
    statement["source"] = f"(25^2 + 11^2 - {k}^2)*sin(25*x + 11*y)"
    case = Case(
        statement, lambda x, _: np.sin(x[:, :2] @ [25, 11]) + np.cos(k * x[:, :2] @ [0.6, -0.8])
    )
    assert check(case, 1e-4).history.n.iloc[-1] < 150 * (dim - 1) ** 2


@pytest.mark.slow
def test_outflow_layers_along_two_walls_are_found_though_no_datum_shows_them():
    problem = oga.Problem(SQUARE, diffusion=1e-3, convection=[1, 0.5], source=1, boundary=ZERO)
    x = np.array([[0.9, 0.2], [0.3, 0.8], [0.999, 0.2], [0.3, 0.998]])
    # Away from its kink, the reduced solution min(x, 2y) times the layers is exact up to about the
    # diffusion.
    expected = np.minimum(x[:, 0], 2 * x[:, 1]) * np.expm1((x - 1) * [1000, 500]).prod(1)
    np.testing.assert_allclose(oga.solve(problem, tolerance=1e-3).network(x), expected, atol=3e-3)


SMOOTH = {
    "a fit": Case(
        {"domain": [[0, 1]], "target": "1/(1 + 25*x^2)"}, lambda x, _: 1 / (1 + 25 * x[:, 0] ** 2)
    ),
    "Bratu": Case(
        {"domain": [[0, 1]], "reaction": "-2*exp(u)/cosh(0.5)^2", "boundary": ZERO},
        lambda x, _: 2 * np.log(np.cosh(0.5) / np.cosh(x[:, 0] - 0.5)),
    ),
    "a beam": Case(
        {"domain": [[0, 1]], "residual": "u_xxxx - 120*x", "boundary": {"default": "clamped"}},
        lambda x, _: x[:, 0] ** 5 - 3 * x[:, 0] ** 3 + 2 * x[:, 0] ** 2,
    ),
    "Laplace": Case(
        {
            "domain": SQUARE,
            "source": 0,
            "boundary": {"default": dirichlet("log((x + 1)^2 + (y + 0.5)^2)")},
        },
        lambda x, _: np.log((x[:, 0] + 1) ** 2 + (x[:, 1] + 0.5) ** 2),
    ),
    "the heat kernel": Case(
        ON_A_LINE
        | {
            "initial": "exp(-x^2/4)",
            "boundary": {"default": dirichlet("exp(-x^2/4/(1 + t))/sqrt(1 + t)")},
        },
        lambda x, t: np.exp(-(x[:, 0] ** 2) / 4 / (1 + t)) / np.sqrt(1 + t),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_solution_is_as_accurate_as_asked(name, tolerance):
    check(SMOOTH[name], tolerance)


@pytest.mark.parametrize("level", [0, 300])
def test_a_constant_solution_meets_the_tolerance(level):
    result = oga.solve(
        oga.Problem(**ON_A_LINE, initial=level, boundary={"default": dirichlet(level)})
    )
    assert result.stop_reason == "tolerance"
    assert (result.network(torch.rand(9, 2)) - level).abs().max() <= 1e-8 * level


@pytest.mark.slow
def test_beyond_three_dimensions_it_polishes_ridges():
    problem = oga.Problem(
        [0, 1], dim=5, source="sum(sin(xi))", boundary={"default": dirichlet("sum(sin(xi))")}
    )
    result = oga.solve(problem)
    x = torch.rand(999, 5, dtype=torch.float64)
    expected = x.sin().sum(1)
    assert result.network.weights.shape[1] == 5
    assert (result.network(x) - expected).std() < 3e-4 * expected.std()
