"""Other domains, equations and conditions, against closed forms that the problems do not state."""

import re
from math import pi

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from torch import atan2, cos, exp, hypot, log, sin, sqrt

import oga_ray as oga
from benchmarks.kinds import CASES, L_SHAPE, ball
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from tests.support import dirichlet, neumann, quiet_solve, true_error

SQUARE = [[0, 1], [0, 1]]
FIXED = {"default": "dirichlet"}
SIGMA = 5.67e-8
WALL = brentq(lambda u: 200 * (u - 1000) + SIGMA * (u**4 - 300**4), 300, 1000, xtol=1e-13)
HARMONIC = "exp(x)*cos(y)"
RING = ball(1, 0, 0) | {"without": {"core": ball(0.4, 0, 0)}}


def harmonic(x, y):
    return exp(x) * cos(y)


SMOOTH = {
    "every condition on a hole": (
        {
            "domain": {"box": SQUARE, "without": {"pipe": ball(0.2, 0.5, 0.5)}},
            "boundary": {
                "default": dirichlet(f"{HARMONIC} + x*y*(1 - x)*(1 - y)"),
                "pipe": [
                    neumann("exp(x)*((0.5 - x)*cos(y) - (0.5 - y)*sin(y))/0.2")
                    | {"where": "x < 0.45"},
                    {
                        "type": "robin",
                        "coefficient": 3,
                        "value": "exp(x)*((5.5 - 5*x)*cos(y) - (2.5 - 5*y)*sin(y))",
                    },
                ],
            },
        },
        harmonic,
    ),
    "an L-shape": (
        {
            "domain": L_SHAPE,
            "boundary": {"default": dirichlet(f"{HARMONIC} + x*y*(1 - x^2)*(1 - y^2)")},
        },
        harmonic,
    ),
    "a rotated diffusion, with its flux": (
        {
            "domain": SQUARE,
            "diffusion": [[2, 1], [1, 1]],
            "boundary": {
                "default": dirichlet("exp(y)*cos(x - y) + x*y*(1 - y)"),
                "x_max": neumann("exp(y)*(cos(x - y) - sin(x - y))"),
            },
        },
        lambda x, y: exp(y) * cos(x - y),
    ),
    "a conductivity that depends on u": (
        {
            "domain": SQUARE,
            "diffusion": "u",
            "boundary": {"default": dirichlet(f"sqrt(2 + {HARMONIC})")},
        },
        lambda x, y: sqrt(2 + harmonic(x, y)),
    ),
    "a radiating wall": (
        {
            "domain": [[0, 0.1]],
            "diffusion": 20,
            "boundary": {
                "x_min": dirichlet(1000),
                "x_max": {"residual": f"20*u_n + {SIGMA}*(u^4 - 300^4)"},
            },
        },
        lambda x: 1000 + (WALL - 1000) * 10 * x,
    ),
    "radiation alone sets the level": (
        {
            "domain": ball(0.1, 0, 0),
            "diffusion": 20,
            "source": 1e6,
            "boundary": {"sphere": {"residual": lambda u, u_n: 20 * u_n + SIGMA * u**4}},
        },
        lambda x, y: (5e4 / SIGMA) ** 0.25 + 12500 * (0.01 - x**2 - y**2),
    ),
    "a minimal surface": (
        {
            "domain": SQUARE,
            "residual": "(1 + u_y^2)*u_xx - 2*u_x*u_y*u_xy + (1 + u_x^2)*u_yy",
            "boundary": {"default": dirichlet("log(cos(y)/cos(x))")},
        },
        lambda x, y: log(cos(y) / cos(x)),
    ),
    "the branch that the guess picks": (
        {
            "domain": ball(1, 0, 0),
            "residual": "u_xx*u_yy - u_xy^2 - 4",
            "guess": "(1 - x^2 - y^2)/2",
            "boundary": FIXED,
        },
        lambda x, y: 1 - x**2 - y**2,
    ),
    "a clamped disc": (
        {
            "domain": ball(1, 0, 0),
            "residual": "laplace(laplace(u)) - 64",
            "boundary": {"sphere": "clamped"},
        },
        lambda x, y: (1 - x**2 - y**2) ** 2,
    ),
    "a beam": (
        {
            "domain": [[0, 1]],
            "residual": "u_xxxx - 48",
            "boundary": {"x_min": "clamped", "x_max": "simply-supported"},
        },
        lambda x: x**2 * (1 - x) * (3 - 2 * x),
    ),
    "a cantilever": (
        {
            "domain": [[0, 1]],
            "residual": "u_xxxx - 24",
            "boundary": {"x_min": "clamped", "x_max": {"residual": ["u_xx", "u_xxx"]}},
        },
        lambda x: x**2 * (6 - 4 * x + x**2),
    ),
    "heat by the four keys": (
        {
            "domain": [[0, 2]],
            "time": [1, 3],
            "diffusion": 0.1,
            "initial": "sin(pi*x/2)",
            "boundary": FIXED,
        },
        lambda x, t: exp(-0.025 * pi**2 * (t - 1)) * sin(pi * x / 2),
    ),
    "a struck string": (
        {
            "domain": [[0, 1]],
            "time": [0, 1],
            "residual": "u_tt - 4*u_xx",
            "initial": 0,
            "initial_rate": "sin(pi*x)",
            "boundary": FIXED,
        },
        lambda x, t: sin(pi * x) * sin(2 * pi * t) / (2 * pi),
    ),
    "transport on a ring": (
        {
            "domain": [[0, "2*pi"]],
            "time": [0, 1],
            "residual": "u_t + 5*u_x",
            "initial": "exp(sin(x))",
            "boundary": {"x_max": "periodic"},
        },
        lambda x, t: exp(sin(x - 5 * t)),
    ),
    "an outflow": (
        {
            "domain": [[0, 1]],
            "time": [0, 1],
            "residual": "u_t + u_x + u^2",
            "initial": "1/(1 + x)",
            "boundary": {"x_min": dirichlet(1), "x_max": "free"},
        },
        lambda x, t: 1 / (1 + x),
    ),
    "periodic, with a level of mean zero": (
        {
            "domain": [[0, 1]],
            "diffusion": "2 + x",
            "source": "sin(2*pi*x)*2*pi + (2 + x)*4*pi^2*cos(2*pi*x)",
            "boundary": {"default": "periodic"},
        },
        lambda x: cos(2 * pi * x),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("statement", "truth"), SMOOTH.values(), ids=SMOOTH)
def test_the_preset_meets_its_tolerance(statement, truth):
    problem = oga.Problem(**statement)
    result = oga.solve(problem, 128, preset="accurate", tolerance=1e-6)
    assert result.stop_reason == "tolerance"
    assert true_error(result, problem, truth) < 3e-6


def layered(x, y):
    return x + torch.where(y < 0.2, y - 0.2, (y - 0.2) / 10)


ROUGH = {
    "an annulus": (
        {"domain": RING, "boundary": {"sphere": "dirichlet", "core": dirichlet(1)}},
        lambda x, y: log(hypot(x, y)) / np.log(0.4),
        5e-2,
    ),
    "a flux into an annulus": (
        {
            "domain": RING,
            "boundary": {"sphere": {"type": "robin", "coefficient": 1}, "core": neumann(2.5)},
        },
        lambda x, y: 1 - log(hypot(x, y)),
        2e-2,
    ),
    "a re-entrant corner": (
        {
            "domain": L_SHAPE,
            "boundary": {
                "default": dirichlet(CASES["l-shape-corner"][1]["exact"]),
                "notch": "dirichlet",
            },
        },
        lambda x, y: hypot(x, y) ** (2 / 3) * sin(2 / 3 * (atan2(-y, -x) + pi)),
        2e-2,
    ),
    "two materials in a disc": (
        {
            "domain": ball(1, 0, 0),
            "diffusion": "where(y < 0.2, 1, 10)",
            "boundary": {"sphere": dirichlet("x + where(y < 0.2, y - 0.2, (y - 0.2)/10)")},
        },
        layered,
        2e-2,
    ),
    "a split face": (
        {
            "domain": [[-1, 1], [0, 1]],
            "boundary": {
                "default": dirichlet("sqrt(hypot(x, y))*cos(atan2(y, x)/2)"),
                "y_min": [dirichlet(0) | {"where": "x < 0"}, "neumann"],
            },
        },
        lambda x, y: sqrt(hypot(x, y)) * cos(atan2(y, x) / 2),
        3e-2,
    ),
    "a rotated diffusion": (*SMOOTH["a rotated diffusion, with its flux"], 1e-4),
}


@pytest.mark.parametrize(("statement", "truth", "bound"), ROUGH.values(), ids=ROUGH)
def test_the_weak_form_and_its_estimate(statement, truth, bound):
    problem = oga.Problem(**statement)
    result = oga.solve(problem, 64, quadrature="gauss:32x3")
    assert bound > (error := true_error(result, problem, truth))
    assert result.estimated_error == pytest.approx(error, rel=0.35)


def test_data_need_no_meaning_outside_the_domain():
    problem = oga.Problem(RING, target="sqrt((1 - x^2 - y^2)*(x^2 + y^2 - 0.16))^3")
    assert quiet_solve(problem, 32, quadrature="gauss:24x3").estimated_error < 0.5
    problem = oga.Problem(
        RING, diffusion="1/(x^2 + y^2)", source="log(x^2 + y^2 - 0.1)", boundary=FIXED
    )
    assert "cannot be trusted" not in str(quiet_solve(problem, 8, form="residual").warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "form"),
    [
        (CASES["l-shape"][1], "residual"),
        (SMOOTH["an L-shape"][0], "residual"),
        (CASES["l-shape-corner"][1], "weak"),
        (CASES["four-holes"][1], "weak"),
        ({"domain": L_SHAPE, "source": 1, "boundary": FIXED}, "weak"),
        ({"domain": L_SHAPE, "residual": "laplace(u) + 1", "boundary": FIXED}, "residual"),
    ],
)
def test_the_preset_takes_the_weak_form_where_the_solution_is_singular(statement, form):
    assert (
        settings_for(
            definition_of(oga.Problem(**statement)), {"neurons": 64, "preset": "accurate"}
        ).form
        == form
    )


