"""What a step can pass over: a return from almost nothing, a narrow band in u, and a burst in a
log.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import oga_ray as oga
from benchmarks import logged
from benchmarks.auto_cases import INSULATED, Case
from oga_ray.adaptive.transient.steps.knots import corners_of
from tests.adaptive.transient.support import solved, uniform

LINE = [[0, 1]]


@cache
def logs_of_hunt():
    """In logarithms the reference keeps a population of 1e-8."""

    def rates(_, logs):
        return [1 - np.exp(logs[1]), np.exp(logs[0]) - 1]

    return solve_ivp(
        rates, (0, 60), np.log([1, 22]), "DOP853", rtol=1e-12, atol=1e-12, dense_output=True
    ).sol


RETURNS = {
    "a seasonal rate": Case(
        {"time": [0, 10], "residual": "u_t - (t - 5)*u", "initial": 1},
        uniform(lambda t: np.exp(t * t / 2 - 5 * t)),
    ),
    "the same on an offset": Case(
        {"time": [0, 10], "residual": "u_t - (t - 5)*(u - 7)", "initial": 8},
        uniform(lambda t: 7 + np.exp(t * t / 2 - 5 * t)),
    ),
    "the same with diffusion": Case(
        {"domain": LINE, "time": [0, 10], "residual": "u_t - 0.01*u_xx - (t - 5)*u"}
        | {"initial": "1 + cos(pi*x)", "boundary": INSULATED},
        lambda x, t: (
            np.exp(t * t / 2 - 5 * t) * (1 + np.cos(np.pi * x[:, 0]) * np.exp(-0.01 * np.pi**2 * t))
        ),
    ),
    "a rate that switches": Case(
        {"time": [0, 100], "residual": "u_t - where(t < 30, -1, 1)*u*(1 - u/2)", "initial": 1},
        uniform(lambda t: 2 / (1 + np.exp(min(t, 60 - t)))),
    ),
    "a prey": Case(
        {"time": [0, 60], "unknowns": ["x", "y"], "residual": ["x_t - x + x*y", "y_t - x*y + y"]}
        | {"initial": {"x": 1, "y": 22}},
        lambda x, t: np.exp(logs_of_hunt()(t))[None],
    ),
}


@pytest.mark.parametrize("case", RETURNS.values(), ids=RETURNS)
def test_what_has_become_small_comes_back(case):
    solved(case)


def test_a_return_from_below_rounding_is_not_called_accurate():
    """The distance from 7 falls to e^-50, which no float holds."""
    with pytest.warns(oga.AccuracyWarning, match="not reached"):
        oga.solve(
            oga.Problem(time=[0, 20], residual="u_t - (t - 10)*(u - 7)", initial=8), tolerance=1e-3
        )


BAND = pd.DataFrame({"T": [0, 60, 60.05, 60.1, 200], "c": [1, 1, 401, 1, 1]})
LATENT_HEATS = {
    "a band": {"residual": "(1 + where(u > 60 and u < 60.1, 200, 0))*u_t - 1"},
    "a smooth peak": {"residual": "(1 + 2000/sqrt(pi)*exp(-((u - 60)/0.01)^2))*u_t - 1"},
    "a table": {"residual": "c(u)*u_t - 1", "data": {"c": BAND}},
    "a capacity": {"domain": LINE, "capacity": "1 + where(u > 60 and u < 60.01, 2000, 0)"}
    | {"source": 1, "boundary": INSULATED},
}


@pytest.mark.parametrize("statement", LATENT_HEATS.values(), ids=LATENT_HEATS)
def test_a_latent_heat_holds_the_temperature_back(statement):
    network = oga.solve(oga.Problem(time=[0, 100], initial=20, **statement), tolerance=1e-3).network
    points = np.c_[np.full(3, 0.5), [30, 50, 100]][:, -len(network.inputs) :]
    np.testing.assert_allclose(network(points), [50, 60.03, 100], atol=0.06)


def steps_of(result, folder):
    result.save(folder)
    return pd.read_parquet(folder / "steps").time_steps.max()


def test_a_burst_of_two_seconds_in_a_weeks_log_is_seen_and_the_calm_is_cheap(tmp_path):
    result = solved(logged.burst(604_800))
    assert result.network([[302_402]]).item() == pytest.approx(46.5, abs=0.02)
    assert steps_of(result, tmp_path) < 200


def test_a_wall_follows_a_week_of_hourly_weather(tmp_path):
    assert steps_of(solved(logged.wall(168), reference=1e-5), tmp_path) < 2 * 168


def test_a_schedule_of_steps_is_repeated_every_day():
    shifts = pd.DataFrame({"hour": [0, 7.3, 7.31, 16], "power": [0, 100, 1, 0]})
    data = {"power": {"file": shifts, "interpolation": "step"}}
    problem = oga.Problem(
        time=[0, 240], residual="u_t - power(t - 24*floor(t/24))", initial=0, data=data
    )
    assert oga.solve(problem).network([[240]]).item() == pytest.approx(10 * (1 + 8.69), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_corners_of_a_log_give_it_back_within_the_tolerance(seed):
    random = np.random.default_rng(seed)
    knots = np.cumsum(random.random(5000))
    values = np.sin(knots / 100) + 50 * (random.random(5000) < 1e-3)
    kept = corners_of(knots, values, 1e-3)
    assert np.abs(np.interp(knots, knots[kept], values[kept]) - values).max() < 1e-3
    assert len(kept) < 1000


@pytest.mark.slow
def test_a_front_that_invades_an_unstable_state_arrives_on_time():
    """Explicit steps keep the tail of the reference to its own relative accuracy.

    Errors there grow by e^20.
    """
    cells = 1500
    step = 2e-4
    x = (np.arange(cells) + 0.5) * 20 / cells
    u = np.cos(np.pi * x / 4) ** 4 * (x < 2)
    states = []
    for index in range(round(30 / step) + 1):
        if index % 10 == 0:
            states.append(u)
        u = u + step * (0.25 * np.diff(np.r_[u[0], u, u[-1]], 2) * (cells / 20) ** 2 + u * (1 - u))
    statement = {"domain": [[0, 20]], "time": [0, 30], "diffusion": 0.25, "reaction": "u*(u - 1)"}
    statement |= {"initial": "where(x < 2, cos(pi*x/4)^4, 0)", "boundary": INSULATED}
    solved(
        Case(statement, lambda at, t: np.interp(at[:, 0], x, states[round(t / step / 10)])),
        1e-2,
        reference=1e-3,
    )
