"""Kinds of transients against closed forms and SciPy, and those that cannot be
solved to their end.
"""

import re
from functools import cache

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import oga_ray as oga
from benchmarks.auto_cases import INSULATED, SQUARE, ZERO, Case
from benchmarks.unseen_transients import UNSEEN_TRANSIENTS
from tests.adaptive.transient.support import solved
from tests.support import dirichlet, quiet_solve

LINE = [[0, 1]]
HALF_WAVES = np.pi * (np.arange(400) + 0.5)


@cache
def angle_of_pendulum():
    def rates(_, y):
        return [y[1], -9.81 * np.sin(y[0])]

    return solve_ivp(
        rates, (0, 3), [np.pi / 2, 0], "DOP853", rtol=1e-12, atol=1e-13, dense_output=True
    ).sol


def pendulum(x, t):
    angle, rate = angle_of_pendulum()(t)
    sine = np.sin(angle)
    cosine = np.cos(angle)
    return np.array([[sine, -cosine, rate * cosine, rate * sine, (rate**2 + 9.81 * cosine) / 2]])


def consolidation(x, t):
    """Terzaghi's series for the pressure, and the settlement that goes with it."""
    amplitudes = 2 / HALF_WAVES * np.exp(-(HALF_WAVES**2) * t)
    return np.c_[
        1 - x[:, 0] - np.cos(x * HALF_WAVES) @ (amplitudes / HALF_WAVES),
        np.sin(x * HALF_WAVES) @ amplitudes,
    ]


KINDS = {
    "a mixed derivative": Case(
        {
            "domain": LINE,
            "time": [0, 1],
            "unknowns": ["w", "p"],
            "residual": ["w_xx - p_x", "w_xt - p_xx"],
        }
        | {"initial": {"w": 0}}
        | {
            "boundary": {
                "x_min": {"p": 0, "residual": "w_x + 1"},
                "x_max": {"w": 0, "residual": "p_x"},
            }
        },
        consolidation,
    ),
    "a wall with a heat capacity of its own": Case(
        {"domain": LINE, "time": [0, 1], "initial": "sin(x)", "residual": "u_t - u_xx"}
        | {"boundary": {"x_min": dirichlet(0), "x_max": {"residual": "u_t + tan(1)*u_x"}}},
        lambda x, t: np.sin(x[:, 0]) * np.exp(-t),
    ),
}


@pytest.mark.parametrize("case", KINDS.values(), ids=KINDS)
def test_a_kind_meets_its_tolerance(case):
    solved(case, 3e-3)


def test_a_jump_is_carried_along_without_smearing():
    ends = {"x_min": {"u": 1}, "x_max": "free"}
    problem = oga.Problem(
        LINE, time=[0, 0.5], residual="u_t + u_x", initial="where(x < 0.3, 1, 0)", boundary=ends
    )
    result = oga.solve(problem, tolerance=1e-2)
    # The network's jump is so narrow that only a fine line across it sees the error.
    x = np.linspace(0, 1, 400_000)
    found = result.network(np.c_[x, np.full(len(x), 0.25)]).numpy()
    error = np.sqrt(np.mean(np.square(found - (x < 0.55)))) / np.std(x < 0.55)
    assert error <= 2 * result.centred_error <= 2e-2


@pytest.mark.parametrize("tolerance", [1e-8, 1e-10])
def test_the_heat_kernel_is_found_to_many_digits(tolerance):
    statement = {
        "domain": LINE,
        "time": [0, 1],
        "exact": "exp(-(x - 0.3)^2/(4*(1 + t)))/sqrt(1 + t)",
    }
    kernel = Case(
        statement | {"boundary": {"default": "dirichlet"}},
        lambda x, t: np.exp(-((x[:, 0] - 0.3) ** 2) / (4 * (1 + t))) / np.sqrt(1 + t),
    )
    solved(kernel, tolerance, reference=1e-14)


@pytest.mark.parametrize("name", ["vibrating-plate", "coherent-state", "van-der-pol"])
def test_a_transient_from_a_textbook_meets_its_tolerance(name):
    solved(UNSEEN_TRANSIENTS[name], reference=1e-7)


def test_a_pendulum_on_a_rod_is_solved_with_its_constraint_of_index_three():
    residuals = ["X_t - U", "Y_t - V", "U_t + 2*lam*X", "V_t + 2*lam*Y + 9.81", "X^2 + Y^2 - 1"]
    statement = {"time": [0, 3], "unknowns": ["X", "Y", "U", "V", "lam"], "residual": residuals}
    solved(Case(statement | {"initial": {"X": 1, "Y": 0, "U": 0, "V": 0}}, pendulum), 1e-6)


def test_a_flux_that_is_infinite_at_the_start_brings_in_its_heat():
    heater = {"type": "neumann", "value": "t^-0.25"}
    problem = oga.Problem(LINE, time=[0, 1], initial=0, boundary=INSULATED | {"x_min": heater})
    network = oga.solve(problem, tolerance=1e-3).network
    assert network(np.c_[(np.arange(500) + 0.5) / 500, np.ones(500)]).mean() == pytest.approx(
        4 / 3, rel=1e-3
    )


