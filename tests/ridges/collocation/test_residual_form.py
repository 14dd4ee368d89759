"""Errors are taken against closed forms on random points, and the solver is not
told the solution.
"""

import math
from itertools import pairwise
from math import pi

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import oga_ray as oga
from oga_ray.api.discretisations import cost_of
from oga_ray.api.problem import definition_of
from oga_ray.cli import main
from oga_ray.ridges.collocation.polish import Misfit
from oga_ray.ridges.greedy.polish import Polish
from oga_ray.service.sweep.grid import plan
from oga_ray.settings import Settings
from tests.support import ROOT, dirichlet, finished_run, flags, quiet_solve, true_error

RESIDUAL = {"form": "residual", "dictionary": "adaptive", "activation": "tanh"}
COSINES = "sum(cos(pi*xi))"
POISSON_5D = oga.Problem(
    [0, 1], dim=5, source=f"pi^2*{COSINES}", boundary={"default": dirichlet(COSINES)}
)
SAMPLES = torch.rand(600, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def on_a_line(left, right, length=1, **terms):
    return oga.Problem([[0, length]], boundary={"x_min": left, "x_max": right}, **terms)


def test_a_guess_leads_to_the_solution_near_it():
    problem = on_a_line(dirichlet(0), dirichlet(0), reaction="-exp(u)", guess="4*sin(pi*x)")
    theta = 10.938702772122106  # The larger root of θ = √2 cosh(θ/4).
    upper_branch = oga.solve(problem, 64, **RESIDUAL)
    assert (
        true_error(
            upper_branch,
            problem,
            lambda x: -2 * (((x - 0.5) * theta / 2).cosh() / np.cosh(theta / 4)).log(),
        )
        < 1e-7
    )


@pytest.mark.parametrize("seed", range(2))
def test_the_preset_meets_a_tolerance_in_five_dimensions(seed):
    result = oga.solve(
        POISSON_5D, 256, preset="accurate", activation="tanh", tolerance=1e-9, seed=seed
    )
    assert result.stop_reason == "tolerance"
    assert true_error(result, POISSON_5D, lambda *x: sum((pi * xi).cos() for xi in x)) < 1e-9


def test_a_polish_finds_a_direction_that_no_draw_holds():
    problem = oga.Problem([0, 1], dim=6, target="tanh(x1 - 2*x2 + 0.3*x3 + x4 - 0.7*x5 + 1.1*x6)")
    plain, polished = (
        quiet_solve(problem, 4, **RESIDUAL, polish=polish).estimated_error for polish in (0, 100)
    )
    assert polished < 1e-9 < 1e-3 < plain


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"form": "residual", "selection": "largest"},
        {"form": "residual", "method": "random-features", "activation": "tanh"},
        {"form": "residual", "method": "fixed-size", "cycles": 1},
        {"form": "residual", "dictionary": "grid", "dict_size": 1024, "quadrature": "sobol:2048"},
        {"dictionary": "adaptive"},
        {"dictionary": "adaptive", "activation": "sin"},
        {"dictionary": "adaptive", "activation": "tanh"},
        {"activation": "sin", "scale": 2},
    ],
    ids=str,
)
def test_the_parts_combine(settings):
    problem = oga.Problem([0, 1], dim=2, boundary={"default": dirichlet("exp(x)*sin(y)")})
    small, result = (quiet_solve(problem, neurons, **settings) for neurons in (8, 96))
    before, error = (
        true_error(each, problem, lambda x, y: x.exp() * y.sin()) for each in (small, result)
    )
    assert error < before / 4
    assert error / 4 < result.estimated_error < max(4 * error, 1e-7)


def test_exact_samples_raise_no_warning():
    result = oga.solve(
        oga.Problem.from_samples(SAMPLES, SAMPLES.prod(1).exp()), 32, preset="accurate"
    )
    fresh = SAMPLES.flip(0).roll(1, 1) * 0.9 + 0.05
    assert (result.network(fresh) - fresh.prod(1).exp()).square().mean().sqrt() < 1e-4


