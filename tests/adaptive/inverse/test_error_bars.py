"""The intervals of fitted parameters.

Their coverage is counted on closed forms, which spares hundreds of solves.
"""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares

import oga_ray as oga
from benchmarks import intervals
from oga_ray.adaptive.statistics.error_bars import half_widths
from oga_ray.adaptive.statistics.inference import Inference, covariance_root
from oga_ray.adaptive.statistics.misfits import lack_of_fit, outliers
from oga_ray.adaptive.statistics.noise import Series, noise_of
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.problem.statement.measured.observations import Observations
from tests.support import CPU, quiet_solve


def normal(seed, count):
    return np.random.default_rng(seed).standard_normal(count)


def observations(unit, channel, values):
    count = len(values)
    experiment = np.zeros(count, int)
    return Observations(unit, unit, channel, experiment, values, None, np.arange(count), ("a", "b"))


def by_the_closed_form(seen):
    """The fit of a = exp(-kt) and b = 1 - a, with the solver's rule for the weights."""
    long = seen.melt("t").dropna()
    t = long.t.to_numpy()
    unknown = (long.variable == "b").to_numpy().astype(int)
    own = observations(t[:, None] / t.max(), unknown, long.value.to_numpy())
    sign = 1 - 2 * unknown
    sigma = np.ones(len(t))
    exact = np.zeros(2)

    def misfit(k):
        return unknown + sign * np.exp(-k * t) - own.values

    for _ in range(4):
        k = least_squares(lambda k, sigma=sigma: misfit(k) / sigma, [1.0]).x
        sigma = noise_of(own, misfit(k), len(t) - 1, np.ones(2), 0 * t)
    slopes = (-sign * t * np.exp(-k * t))[:, None]
    root, _, indistinct = covariance_root(slopes / sigma[:, None], k)
    return Inference(
        own,
        slopes,
        np.eye(2)[unknown],
        k,
        k,
        root @ root.T,
        indistinct,
        misfit(k),
        sigma,
        len(t) - 1,
        exact,
        True,
        exact,
        0.0,
    )


@pytest.mark.parametrize("kind", intervals.KINDS)
def test_the_intervals_hold_the_truth(kind):
    draws = [intervals.KINDS[kind](np.random.default_rng(seed)) for seed in range(200)]
    fits = [by_the_closed_form(seen) for seen in draws]
    widths = np.array([half_widths(fit)[0] for fit in fits])
    holds = np.abs([fit.values[0] - 1 for fit in fits]) <= widths
    assert holds.sum() >= 180
    if "correlation" not in kind:
        assert sum(bool(lack_of_fit(fit, 0) or len(outliers(fit))) for fit in fits) <= 4
    if "independent" in kind:
        assert np.mean(widths / 1.96 / [intervals.textbook_error(seen) for seen in draws]) < 1.15


def test_few_precise_readings_give_students_interval():
    t = np.linspace(0.6, 3, 5)
    seen = pd.DataFrame({"t": t, "a": np.exp(-t) + 0.002 * normal(0, 5)})
    result = oga.solve(intervals.decay(seen))
    half = stats.t.ppf(0.975, 4) * intervals.textbook_error(seen)
    value, error = result.fitted.loc["k"]
    np.testing.assert_allclose((result.intervals.loc["k"] - value) / half, [-1, 1], rtol=0.04)
    assert 1.96 * error == pytest.approx(half, rel=0.04)


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_wide_interval_reaches_as_far_as_the_misfit_allows(is_steady):
    x = np.linspace(0.3, 1, 20)
    if is_steady:

        def model(k):
            return np.cosh(k * (1 - x)) / np.cosh(k)

        truth = 4
        stated = {
            "domain": [[0, 1]],
            "residual": "u_xx - k^2*u",
            "boundary": {"x_min": {"u": 1}, "x_max": "neumann"},
        }
    else:

        def model(k):
            return np.exp(-k * x)

        truth = 4
        stated = {"time": [0, 1], "residual": "u_t + k*u", "initial": 1}
    seen = pd.DataFrame(
        {"x" if is_steady else "t": x, "u": model(truth) + 0.1 * normal(0, 20), "sigma": 0.1}
    )
    result = oga.solve(oga.Problem(parameters={"k": {"guess": 3}}, observations=seen, **stated))
    best = result.fitted.value["k"]

    def rise(k):
        return np.sum((model(k) - seen.u) ** 2 - (model(best) - seen.u) ** 2) / 0.1**2 - 1.96**2

    assert result.intervals.upper["k"] - best == pytest.approx(
        brentq(rise, best, 20) - best, rel=0.1
    )
    assert result.intervals.lower["k"] <= brentq(rise, 1, best)


def test_one_reading_of_a_second_unknown_leaves_the_error_of_the_other_thirty():
    seen = intervals.with_one_of_the_product(np.random.default_rng(0))
    error = oga.solve(intervals.decay(seen)).fitted.standard_error["k"]
    assert error == pytest.approx(intervals.textbook_error(seen), rel=0.15)


def test_a_parameter_that_rests_on_one_reading_says_so():
    stated = {
        "unknowns": ["a", "b"],
        "initial": {"a": 1, "b": 0},
        "residual": ["a_t + k*a", "b_t - m*a"],
    }
    seen = intervals.with_one_of_the_product(np.random.default_rng(0))
    guesses = {"k": {"guess": 2}, "m": {"guess": 2}}
    result = quiet_solve(oga.Problem(time=[0, 3], parameters=guesses, observations=seen, **stated))
    assert "too few observations of b" in result.warnings[0]
    assert result.fitted.standard_error["m"] > 0.05


