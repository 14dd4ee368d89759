"""An equation that is nonlinear only in a narrow range of u, as at a change of phase."""

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

import oga_ray as oga
from oga_ray.api.problem import definition_of
from tests.support import dirichlet, quiet_solve

ENDS = {"x_min": dirichlet(263), "x_max": dirichlet(283)}
SINK = "5000*max(0, 1 - (u - 273.15)^2)^2"


def melting_profile():
    """x and u for u″ = SINK, from the first integral u′² = p² + 2 ∫ SINK du."""
    u = np.linspace(263, 283, 400_001)
    released = 2 * cumulative_trapezoid(
        5000 * np.maximum(0, 1 - (u - 273.15) ** 2) ** 2, u, initial=0
    )

    def x(p):
        return cumulative_trapezoid((p**2 + released) ** -0.5, u, initial=0)

    return x(brentq(lambda p: x(p)[-1] - 1, 1, 100))[::400], u[::400]


@pytest.mark.parametrize(
    "reaction", [SINK, lambda x, u: 5000 * (1 - (u - 273.15) ** 2).clamp_min(0) ** 2]
)
def test_melting_in_kelvin(reaction):
    result = quiet_solve(oga.Problem([[0, 1]], reaction=reaction, boundary=ENDS), 128)
    x, u = melting_profile()
    assert np.abs(np.asarray(result.network(x[:, None])) - u).max() < 0.01
    assert not result.warnings


@pytest.mark.slow
def test_latent_heat_is_not_dropped():
    data = {"time": [0, 0.5], "initial": "263 + 20*x^4", "boundary": ENDS}
    plain, latent = (
        quiet_solve(
            oga.Problem([[0, 1]], residual=residual, **data), 64, preset="accurate", polish=10
        )
        for residual in ("u_t - u_xx", "(1 + 80*max(0, 1 - (u - 273.15)^2))*u_t - u_xx")
    )
    assert float(plain.network([[0.6, 0.5]]) - latent.network([[0.6, 0.5]])) > 1


@pytest.mark.parametrize(
    ("terms", "is_linear"),
    [
        ({"reaction": "exp(x)*(2*u - 1)/3"}, True),
        ({"reaction": "where(x < 0.5, u, -u)"}, True),
        ({"reaction": "where(u > 1e6, 0, u)"}, False),
        ({"reaction": lambda x, u: x[:, 0].sin() * u + 1}, True),
        ({"reaction": lambda x, u: u.clamp_max(1e6)}, False),
        ({"reaction": lambda x, u: torch.where(u > 1e6, 0, u)}, False),
        ({"diffusion": "1 + (u > 1e6)"}, False),
        ({"residual": "u_xx + min(u_x, 1e6)"}, False),
        ({"boundary": {"x_min": dirichlet(0), "x_max": {"residual": "u_n + min(u, 1e6)"}}}, False),
    ],
)
def test_linearity_does_not_depend_on_the_values_tried(terms, is_linear):
    assert (
        definition_of(oga.Problem([[0, 1]], **{"boundary": ENDS} | terms)).traits.linear
        == is_linear
    )


def test_the_last_check_notices_an_equation_that_was_taken_as_linear(monkeypatch):
    monkeypatch.setattr(
        "oga_ray.problem.statement.equation.Equation.dependences", lambda _: iter(())
    )
    monkeypatch.setattr("oga_ray.problem.inspection.traits.is_linear", lambda *_, **__: True)
    result = quiet_solve(oga.Problem([[0, 1]], reaction=SINK, boundary=ENDS), 16)
    assert (
        "solved as a linear one, but on this solution it is not, near x = 0.5" in result.warnings[0]
    )
