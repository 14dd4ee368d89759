"""Systems, ODEs and the spellings of equations, against closed forms and SciPy.

A warning fails a test.
"""

import numpy as np
import pytest
from scipy import special

import oga_ray as oga
from benchmarks.auto import error_against, values_of
from benchmarks.auto_cases import SQUARE, Case
from benchmarks.system_cases import FLOW, NAVIER_STOKES, QUICK
from benchmarks.system_references import integrated
from tests.adaptive.steady.test_accuracy import check
from tests.support import quiet_solve

LINE = [[0, 1]]
DISC = {"ball": {"centre": [1, 2], "radius": 1}}


def columns(*functions):
    return lambda x, t: np.transpose([each(*x.T, t) + np.zeros(len(x)) for each in functions])


KINDS = {
    "one ODE": Case(
        {"time": [1, 3], "residual": lambda t, u, u_t: u_t + 2 * t * u**2, "initial": 0.5},
        columns(lambda t: 1 / (1 + t * t)),
    ),
    "coupled springs": Case(
        {
            "time": [0, 6],
            "unknowns": ["x1", "x2"],
            "residual": ["x1_tt + 5*x1 - 4*x2", "x2_tt + 5*x2 - 4*x1"],
            "initial": {"x1": 2, "x2": 0},
            "initial_rate": {"x1": 0, "x2": 0},
        },
        columns(lambda t: np.cos(t) + np.cos(3 * t), lambda t: np.cos(t) - np.cos(3 * t)),
    ),
    "an algebraic unknown": Case(
        {
            "time": [0, 2],
            "unknowns": ["q", "i"],
            "residual": ["q_t - i", "1e3*i + q/1e-3 - 5"],
            "initial": {"q": 0},
        },
        columns(lambda t: 5e-3 * (1 - np.exp(-t)), lambda t: 5e-3 * np.exp(-t)),
    ),
    "a trace species and an absent one": Case(
        {
            "time": [0, 2],
            "unknowns": ["a", "b", "c"],
            "residual": ["a_t + a + a*c", "b_t - 1e-15*a^2 + b", "c_t - a*c"],
            "initial": {"a": 1, "b": 0, "c": 0},
        },
        columns(lambda t: np.exp(-t), lambda t: 1e-15 * (np.exp(-t) - np.exp(-2 * t)), lambda t: 0),
    ),
    "backwards, with a callable": Case(
        {"time": [1, 2], "residual": lambda t, u, u_t: u_t - t * u, "final": 1},
        columns(lambda t: np.exp(t * t / 2 - 2)),
    ),
    "third order": Case(
        {
            "domain": LINE,
            "residual": "u_xxx - u",
            "boundary": {"x_min": {"u": 1, "residual": "u_x - 1"}, "x_max": {"u": "e"}},
        },
        columns(lambda x, t: np.exp(x)),
    ),
    "a capacity and named axes": Case(
        {
            "domain": LINE,
            "axes": ["r"],
            "unknowns": ["T"],
            "time": [0, 1],
            "capacity": "4*r",
            "diffusion": "r",
            "initial": "r^2",
            "boundary": {"r_min": "neumann", "R_max": {"T": "1 + t"}},
        },
        columns(lambda r, t: r * r + t),
    ),
    "a periodic complex wave": Case(
        {
            "domain": [[0, "2*pi"]],
            "time": [0, 1],
            "unknowns": ["a", "b"],
            "residual": ["a_t + b_xx + (a^2 + b^2)*b", "b_t - a_xx - (a^2 + b^2)*a"],
            "initial": {"a": "cos(x)/2", "b": "sin(x)/2"},
            "boundary": {"x_min": "periodic"},
        },
        columns(lambda x, t: np.cos(x - 0.75 * t) / 2, lambda x, t: np.sin(x - 0.75 * t) / 2),
    ),
    "an integral over a disc": Case(
        {
            "domain": DISC,
            "residual": "laplace(u) - 4",
            "integrals": [{"of": "u", "value": "3*pi"}],
            "boundary": {"sphere": {"residual": "dot(grad(u), n) - 2"}},
        },
        columns(lambda x, y, t: (x - 1) ** 2 + (y - 2) ** 2 + 2.5),
    ),
    "an integral at every time": Case(
        {
            "domain": LINE,
            "time": [0, 1],
            "unknowns": ["c", "phi"],
            "residual": ["c_t - c_xx/pi^2", "phi_xx + pi^2*c"],
            "initial": {"c": "cos(pi*x)"},
            "integrals": [{"of": "phi", "value": "sin(3*t)"}],
            "boundary": {"default": "neumann"},
        },
        columns(
            lambda x, t: np.cos(np.pi * x) * np.exp(-t),
            lambda x, t: np.cos(np.pi * x) * np.exp(-t) + np.sin(3 * t),
        ),
    ),
    "a first-order system": Case(
        {
            "domain": [[1, 6]],
            "unknowns": ["f", "g"],
            "residual": ["f_x + g", "diff(x*g, x) - x*f"],
            "boundary": {"x_min": {"f": special.j0(1), "g": special.j1(1)}, "x_max": "free"},
        },
        columns(lambda x, t: special.j0(x), lambda x, t: special.j1(x)),
    ),
}


