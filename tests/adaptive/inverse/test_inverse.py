"""Inverse problems, against closed forms and SciPy's least squares on them.

A warning fails a test.
"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import oga_ray as oga
from benchmarks import inverse_cases as cases
from oga_ray import analysis
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.cli import main
from tests.support import CPU, quiet_solve

T = np.linspace(0.05, 2, 40)
X = np.linspace(0.02, 0.98, 40)
NOISE = np.random.default_rng(0).standard_normal(40)


def decay(u, residual="u_t + k*u", sigma=None, **parameters):
    seen = pd.DataFrame({"t": T, "u": u} | ({"sigma": sigma} if sigma else {}))
    parameters = parameters or {"k": {"guess": 10}}
    return oga.Problem(
        time=[0, 2], initial=1, residual=residual, observations=seen, parameters=parameters
    )


def assert_near(result, truth, tolerance):
    errors = (result.fitted.value - pd.Series(truth)).abs()
    assert (errors <= tolerance * pd.Series(truth).abs()).all(), result.fitted
    assert (errors <= 4 * result.fitted.standard_error).all(), result.fitted


@pytest.mark.parametrize("draw", range(3))
def test_values_and_error_bars_are_those_of_least_squares_on_the_closed_form(draw):
    case = cases.rod(draw)
    result = oga.solve(oga.Problem(**case.statement))
    seen = case.statement["observations"]
    best, covariance = curve_fit(
        lambda _, *p: cases.cooling(seen.x, seen.t, *p), seen.t, seen.u, [1e-5, 60]
    )
    errors = np.sqrt(np.diag(covariance))
    assert result.stop_reason == "noise_level"
    np.testing.assert_allclose(result.fitted.value / errors, best / errors, atol=0.3)
    np.testing.assert_allclose(result.fitted.standard_error, errors, rtol=0.05)
    np.testing.assert_allclose(result.fitted.standard_error, cases.cramer_rao(case), rtol=0.2)
    assert result.correlations.kappa["excess"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=0.02
    )


@pytest.mark.slow
def test_lorenz_from_guesses_of_one():
    case = cases.lorenz()
    assert_near(oga.solve(oga.Problem(**case.statement), tolerance=1e-4), case.truth, 1e-4)


def test_a_frequency_from_a_far_guess_with_a_callable():
    seen = pd.DataFrame({"t": T, "u": np.cos(9 * T)})
    stated = {
        "residual": lambda u, u_tt, square: u_tt + square * u,
        "parameters": {"w": {"guess": 1}, "square": "w^2"},
    }
    problem = oga.Problem(time=[0, 2], initial=1, initial_rate=0, observations=seen, **stated)
    assert_near(oga.solve(problem), {"w": 9}, 1e-4)


def test_layers_whose_guesses_are_equal_and_a_parameter_in_a_condition():
    u = np.where(X < 0.5, 0.5 + X, 1 + (X - 0.5) / 4)  # The flux is 1e9.
    problem = oga.Problem(
        [[0, 1]],
        parameters={name: {"guess": 1e10} for name in ("k1", "k2", "h")},
        diffusion="where(x < 0.5, k1, k2)",
        boundary={
            "x_min": {"type": "robin", "coefficient": "h"},
            "x_max": {"type": "neumann", "value": 1e9},
        },
        observations=pd.DataFrame({"x": X, "u": u}),
    )
    assert_near(oga.solve(problem), {"k1": 1e9, "k2": 4e9, "h": 2e9}, 1e-4)


def test_a_missing_start_and_an_unknown_that_is_not_observed():
    seen = pd.DataFrame(
        {"t": T, "b": 3 * (np.exp(-T) - np.exp(-2 * T)) + 0.01 * NOISE, "sigma": 0.01}
    )
    stated = {
        "unknowns": ["a", "b"],
        "residual": ["a_t + a", "b_t - a + k*b"],
        "parameters": {"k": {"guess": 0.5}},
    }
    result = oga.solve(oga.Problem(time=[0, 2], initial={"b": 0}, observations=seen, **stated))
    assert_near(result, {"k": 2}, 0.1)
    assert result.network([[0]])[0, 0].item() == pytest.approx(3, rel=0.1)


def test_a_missing_boundary_value_with_an_honest_error():
    def truth(x):
        return np.exp(-x[:, 0]) * np.cos(2 * x[:, 1] - x[:, 0])

    x = np.c_[np.repeat([0.1, 0.3, 0.6], 40), np.tile(T, 3)]
    fresh = np.random.default_rng(1).random((2000, 2)) * [1, 2]
    seen = pd.DataFrame(x, columns=["x", "t"]).assign(
        u=truth(x) + 0.01 * np.random.default_rng(0).standard_normal(120)
    )
    known = {"initial": "exp(-x)*cos(x)", "boundary": {"x_max": {"u": "exp(-1)*cos(2*t - 1)"}}}
    result = oga.solve(oga.Problem([[0, 1]], time=[0, 2], observations=seen, **known))
    error = (
        np.sqrt(np.mean((result.network(fresh).numpy() - truth(fresh)) ** 2)) / truth(fresh).std()
    )
    assert error < 0.02 and error / 3 < result.centred_error < 10 * error


def test_a_field():
    result = oga.solve(oga.Problem(**cases.field().statement))
    x = np.random.default_rng(0).random((2000, 2))
    truth = cases.conductivity(x)
    errors = np.sqrt(np.mean((result.network(x).numpy() - truth) ** 2, axis=0))
    assert np.linalg.norm(errors) < 2e-2 * np.sqrt(np.mean(truth**2) * 2)
    assert (errors / truth.std(0) < 2 * result.unknown_errors.centred_error).all()


CLEAN = np.exp(-T)
NOISY = np.exp(-T) + 0.01 * NOISE
DOUBTFUL = {
    "cannot tell a and b apart": lambda: decay(
        NOISY, "u_t + a*b*u", a={"guess": 2}, b={"guess": 3}
    ),
    "do not determine c": lambda: decay(NOISY, "u_t + u + c*(t > 5)", c={"guess": 2}),
    "k has ended on its lower bound, 2": lambda: decay(
        NOISY, sigma=0.3, k={"guess": 3, "bounds": [2, 5]}
    ),
    "times `sigma`": lambda: decay(NOISY, sigma=0.002),
    "neighbouring misfits have a correlation": lambda: decay(1 / (1 + 3 * T) + 0.001 * NOISE),
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_doubt_is_named(cause):
    assert cause in quiet_solve(DOUBTFUL[cause]()).warnings[0]


def test_one_observation_gives_a_value_but_no_noise():
    seen = pd.DataFrame({"t": [1], "u": [np.exp(-2)]})
    stated = {"parameters": {"k": {"guess": 1}}, "initial": 1}
    result = quiet_solve(
        oga.Problem(time=[0, 1], residual="u_t + k*u", observations=seen, **stated)
    )
    assert result.fitted.value["k"] == pytest.approx(2, rel=1e-3)
    assert ["give a `sigma`" in warning for warning in result.warnings] == [True]


def test_it_is_printed_stored_reported_and_plotted(tmp_path, capsys):
    pd.DataFrame({"t": T, "u": NOISY}).to_csv(tmp_path / "seen.csv", index=False)
    path = tmp_path / "decay.toml"
    out = tmp_path / "out"
    path.write_text(
        'time=[0,2]\ninitial=1\nobservations="seen.csv"\n'
        'parameters.k.guess=3\nequation.residual="u_t+k*u"'
    )
    assert (
        main(["solve", "--problem", str(path), "--out", str(out)])
        == main(["report", str(out)])
        == 0
    )
    assert "fitted: k = " in capsys.readouterr().out
    result = oga.solve(oga.load_problem(path))
    (run,) = analysis.expand_parameters(pd.read_parquet(out / "runs")).itertuples()
    assert [run.k, run.k_standard_error] == result.fitted.loc["k"].tolist()
    assert json.loads(run.fitted)["k"]["correlations"] == {"k": 1}
    assert pd.read_csv(next(out.rglob("fitted.csv"))).value.tolist() == pytest.approx([run.k])
    _, seen, misfit = result.plot().axes
    np.testing.assert_allclose(seen.collections[0].get_offsets(), np.c_[T, NOISY])
    np.testing.assert_allclose(
        misfit.collections[0].get_offsets()[:, 1], result.network(T[:, None]).numpy() - NOISY
    )


def test_a_run_goes_on_from_each_snapshot_to_the_same_bits():
    solver = Solver(definition_of(problem := decay(CLEAN)), CPU)
    run = solver.start(settings_for(solver.problem, {}))
    while not run.stop:
        (run := solver.restore(solver.snapshot(run), is_trusted=False)).step()
    assert (
        json.loads(run.outcome().row["fitted"])["k"]["value"]
        == oga.solve(problem).fitted.value["k"]
    )