def test_a_condition_may_change_its_kind_in_time():
    """One end is held until t = 1, and then insulated. From then on the heat stays."""
    end = [dirichlet(1) | {"where": "t < 1"}, {"type": "neumann", "value": 0}]
    problem = oga.Problem(LINE, time=[0, 4], initial=0, boundary=INSULATED | {"x_min": end})
    heat = 1 - (2 / HALF_WAVES**2) @ np.exp(-(HALF_WAVES**2))
    assert oga.solve(problem, tolerance=1e-3).network([[0.5, 4]]).item() == pytest.approx(
        heat, abs=1e-3
    )


@pytest.mark.slow
def test_a_porous_medium_follows_barenblatts_mound():
    statement = {
        "domain": [[0, 3]],
        "time": [1, 2],
        "initial": "max(1/3 - x^2/12, 0)",
        "diffusion": "2*u",
    }
    mound = Case(
        statement | {"boundary": INSULATED},
        lambda x, t: (t ** (-1 / 3) / 3 - x[:, 0] ** 2 / 12 / t).clip(0),
    )
    solved(mound, 2e-2)


MEMBRANE = {
    "domain": SQUARE,
    "time": [0, 50 * np.sqrt(2)],
    "residual": "u_tt - laplace(u)",
    "boundary": ZERO,
}


@pytest.mark.slow
def test_a_membrane_keeps_its_energy_over_fifty_periods_and_its_phase_at_each_tolerance():
    problem = oga.Problem(**MEMBRANE, initial="sin(pi*x)*sin(pi*y)", initial_rate=0)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    grid = np.stack(np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2), axis=-1).reshape(-1, 2)
    weights = np.outer(weights, weights).ravel() / 4
    variation = 8**-0.5  # The root mean square of the solution over the square and the span.
    for tolerance in (1e-2, 1e-3, 1e-4):
        network = oga.solve(problem, tolerance=tolerance).network
        times = np.linspace(0, MEMBRANE["time"][1], 21)[1:] - 0.3
        x = torch.tensor(
            np.c_[np.tile(grid, (len(times), 1)), times.repeat(len(grid))], requires_grad=True
        )
        values = network(x)
        (gradient,) = torch.autograd.grad(values.sum(), x)
        energies = gradient.square().sum(1).view(len(times), -1).numpy() @ weights
        assert np.abs(energies / (np.pi**2 / 2) - 1).max() <= tolerance
        exact = (torch.pi * x[:, :2]).sin().prod(1) * (2**0.5 * torch.pi * x[:, 2]).cos()
        assert (values - exact).detach().std() <= tolerance * variation


ENDINGS = {
    "a blow-up of a logarithm": ({"residual": "u_t - exp(u)", "initial": 0}, "blows up", 1.0),
    "a root that ends": (
        {
            "unknowns": ["a", "b"],
            "residual": ["a_t + 1", "b^2 - a"],
            "initial": {"a": 1},
            "guess": {"b": 1},
        },
        "the solution may end there|no step has a solution",
        1.0,
    ),
    "a thermostat without hysteresis": (
        {"residual": "u_t - where(u < 1.5, 1, -1)", "initial": 0},
        "a jump",
        1.5,
    ),
    "a wave that breaks": (
        {
            "domain": LINE,
            "residual": "u_t + u*u_x",
            "initial": "sin(2*pi*x) + 0.5",
            "boundary": {"x_min": "periodic"},
        },
        r"a shock forms at \(0\.5[78]",
        1 / (2 * np.pi),
    ),
}


@pytest.mark.parametrize(("statement", "cause", "time"), ENDINGS.values(), ids=ENDINGS)
def test_a_solution_that_ends_is_kept_up_to_there_with_the_cause(statement, cause, time):
    result = quiet_solve(oga.Problem(time=[0, 2], **statement), tolerance=1e-3)
    (warning,) = result.warnings
    assert re.search(cause, warning)
    assert float(re.search(r"ends at t = ([\d.]+)", warning)[1]) == pytest.approx(time, rel=0.03)
    points = np.c_[[0.2, 0.2], [0.9 * time, 1.1 * time]][:, -len(result.network.inputs) :]
    before, after = result.network(points)
    assert before.isfinite().all() and after.isnan().all()


def test_the_start_and_the_rates_are_those_of_the_solution_in_either_direction():
    for start, (first, last) in (("initial", (1, 3)), ("final", (3, 1))):
        network = oga.solve(
            oga.Problem(time=[1, 3], residual="u_t - cos(t)*u", **{start: 2}), tolerance=1e-7
        ).network
        t = torch.linspace(first, last, 50, dtype=torch.float64)[:, None].requires_grad_()
        values = network(t)
        assert values[0].item() == pytest.approx(2, abs=1e-12)
        (rates,) = torch.autograd.grad(values.sum(), t)
        np.testing.assert_allclose(rates[:, 0], (t[:, 0].cos() * values).detach(), atol=1e-5)
