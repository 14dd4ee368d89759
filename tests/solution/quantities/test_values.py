"""Quantities against closed forms and published values. Each must lie within its own error."""

import math

import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from benchmarks import drawn_quantities, quantities
from tests.support import quiet_solve


def assert_honest(found, truth, tolerance):
    assert abs(found["value"] - truth) <= found["error"] <= tolerance * abs(truth)


@pytest.mark.parametrize("name", ["NAFEMS T4", "quenched slab", "Kirsch"])
def test_public_problems(name):
    row = quantities.ROWS[name]
    found = oga.solve(row.problem(), tolerance=row.tolerance).quantities
    for quantity, truth in row.truth.items():
        assert_honest(found.loc[quantity], truth, row.tolerance)
    if name == "Kirsch":
        assert found.place["peak"] == pytest.approx((0, 1), abs=1e-2)


@pytest.mark.parametrize("seed", [seed for seed in range(24) if seed % 7 != 2])
def test_drawn_problems_up_to_two_axes(seed):
    drawn = drawn_quantities.draw(seed)
    found = oga.solve(drawn.problem, tolerance=drawn.tolerance).quantities.loc["q"]
    assert abs(found["value"] - drawn.truth) <= 3 * found["error"]


def test_a_quantity_makes_the_run_go_on():
    def solved(wanted):
        boundary = {"default": "dirichlet"}
        exact = "sin(2*x + y)*exp(x*y)"
        problem = oga.Problem([0, 1], dim=2, exact=exact, boundary=boundary, quantities=wanted)
        return oga.solve(problem, tolerance=1e-3)

    entry = {"value": "u_xx", "at": [1, 0]}
    assert solved(None).quantity(**entry)["error"] > 1e-3 * 4 * math.sin(2)
    assert_honest(solved({"q": entry}).quantities.loc["q"], -4 * math.sin(2), 1e-3)


def test_a_slope_in_a_sharp_corner_has_no_limit():
    domain = {"box": [[-1, 1], [-1, 1]], "without": {"notch": {"box": [[0, 1], [-1, 0]]}}}
    wanted = {"steepest": {"max": "abs(grad(u))"}, "total": {"integral": "u"}}
    problem = oga.Problem(domain, source=1, boundary={"default": "dirichlet"}, quantities=wanted)
    result = quiet_solve(problem, tolerance=1e-3)
    (warning,) = result.warnings
    assert warning.startswith("steepest has no limit")
    assert result.stop_reason == "tolerance"
    assert result.quantities.error["steepest"] == math.inf
    assert result.quantities.place["steepest"] == pytest.approx((0, 0), abs=1e-2)
    assert_honest(result.quantities.loc["total"], 0.2140758027, 1e-3)


def test_a_flow_that_cancels_meets_the_tolerance_by_its_terms():
    net = {"integral": "u_n", "over": ["x_min", "x_max", "y_min", "y_max"]}
    problem = oga.Problem(
        [0, 1],
        dim=2,
        exact="exp(x)*sin(y)",
        boundary={"default": "dirichlet"},
        quantities={"q": net},
    )
    value, error = oga.solve(problem).quantities.loc["q"]
    assert abs(value) <= error < 1e-3


def test_quantities_afterwards_at_several_times():
    problem = oga.Problem(
        [[0, 1]], time=[0, 0.3], initial="sin(pi*x)", boundary={"default": "dirichlet"}
    )
    result = oga.solve(problem, tolerance=1e-6)
    times = [0, 0.1, 0.3]
    found = result.quantity(integral="u", time=times)
    assert found.index.tolist() == times
    for time in times:
        assert_honest(found.loc[time], 2 / math.pi * math.exp(-(math.pi**2) * time), 1e-3)
    assert result.quantity(max="u").place == pytest.approx((0.5, 0), abs=1e-2)
    with pytest.raises(oga.InputError, match="outside the span"):
        result.quantity(mean="u", time=[0.1, 1])


def test_an_integrand_that_jumps_and_a_ball_with_a_hole():
    domain = {
        "ball": {"centre": [0, 0, 0], "radius": 1},
        "without": {"core": {"ball": {"centre": [0, 0, 0], "radius": 0.5}}},
    }
    result = oga.solve(oga.Problem(domain, target="x + 2"), tolerance=1e-3)
    volume = 4 / 3 * math.pi * (1 - 0.5**3)
    assert_honest(result.quantity(integral="u"), 2 * volume, 1e-3)
    assert_honest(result.quantity(integral="1", over="core"), math.pi, 1e-6)
    assert result.quantity(integral="x > 0")["value"] == pytest.approx(volume / 2, rel=1e-3)


def test_ridges_have_quantities_too():
    statement = {"dim": 2, "reaction": "u", "exact": "cos(pi*x)*cos(pi*y) + 1"}
    wanted = {"mean": {"mean": "u^2"}, "bend": {"value": "u_xxxx", "at": 0.3}}
    problem = oga.Problem([0, 1], **statement, boundary={"default": "neumann"}, quantities=wanted)
    result = quiet_solve(problem, 64, activation="relu3")
    assert_honest(result.quantities.loc["mean"], 1.25, 1e-2)
    assert result.quantities.loc["bend"].isna().all()
    assert any(each.startswith("bend has no value") for each in result.warnings)


def test_a_fit_to_samples_has_values_but_no_errors():
    x = np.linspace(0, 1, 200)
    result = quiet_solve(oga.Problem.from_samples(pd.DataFrame({"x": x}), x**2), 16)
    value, error = result.quantity(mean="u")
    assert value == pytest.approx(1 / 3, abs=1e-3)
    assert math.isnan(error)


def test_a_mean_in_six_dimensions():
    problem = oga.Problem(
        [0, 1],
        dim=6,
        reaction="u",
        exact="exp(sum(xi)/6)",
        boundary={"default": "neumann"},
        quantities={"mean": {"mean": "u"}},
    )
    found = oga.solve(problem, tolerance=1e-3).quantities.loc["mean"]
    assert_honest(found, (6 * math.expm1(1 / 6)) ** 6, 1e-3)