@pytest.mark.parametrize("case", KINDS.values(), ids=KINDS)
def test_a_kind_of_problem_meets_its_tolerance(case):
    check(case, 1e-4)


@pytest.mark.parametrize(
    "name", ["kovasznay", "robertson", "density", "pellet", "call-option", "narrow-gap"]
)
def test_a_published_row_holds(name):
    check(QUICK[name], QUICK[name].tolerance)


def test_tractions_around_a_hole_in_si_units():
    check(QUICK["kirsch"], 1e-2)


def test_an_unknown_that_is_constant_stays_so():
    result = oga.solve(oga.Problem(**QUICK["narrow-gap"].statement), tolerance=1e-5)
    u, v, _ = result.network(np.random.default_rng(0).random((100, 2)) * [0.02, 1e-4]).abs().amax(0)
    assert v < 1e-5 * u * 1e-4 / 0.02


def test_exact_supplies_the_data_of_a_system_and_measures_each_unknown():
    exact = {"u": "sin(x)*cos(y)", "v": "-cos(x)*sin(y)", "p": "exp(x*y)"}
    walls = {"default": {name: exact[name] for name in "uv"}}
    stated = {
        "residual": NAVIER_STOKES,
        "integrals": [{"of": "p"}],
        "parameters": {"nu": 0.1},
        "boundary": walls,
    }
    result = oga.solve(oga.Problem(SQUARE, unknowns=FLOW, exact=exact, **stated), tolerance=1e-4)
    x = np.random.default_rng(0).random((4000, 2))
    error = np.sqrt(np.mean((result.network(x)[:, 2].numpy() - np.exp(x.prod(1))) ** 2))
    assert error < 1e-4
    assert result.unknown_errors.l2_error["p"] == pytest.approx(error, rel=0.5)
    assert result.centred_error == result.unknown_errors.centred_error.max()


@pytest.mark.parametrize("seed", range(3))
def test_names_orders_and_scales_do_not_matter(seed):
    random = np.random.default_rng(seed)
    s, e, c = names = random.choice(
        ["S", "E", "C_1", "y", "rho", "u", "e"], 3, replace=False
    ).tolist()
    residuals = [
        f"{s}_t + 5*{s}*{e} - {c}",
        f"{e}_t + 5*{s}*{e} - 3*{c}",
        f"{c}_t - 5*{s}*{e} + 3*{c}",
    ]
    residuals[seed] = f"1e9*({residuals[seed]})"
    order = random.permutation(3)
    start = [1, 0.2, 0]
    problem = oga.Problem(
        time=[0, 5],
        unknowns=[names[index] for index in order],
        residual=random.permutation(residuals).tolist(),
        initial=dict(zip(names, start)),
    )
    truth = integrated(
        lambda s, e, c: [c - 5 * s * e, 3 * c - 5 * s * e, 5 * s * e - 3 * c], 5, start
    )
    measure = error_against(problem, lambda x, t: truth(x, t)[:, order])
    assert measure(values_of(oga.solve(problem, tolerance=1e-4).network)) <= 1e-4


def test_ridges_take_the_spellings_and_run_backwards():
    stated = {"time": [1, 2], "final": "sin(x)", "residual": "diff(u, t) + div(grad(u))"}
    problem = oga.Problem([[0, "pi"]], boundary={"default": {"u": 0}}, **stated)
    network = oga.solve(problem, 48, activation="tanh").network
    assert network.weights.shape == (48, 2)
    assert (
        error_against(problem, lambda x, t: np.sin(x[:, 0]) * np.exp(t - 2))(values_of(network))
        < 1e-3
    )


def test_a_blow_up_backwards_names_the_users_time():
    result = quiet_solve(oga.Problem(time=[0, 3], residual="u_t + u^2", final=1), tolerance=1e-2)
    assert result.stop_reason == "blow_up" and "NaN before that" in result.warnings[0]
    early, late = result.network([[1.5], [2.5]])
    assert early.isnan() and late.item() == pytest.approx(2, rel=0.05)
