"""Fisher's equation: a front invades u = 0, where any error would grow by e^60."""

import numpy as np
import pytest

import oga_ray as oga
from benchmarks.auto import error_against, values_of
from benchmarks.auto_cases import INSULATED
from oga_ray.adaptive.cutoff import Cutoff
from oga_ray.api.problem import definition_of

COLONY = "where(x < 2, cos(pi*x/4)^4, 0)"
STATEMENT = {"domain": [[0, 30]], "time": [0, 60], "diffusion": 0.25, "reaction": "u*(u - 1)", "boundary": INSULATED}


def by_finite_differences(cells=600, step=1e-3):
    """Explicit steps keep u ahead of the front to its own relative accuracy."""
    x = (np.arange(cells) + 0.5) * 30 / cells
    u, states = np.cos(np.pi * x / 4) ** 4 * (x < 2), []
    for _ in range(round(60 / step) + 1):
        states.append(u)
        u = u + step * (0.25 * np.diff(np.r_[u[0], u, u[-1]], 2) * (cells / 30) ** 2 + u * (1 - u))
    return lambda at, t: np.interp(at[:, 0], x, states[round(t / step)])


@pytest.mark.slow
def test_the_front_arrives_on_time_and_the_estimate_has_the_error_of_the_cutoff():
    result = oga.solve(problem := oga.Problem(**STATEMENT, initial=COLONY), tolerance=0.1)
    assert error_against(problem, by_finite_differences())(values_of(result.network)) <= 2 * result.centred_error <= 0.2


def test_a_tiny_seed_is_not_cut_off():
    problem = definition_of(oga.Problem(**STATEMENT, initial=f"{COLONY} + where(x > 27, 1e-12, 0)"))
    left = Cutoff(1e-3, 1e-3, 1e-3 * np.exp(-60))(problem, np.array([[0.5, 0.1], [0.95, 0.1]]), np.full(2, 1e-5))
    np.testing.assert_allclose(left, [0, 1e-5], atol=1e-8)
