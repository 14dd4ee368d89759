"""Nonlinear equations with poles, ends and several solutions, against closed forms and SciPy's
collocation.
"""

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import oga_ray as oga
from oga_ray.api.problem import definition_of
from tests.support import dirichlet, neumann, quiet_solve, true_error


def between(left, right):
    return {"x_min": neumann(0) if left is None else dirichlet(left), "x_max": dirichlet(right)}


def collocation(reaction, length, left, right, start):
    """u'' = reaction(u), from the constant `start`. A `left` of None means no flux."""
    x = np.linspace(0, length, 400)
    found = solve_bvp(
        lambda x, y: [y[1], reaction(y[0])],
        lambda a, b: [a[1] if left is None else a[0] - left, b[0] - right],
        x,
        [start + 0 * x, 0 * x],
        tol=1e-8,
        max_nodes=100_000,
    )
    assert found.success
    return lambda x, *_: found.sol(x.numpy())[0]


# The formula, the same for NumPy, the length, the two boundary values, and where SciPy starts.
CASES = {
    "pole": ("6*u/(u + 0.05)", lambda u: 6 * u / (abs(u) + 0.05), 1, None, 2, 1.0),
    "radiation": ("1e-7*(u^4 - 250^4)", lambda u: 1e-7 * (u**4 - 250**4), 1, None, 1400, 700.0),
    "root": ("20*sqrt(u)", lambda u: 20 * abs(u) ** 0.5, 1, 2, 9, 5.0),
    "logarithm": ("30*log(u)", lambda u: 30 * np.log(abs(u)), 1, 0.05, 4, 1.0),
    "logistic": ("-u*(1 - u/5)", lambda u: -u * (1 - u / 5), 25, 0, 5, 5.0),
    "logistic, fed a little": ("-u*(1 - u)", lambda u: -u * (1 - u), 15, 0.05, 0, 1.0),
    "bistable": ("u^3 - u", lambda u: u**3 - u, 12, None, 0.5, 1.0),
    "arrhenius": ("2e4*exp(-1500/u)", lambda u: 2e4 * np.exp(-1500 / u), 1, None, 400, 350.0),
    "electrostatic": ("1.2/(1 + u)^2", lambda u: 1.2 / (1 + u) ** 2, 1, 0, 0, 0.0),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_physical_solution_is_found_without_help(name, seed):
    formula, function, length, left, right, start = CASES[name]
    problem = oga.Problem([[0, length]], reaction=formula, boundary=between(left, right))
    truth = collocation(function, length, left, right, start)
    assert true_error(oga.solve(problem, 64, seed=seed), problem, truth) < 1e-4


def test_a_callable_with_a_pole_in_two_dimensions():
    boundary = {"default": neumann(0), "x_max": dirichlet(2)}
    problem = oga.Problem(
        [[0, 1], [0, 2]], reaction=lambda x, u: 6 * u / (u + 0.05), boundary=boundary
    )
    assert true_error(oga.solve(problem, 64), problem, collocation(*CASES["pole"][1:])) < 1e-3


def test_a_dead_core():
    problem = oga.Problem([[0, 2]], reaction="12*sqrt(u)", boundary=between(None, 1))
    assert true_error(oga.solve(problem, 64), problem, lambda x: (x - 1).clamp_min(0) ** 4) < 1e-4


def test_a_root_in_tiny_units_with_only_a_source_to_tell_them():
    source = "2e-12 + 1e-5*sqrt(1e-12*x*(1 - x))"
    problem = oga.Problem([[0, 1]], reaction="1e-5*sqrt(u)", source=source, boundary=between(0, 0))
    assert true_error(oga.solve(problem, 32), problem, lambda x: 1e-12 * x * (1 - x)) < 1e-4


def bratu(strength, **more):
    return oga.Problem(
        [[0, 1]], reaction=f"-{strength}*exp(u)", boundary={"default": dirichlet(0)}, **more
    )


@pytest.mark.parametrize(("guess", "bracket"), [(None, (0, 4.8)), ("2.5*sin(pi*x)", (4.8, 20))])
def test_a_guess_chooses_between_bratus_two_solutions(guess, bracket):
    root = brentq(lambda t: t - 5**0.5 * np.cosh(t / 4), *bracket)
    problem = bratu(2.5, guess=guess)
    error = true_error(
        oga.solve(problem, 64),
        problem,
        lambda x: -2 * ((root * (x - 0.5) / 2).cosh() / np.cosh(root / 4)).log(),
    )
    assert error < 1e-5


def test_bratu_just_beyond_its_fold_warns_after_a_real_attempt():
    result = quiet_solve(bratu(3.6), 128)
    assert result.stop_reason == "not_converged"
    assert result.history.n.max() == 64
    assert "may have no solution" in result.warnings[0]


@pytest.mark.parametrize("guess", [None, 0.05, "3*x*(8 - x)/16"])
def test_zero_is_named_as_a_solution_and_a_guess_finds_the_other(guess):
    problem = oga.Problem(
        [[0, 8]], reaction="-u*(1 - u)", guess=guess, boundary={"default": dirichlet(0)}
    )
    if guess is None:
        with pytest.warns(oga.AccuracyWarning, match="u = 0 solves .* give a `guess`"):
            oga.solve(problem, 64)
    else:
        assert (
            true_error(
                oga.solve(problem, 64), problem, collocation(lambda u: u * (u - 1), 8, 0, 0, 1.0)
            )
            < 1e-5
        )


def test_a_guess_on_a_patch_too_small_for_life_returns_to_zero_and_says_so():
    problem = oga.Problem(
        [[0, 2]], reaction="-u*(1 - u)", guess=1, boundary={"default": dirichlet(0)}
    )
    assert "u = 0 solves" in quiet_solve(problem, 32).warnings[-1]


def test_a_front_that_can_slide_is_not_trusted():
    problem = oga.Problem([[0, 6]], diffusion=0.004, reaction="u^3 - u", boundary=between(-1, 1))
    assert "cannot be trusted" in quiet_solve(problem, 48).warnings[-1]


def test_an_unstable_solution_is_named():
    problem = oga.Problem([[0, 1]], reaction="-20*u + 0.01*u^3", boundary=between(0, 1))
    assert "unstable" in quiet_solve(problem, 32).warnings[-1]


@pytest.mark.parametrize(
    "data",
    [
        {"reaction": "sqrt(u)", "source": -30},
        {"reaction": "60/(2 + u)^2"},
        {"reaction": "u^3", "source": -30, "bounds": [0, "inf"]},
        {"source": -30, "bounds": [0, np.inf]},
    ],
)
def test_a_solution_outside_the_range_is_reported(data):
    assert (
        "may have no solution"
        in quiet_solve(oga.Problem([[0, 1]], boundary=between(1, 1), **data), 32).warnings[0]
    )


def test_bounds_widen_the_range_and_enter_the_id():
    data = {"reaction": "u/(u + 1)", "source": -7, "boundary": between(0, 0)}
    plain = oga.Problem([[0, 1]], **data)
    bounded = oga.Problem([[0, 1]], bounds=[-0.99, np.inf], **data)
    assert "leaves the range [-0.5, inf]" in quiet_solve(plain, 32).warnings[0]
    truth = collocation(lambda u: u / (u + 1) + 7, 1, 0, 0, -0.5)
    assert true_error(oga.solve(bounded, 64), bounded, truth) < 1e-5
    assert definition_of(plain).id != definition_of(bounded).id
    assert (
        definition_of(plain).id
        == definition_of(oga.Problem([[0, 1]], bounds=[-np.inf, np.inf], **data)).id
    )
