"""Inverse problems in which definitions are measured, or several experiments share constants."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import oga_ray as oga
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from tests.support import CPU


def noisy(values, sigma):
    return values + sigma * np.random.default_rng(0).standard_normal(len(values))


def assert_as_scipy(result, model, seen, column, guess):
    """Compare with a fit of the closed form, and return that fit with its covariance."""
    found, covariance = curve_fit(
        lambda _, *values: model(seen, *values), None, seen[column], guess, xtol=1e-14, ftol=1e-14
    )
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(result.fitted.value - found) < 0.1 * errors).all()
    assert result.fitted.standard_error.to_numpy() == pytest.approx(errors, rel=0.3)
    return found, covariance


def decay(seen, factor, energy):
    return np.exp(-factor * np.exp(-energy / (8.314 * seen["T"])) * seen.t)


def arrhenius(guesses=(1e6, 5e4), temperature=320, **more):
    seen = pd.DataFrame(
        [(t, kelvin) for kelvin in (300, 320, 340) for t in np.linspace(20, 600, 30)],
        columns=["t", "T"],
    )
    seen["c"] = noisy(decay(seen, 2e7, 6e4), 0.005)
    statement = {
        "time": [0, 600],
        "unknowns": ["c"],
        "parameters": {"A": {"guess": guesses[0]}, "E": {"guess": guesses[1]}, "T": temperature},
        "residual": "c_t + A*exp(-E/(8.314*T))*c",
        "initial": 1,
        "observations": seen,
    }
    return oga.Problem(**statement | more), seen


@pytest.mark.parametrize("guesses", [(1e6, 5e4), (1e7, 6.5e4), (1e10, 8e4), (1e3, 4e4)])
def test_arrhenius_from_three_temperatures(guesses):
    problem, seen = arrhenius(guesses)
    result = oga.solve(problem)
    assert_as_scipy(result, decay, seen, "c", [2e7, 6e4])


def test_the_network_is_that_of_the_stated_value_though_it_was_not_observed():
    problem, seen = arrhenius(temperature=310, quantities={"left": {"value": "c", "time": 400}})
    result = oga.solve(problem)
    found, covariance = assert_as_scipy(result, decay, seen, "c", [2e7, 6e4])
    at = pd.Series({"T": 310, "t": 400})
    assert float(result.network([[400]])) == pytest.approx(decay(at, *found), abs=2e-4)

    slopes = np.array([decay(at, *(found + step)) for step in np.diag(1e-6 * found)])
    slopes = (slopes - decay(at, *found)) / (1e-6 * found)
    interval = 1.96 * np.sqrt(slopes @ covariance @ slopes)
    assert result.quantities.error["left"] == pytest.approx(interval, rel=0.3)


def test_a_fit_to_experiments_goes_on_from_a_snapshot():
    problem, _ = arrhenius(quantities={"left": {"value": "c", "time": 400}})
    definition = definition_of(problem)
    solver = Solver(definition, CPU)
    run = solver.start(settings_for(definition, {}))
    while not run.stop:
        run.step()
        snapshot = solver.snapshot(run)
        solver = Solver(definition, CPU)
        run = solver.restore(snapshot, is_trusted=False)
    assert run.findings[0].measurement.value == oga.solve(problem).quantities.value["left"]


def fin(seen, m, base):
    return base * np.cosh(m * (seen.L - seen.x)) / np.cosh(m * seen.L)


def test_steady_experiments_on_domains_of_their_own():
    seen = pd.DataFrame(
        [(share * length, length) for length in (0.5, 1, 2) for share in np.linspace(0.1, 1, 8)],
        columns=["x", "L"],
    )
    seen["u"] = noisy(fin(seen, 1.7, 60), 0.2)
    problem = oga.Problem(
        [[0, "L"]],
        parameters={"L": 1, "m": {"guess": 0.5}, "base": {"guess": 0}},
        residual="u_xx - m^2*u",
        boundary={"x_min": {"u": "base"}, "x_max": "neumann"},
        observations=seen,
    )
    result = oga.solve(problem)
    found, _ = assert_as_scipy(result, fin, seen, "u", [1.7, 60])
    assert float(result.network([[1]])) == pytest.approx(found[1] / np.cosh(found[0]), rel=1e-3)
    assert "observations of u" in [axes.get_title() for axes in result.plot().axes]


def test_a_sum_of_species_is_measured():
    def absorbance(seen, k):
        return 2 * np.exp(-k * seen.t) + 0.5 * (1 - np.exp(-k * seen.t))

    seen = pd.DataFrame({"t": np.linspace(0.1, 4, 30)})
    seen["signal"] = noisy(absorbance(seen, 0.8), 0.01)
    problem = oga.Problem(
        time=[0, 4],
        unknowns=["a", "b"],
        parameters={"k": {"guess": 3}},
        definitions={"signal": "2*a + b/2"},
        residual=["a_t + k*a", "b_t - k*a"],
        initial={"a": 1, "b": 0},
        observations=seen,
    )
    assert_as_scipy(oga.solve(problem), absorbance, seen, "signal", [0.8])


def test_a_flux_through_the_wall_is_measured_over_time():
    def flux(seen, k):
        return k * np.pi * np.exp(-k * np.pi**2 * seen.t)

    seen = pd.DataFrame({"x": [0, 1] * 15, "t": np.linspace(0.02, 1, 30)})
    seen["q"] = noisy(flux(seen, 0.3), 0.005)
    problem = oga.Problem(
        [[0, 1]],
        time=[0, 1],
        parameters={"k": {"guess": 0.2}},
        definitions={"q": "-k*u_n"},
        diffusion="k",
        initial="sin(pi*x)",
        boundary={"default": "dirichlet"},
        observations=seen,
    )
    result = oga.solve(problem)
    assert_as_scipy(result, flux, seen, "q", [0.3])
    assert "observations of q" in [axes.get_title() for axes in result.plot().axes]


def wall(seen, **more):
    return oga.Problem(
        [[0, 0.2]],
        parameters={"k": {"guess": 1}},
        definitions={"q": "-k*grad(u)", "out": "-k*u_n"},
        diffusion="k*(1 + x)",
        boundary={"x_min": {"u": 20}, "x_max": {"u": 0}},
        observations=seen,
        **more,
    )


def test_a_steady_flux_gives_a_conductivity_and_a_quantity_its_noise():
    def flux(seen, k):
        return k * 20 / np.log(1.2) / (1 + seen.x)

    seen = pd.DataFrame({"x": np.linspace(0, 0.2, 25)})
    seen["q_x"] = noisy(flux(seen, 0.04), 0.05)
    result = oga.solve(wall(seen, quantities={"loss": {"integral": "out", "over": "x_max"}}))
    (k,), covariance = assert_as_scipy(result, flux, seen, "q_x", [0.04])
    per_k = 20 / np.log(1.2) / 1.2
    value, error = result.quantities.loc["loss"]
    assert value == pytest.approx(k * per_k, abs=0.1 * error)
    assert error == pytest.approx(2.06 * np.sqrt(covariance[0, 0]) * per_k, rel=0.2)


def test_a_flux_off_the_boundary_is_refused():
    with pytest.raises(oga.InputError, match="out takes the normal, but row 1 does not lie on"):
        wall(pd.DataFrame({"x": [0, 0.1], "out": [1, 2]}))


def test_the_experiments_enter_the_id():
    problem, seen = arrhenius()
    other, _ = arrhenius(observations=seen.replace({"T": {340: 341}}))
    assert definition_of(problem).id != definition_of(other).id


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda seen: {"observations": seen.assign(T=np.nan)}, "is empty"),
        (lambda seen: {"initial": None}, "can share only constants"),
        (
            lambda seen: {"observations": pd.concat([seen] * 3).assign(T=np.arange(270) + 300)},
            "make 270 experiments",
        ),
        (lambda seen: {"time": [0, "2*T - 40"]}, r"row 28: \(580\) lies outside"),
    ],
)
def test_bad_experiments_are_refused(change, words):
    with pytest.raises(oga.InputError, match=words):
        arrhenius(**change(arrhenius()[1]))


def test_a_column_that_can_only_be_time_is_no_experiment():
    seen = pd.DataFrame({"T": [1, 2, 3], "u": np.exp([-1, -2, -3])})
    parameters = {"T": 3, "k": {"guess": 2}}
    problem = oga.Problem(
        time=[0, "T"], parameters=parameters, residual="u_t + k*u", initial=1, observations=seen
    )
    assert oga.solve(problem).fitted.value["k"] == pytest.approx(1, rel=1e-4)