@pytest.mark.parametrize(("target", "place"), [("x > 0.4", 0.4), ("x^0.2", 0.0)])
def test_the_error_of_a_steep_network_is_not_missed_between_the_points(target, place):
    problem = oga.Problem([[0, 1]], target=target)
    result = quiet_solve(problem, 24, **RESIDUAL, polish=20)

    def squared_error(t):
        x = torch.tensor([[t]], dtype=torch.float64)
        return float(result.network(x) - definition_of(problem).exact(x)) ** 2

    edges = np.unique(
        np.r_[
            np.linspace(0, 1, 11), place + np.outer([-1, 1], 10.0 ** np.arange(-11, -1)).ravel()
        ].clip(0)
    )
    pieces = (
        quad(squared_error, *ends, epsrel=1e-3, full_output=True)[0] for ends in pairwise(edges)
    )
    reported = result.history.set_index("n").l2_error[len(result.network.weights)]
    assert reported == pytest.approx(sum(pieces) ** 0.5, rel=0.2)


@pytest.mark.parametrize(
    ("terms", "settings", "cause"),
    [
        ({"diffusion": "where(x < 0.3, 1, 5)"}, {}, "jumps at .*0.3"),
        ({"diffusion": lambda x: np.exp(x.detach().numpy()[:, 0])}, {}, "the diffusion's gradient"),
        ({}, {"activation": "relu2"}, "second derivatives, which relu2 lacks"),
        ({}, {"method": "pure"}, "needs the weak form"),
        ({}, {"quadrature": "gauss:9x3"}, "sobol:POINTS or auto"),
        ({}, {"quadrature": "sobol:999999999999"}, "GB of memory"),
    ],
)
def test_what_the_residual_form_cannot_do_is_refused(terms, settings, cause):
    with pytest.raises(oga.InputError, match=cause):
        oga.solve(on_a_line(dirichlet(0), dirichlet(1), **terms), 8, form="residual", **settings)


def test_memory_grows_as_points_times_neurons():
    small, large = (
        cost_of(definition_of(POISSON_5D), Settings(n, **RESIDUAL)).memory() for n in (2048, 4096)
    )
    assert 8 * 16 * 2048**2 < small < large <= 4 * small


def planned(problem, **axes):
    return [
        task.settings for task in plan([oga.Sweep(problem, 64, preset="accurate", **axes)]).tasks
    ]


def test_a_preset_is_the_settings_that_it_stands_for():
    (task,) = plan([oga.Sweep(POISSON_5D, 64, preset="accurate")]).tasks
    assert [
        other.run_id for other in plan([oga.Sweep(POISSON_5D, **vars(task.settings))]).tasks
    ] == [task.run_id]
    assert "preset" not in task.columns()


def test_the_users_settings_win_over_the_preset_even_if_they_are_defaults():
    (settings,) = planned(POISSON_5D, activation="relu3", polish=0)
    assert (settings.form, settings.activation, settings.polish) == ("residual", "relu3", 0)
    assert [settings.form for settings in planned(POISSON_5D, activation="relu1")] == ["weak"]


@pytest.mark.parametrize("name", ["two_materials", "logistic_patch"])
def test_the_preset_takes_the_weak_form_where_that_is_the_right_tool(name):
    assert planned(ROOT / f"examples/{name}.toml")[0].form == "weak"