@pytest.mark.slow
def test_a_shock_is_right_or_warns():
    """Cole and Hopf's solution, from the heat kernel."""

    def truth(x, t):
        z = torch.linspace(-3, 3, 3001, dtype=torch.float64)
        logs = -((x[:, None] - z) ** 2) / (0.04 / pi * t[:, None]) - 50 * cos(pi * z)
        return ((x[:, None] - z) / t[:, None] * logs.softmax(1)).sum(1)

    problem = oga.Problem(**CASES["shock"][1])
    result = quiet_solve(problem, 48, preset="accurate", polish=10)
    x = torch.cartesian_prod(torch.linspace(-1, 1, 101), torch.linspace(0.05, 1, 20)).double()
    error = float((result.network(x) - truth(*x.T)).norm() / truth(*x.T).norm())
    assert error < 2e-2 or (result.warnings and result.estimated_error > error / 3)


@pytest.mark.parametrize(
    ("statement", "warning"),
    [
        ({"domain": [[0, 1]], "source": 1, "boundary": {"default": "periodic"}}, "must balance"),
        (
            {"domain": [[0, 1]], "residual": "u_xx + pi^2*u + sin(2*pi*x)", "boundary": FIXED},
            "hardly determines",
        ),
        (SMOOTH["an outflow"][0] | {"boundary": {"default": "free"}}, "the flow enters near .0, "),
        ({"domain": [[0, 9]], "residual": "u_xx + u*(1 - u)", "boundary": FIXED}, "u = 0 solves"),
        ({"domain": [[0, 1]], "residual": "u_xx + 5*exp(u)", "boundary": FIXED}, "error|converge"),
        (
            {"domain": [[0, 1]], "residual": "u_xx + 8", "bounds": [0, 0.5], "boundary": FIXED},
            "leaves the range",
        ),
        (
            {
                "domain": [[0, 1]],
                "exact": "x^2",
                "reaction": "u",
                "boundary": {"default": "periodic"},
            },
            "does not solve",
        ),
        (
            SMOOTH["heat by the four keys"][0] | {"exact": "t*sin(pi*x/2)", "source": 0},
            "does not solve",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_ill_posed_problem_warns(statement, warning):
    with pytest.warns(oga.AccuracyWarning) as caught:
        oga.solve(oga.Problem(**statement), 24, preset="accurate", polish=0)
    assert re.search(warning, " ".join(str(each.message) for each in caught))


@pytest.mark.parametrize("terms", [{"reaction": "u"}, {"residual": "u - laplace(u)"}])
def test_a_speck_of_flux_on_a_sphere_warns(terms):
    problem = oga.Problem(
        ball(1, 0, 0), boundary={"sphere": neumann("1e3*(abs(atan2(y, x) - 1) < 3e-4)")}, **terms
    )
    assert re.search(
        "cannot be trusted: the value on sphere .* near .0.54", quiet_solve(problem, 4).warnings[-1]
    )


def test_a_crack_that_the_network_bridges_warns():
    """A residual has no mesh to estimate with, and no plane wave jumps."""
    domain = {"box": SQUARE, "without": {"crack": {"box": [[0.4999, 0.5001], [0.3, 2]]}}}
    boundary = {"default": "neumann", "x_min": "dirichlet", "x_max": dirichlet(1)}
    result = quiet_solve(
        oga.Problem(domain, residual="laplace(u)", boundary=boundary),
        48,
        preset="accurate",
        polish=0,
    )
    left, right = result.network([[0.499, 1], [0.501, 1]])
    assert right - left > 0.5 or (result.warnings and result.estimated_error > 0.1)


def test_a_pole_is_not_crossed_when_the_equation_is_a_residual():
    keys = {"reaction": "30*u/(u + 0.05)"}, {"residual": "30*u/(u + 0.05) - u_xx"}
    problems = (oga.Problem([[0, 1]], boundary={"default": dirichlet(1)}, **key) for key in keys)
    weak, stated = (
        oga.solve(problem, 64, activation=name)
        for problem, name in zip(problems, ("relu3", "relu4"))
    )
    x = torch.linspace(0, 1, 101)[:, None]
    assert torch.allclose(weak.network(x), stated.network(x), atol=1e-4)


def test_a_picture_masks_what_is_outside():
    image = quiet_solve(oga.Problem(L_SHAPE, target="x"), 2).plot().axes[0].images[0].get_array()
    half = len(image) // 2
    assert image.mask[:half, half:].all() and image.mask.mean() == 0.25