def test_correlated_noise_widens_the_error_of_a_long_log_as_theory_has_it():
    seen = intervals.readings(np.random.default_rng(0), 3000, 0.8)
    error = quiet_solve(intervals.decay(seen)).fitted.standard_error["k"]
    assert error / intervals.textbook_error(seen) == pytest.approx(np.sqrt(1.8 / 0.2), rel=0.15)


def test_each_sensor_and_each_repetition_is_a_series_of_its_own():
    unit = np.array([[1, 2], [0, 1], [0, 0], [1, 0], [0, 0], [0, 1]]) / 2
    series = Series.of(observations(unit, np.zeros(6, int), np.zeros(6)), 0)
    assert (series.order.tolist(), series.follows.tolist()) == (
        [2, 1, 3, 0, 4, 5],
        [False, True] * 3,
    )
    assert series.variance_of_sums(np.ones((6, 1)), 0.5) == pytest.approx(3 * (2 + 2 * 0.5))


def test_many_readings_at_few_times_are_independent_ones():
    t = np.repeat([0.5, 1, 2, 3], 25_000)
    seen = pd.DataFrame({"t": t, "a": np.exp(-t) + 0.05 * normal(0, len(t))})
    error = oga.solve(intervals.decay(seen)).fitted.standard_error["k"]
    assert error == pytest.approx(intervals.textbook_error(seen), rel=0.05)


def decay(t, u, guess=2):
    seen = pd.DataFrame({"t": t, "u": u})
    stated = {"initial": 1, "residual": "u_t + k*u", "parameters": {"k": {"guess": guess}}}
    return oga.Problem(time=[0, t.max()], observations=seen, **stated)


@pytest.mark.parametrize("end", [1, 3, 10])
def test_a_fit_that_is_no_fit_warns(end):
    t = np.linspace(0.1, end, 12)
    assert "the model does not fit" in quiet_solve(decay(t, 1 + np.sin(t))).warnings[-1]


@pytest.mark.parametrize(
    ("noise", "strays"), [(0, {40: 9.9}), (0.02, {40: 9.9}), (0.02, {7: -999, 8: -999, 90: 0.9})]
)
def test_outliers_are_named_and_left_out(noise, strays):
    t = np.linspace(0.02, 3, 100)
    u = np.exp(-t) + noise * normal(0, 100)
    u[list(strays)] = list(strays.values())
    result = quiet_solve(decay(t, u))
    (warning,) = result.warnings
    assert sorted(map(int, re.findall(r"row (\d+)", warning))) == list(strays)
    assert result.fitted.value["k"] == pytest.approx(1, abs=noise + 1e-4)


def test_noise_that_grows_with_the_signal_or_a_flickering_digit_makes_no_outlier():
    t = np.linspace(0.05, 12, 200)
    for seed in range(20):
        for a in (
            np.exp(-t) * (1 + 0.1 * normal(seed, 200)),
            (np.exp(-t) + 0.002 * normal(seed, 200)).round(2),
        ):
            assert not len(outliers(by_the_closed_form(pd.DataFrame({"t": t, "a": a}))))


@pytest.mark.parametrize("seed", range(3))
def test_readings_that_come_too_late_give_no_upper_end(seed):
    t = np.linspace(1, 3, 20)
    result = quiet_solve(decay(t, np.exp(-20 * t) + 0.01 * normal(seed, 20)))
    assert re.search("only a lower bound of k|do not determine k", result.warnings[0])
    assert result.intervals.lower["k"] < 20
    assert result.intervals.upper["k"] == result.fitted.standard_error["k"] == np.inf


def test_a_time_constant_that_is_too_short_to_see_has_only_an_upper_bound():
    t = np.linspace(1, 3, 20)
    seen = pd.DataFrame({"t": t, "u": 0.01 * normal(1, 20)})
    stated = {"initial": 1, "residual": "tau*u_t + u", "parameters": {"tau": {"guess": 0.5}}}
    assert (
        "only an upper bound of tau"
        in quiet_solve(oga.Problem(time=[0, 3], observations=seen, **stated)).warnings[0]
    )


def test_the_refit_and_the_check_go_on_from_each_snapshot():
    t = np.linspace(0.1, 3, 20)
    problem = decay(t, np.where(np.arange(20) == 12, 9.9, np.exp(-t) + 0.1 * normal(0, 20)))
    solver = Solver(definition_of(problem), CPU)
    run = solver.start(settings_for(solver.problem, {}))
    while not run.stop:
        run = solver.restore(solver.snapshot(run), is_trusted=False)
        run.step()
    result = quiet_solve(problem)
    assert (run.warnings, run.outcome().row["centred_error"]) == (
        list(result.warnings),
        result.centred_error,
    )
    assert "row 12" in run.warnings[0]


def test_a_long_chain_of_derived_parameters():
    t = np.linspace(0.1, 1, 10)
    chain = {"p0": {"guess": 1}} | {f"p{i + 1}": f"(p{i} + p{i})/2" for i in range(300)}
    stated = {
        "time": [0, 1],
        "initial": 1,
        "observations": pd.DataFrame({"t": t, "u": np.exp(-2 * t)}),
    }
    result = oga.solve(oga.Problem(parameters=chain, residual="u_t + p300*u", **stated))
    assert result.fitted.value["p0"] == pytest.approx(2, rel=1e-4)
    with pytest.raises(oga.InputError, match="p0 is unknown, so it cannot decide where a jump is"):
        oga.Problem(parameters=chain, residual="u_t + u*(t > p300)", **stated)
    with pytest.raises(oga.InputError, match="there are 1001, and the limit is 1000"):
        oga.Problem(parameters={f"p{i}": 1 for i in range(1001)}, residual="u_t + u", **stated)