ONLY_AUTO = (
    "bracket",
    "convection",
    "cylinder",
    "drum",
    "kirsch",
    "pressure_vessel",
    "wall_bridge",
    "membrane",
    "cavity",
    "plate_with_hole",
    "reacting_species",
    "epidemic",
    "logged_rod",
)
FOR_RIDGES = [
    pytest.param(str(path), marks=pytest.mark.exhaustive)
    for path in sorted(ROOT.glob("examples/*.toml"))
    if path.stem not in ONLY_AUTO
]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gabor", "neumann-gaussian", "poisson-boltzmann", *FOR_RIDGES])
def test_the_preset_is_never_twice_as_wrong_as_the_defaults(name):
    plain, best = (
        quiet_solve(oga.load_problem(name), 24, preset=preset) for preset in (None, "accurate")
    )
    assert best.estimated_error < 2 * plain.estimated_error


def test_the_preset_from_the_command_line_to_the_report(tmp_path):
    words = "solve --problem neumann-gaussian --neurons 16 --preset accurate"
    assert main(flags(words, "--out", str(tmp_path), "--plot", str(tmp_path / "u.png"))) == 0
    assert main(["report", str(tmp_path)]) == 0
    assert "residual" in (tmp_path / "report/index.html").read_text()


@pytest.mark.slow
def test_the_tikhonov_term_leaves_a_quadratic_in_ten_dimensions_its_digits():
    """Sines hold it only with large coefficients that cancel."""
    pairs = "x1*x2 + x3*x4 + x5*x6 + x7*x8 + x9*x10"
    problem = oga.Problem([0, 1], dim=10, boundary={"default": dirichlet(pairs)})
    result = oga.solve(problem, 128, preset="accurate")
    assert (
        true_error(result, problem, lambda *x: sum(a * b for a, b in zip(x[::2], x[1::2]))) < 3e-7
    )


def test_only_a_narrow_peak_on_the_boundary_lowers_the_presets_degree():
    shape = {"box": [[-1, 1], [-1, 1]], "without": {"notch": {"box": [[0, 1], [-1, 0]]}}}
    values = "hypot(x, y)^(2/3)*sin(2/3*(atan2(-y, -x) + pi))", "exp(-1000*((x + 1)^2 + y^2))"
    problems = [oga.Problem(shape, boundary={"default": dirichlet(value)}) for value in values]
    tasks = [plan([oga.Sweep(problem, 256, preset="accurate")]).tasks[0] for problem in problems]
    assert [task.settings.activation for task in tasks] == ["relu3", "relu2"]


RUNGE = "1/(1 + 4*sum((xi - 0.4)^2))"


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_step_of_the_polish_is_the_same_in_single_precision_at_any_size(size, monkeypatch):
    problem = oga.Problem([0, 1], dim=2, exact=f"{size}*{RUNGE}", boundary={"default": "dirichlet"})
    run = finished_run(problem, 24, selection="gain", **RESIDUAL)
    monkeypatch.setattr("oga_ray.ridges.collocation.polish.SINGLE_WEIGHTS", 0)

    def stepped(update):
        polish = Polish(update, Misfit(update, run.monitor.form, [], 0.0, False), 1)
        polish.iterate()
        return polish.current

    # The first step also sets the Tikhonov term, and moves neurons onto the axes.
    start = stepped(run.method.update)
    single = stepped(start).misfit
    monkeypatch.setattr("oga_ray.ridges.collocation.polish.SINGLE_SUMS", math.inf)
    assert 0 < abs(stepped(start).misfit - single) < 1e-3 * (start.misfit - single)


def test_estimates_are_skipped_only_far_from_the_tolerance(monkeypatch):
    problem = oga.Problem([0, 1], dim=2, exact=RUNGE, boundary={"default": "dirichlet"})
    sparing = quiet_solve(problem, 512, preset="accurate", polish=0, tolerance=1e-4)
    monkeypatch.setattr("oga_ray.solution.runs.monitor.FAR", math.inf)
    thorough = quiet_solve(problem, 512, preset="accurate", polish=0, tolerance=1e-4)
    assert sparing.stop_reason == "tolerance"
    assert sparing.history.n.equals(thorough.history.n)
    assert sparing.history.estimated_error.count() < 0.7 * thorough.history.estimated_error.count()
