from dataclasses import replace

import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray.ridges.estimates.estimate import Estimate
from oga_ray.solution.assessment.checkpoint import Checkpoint
from oga_ray.theory import optimal_order
from tests.support import finished_run, quiet_solve

DIRICHLET = oga.Problem([0, 1], dim=2, exact="exp(x) * sin(2*y)", boundary={"default": "dirichlet"})


def fitted_order(history, column):
    tail = history[history.n >= history.n.max() / 4]
    return -np.polyfit(np.log(tail.n), np.log(tail[column]), 1)[0]


@pytest.mark.parametrize(
    ("name", "dim", "degree", "settings"),
    [
        ("sines", 1, 1, {}),
        ("sines", 2, 0, {}),
        ("sines", 2, 1, {"dictionary": "sphere"}),
        ("sines", 2, 3, {"dictionary": "joint-sphere"}),
        ("sines", 2, 2, {"gamma": 0.5}),
        ("sines", 3, 1, {}),
        ("gaussian", 5, 1, {}),
    ],
)
def test_fits_have_the_optimal_order(name, dim, degree, settings):
    history = quiet_solve(
        oga.load_problem(name, dim), 128, activation=f"relu{degree}", **settings
    ).history
    assert 0.85 < fitted_order(history, "l2_error") / optimal_order(degree, 0, dim) < 1.5


@pytest.mark.parametrize(
    "problem",
    [
        oga.load_problem("neumann-oscillatory", 2),
        oga.load_problem("neumann-gaussian", 3),
        oga.load_problem("poisson-boltzmann", 1),
        oga.load_problem("convection", 2),
        DIRICHLET,
    ],
    ids=repr,
)
@pytest.mark.slow
def test_equations_have_the_optimal_order(problem):
    history = oga.solve(problem, 192).history
    assert 0.85 < fitted_order(history, "h1_error") / optimal_order(3, 1, problem.dim) < 1.6
    assert fitted_order(history, "l2_error") > 0.85 * optimal_order(3, 0, problem.dim)


@pytest.mark.parametrize(
    ("name", "dim", "neurons", "settings", "published"),
    [
        ("neumann-cosines", 3, 128, {}, 9.75e-4),
        ("poisson-boltzmann", 1, 256, {"dict_size": 512}, 6.37e-8),
        ("sines", 2, 256, {}, 3.25e-6),
        ("sines", 2, 32, {"newton_steps": 3}, 6.95e-4),
        (
            "cosines",
            2,
            64,
            {"activation": "relu1", "method": "fixed-size", "dict_size": 2048},
            2.97e-2,
        ),
        ("cosines", 2, 256, {"activation": "relu1", "method": "random-features"}, 1.07e-1),
    ],
)
@pytest.mark.slow
def test_rows_of_the_papers_tables(name, dim, neurons, settings, published):
    results = [
        quiet_solve(oga.load_problem(name, dim), neurons, seed=seed, **settings)
        for seed in range(3)
    ]
    assert (
        1 / 1.35
        < np.mean([result.history.l2_error.iloc[-1] for result in results]) / published
        < 1.35
    )


def test_a_small_random_dictionary_beats_a_grid_which_runs_out():
    gabor = oga.load_problem("gabor")
    random = quiet_solve(gabor, 512, activation="relu1", dict_size=48)
    grid = quiet_solve(gabor, 512, activation="relu1", dict_size=1024, dictionary="grid")
    assert (random.stop_reason, grid.stop_reason) == ("neurons", "dictionary_exhausted")
    assert random.history.l2_error.iloc[-1] < grid.history.l2_error.iloc[-1] / 10


@pytest.mark.parametrize(("name", "reached"), [("sines", 1e-9), ("poisson-boltzmann", 7e-8)])
@pytest.mark.slow
def test_too_many_neurons_end_at_the_precision_limit_with_the_best_network(name, reached):
    run = finished_run(oga.load_problem(name, 1), 2048, quadrature="gauss:16384x3")
    errors = [checkpoint.row["l2_error"] for checkpoint in run.monitor.checkpoints]
    assert run.stop == "precision_limit"
    assert run.best.row["l2_error"] < min(reached, 1.1 * min(errors))


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
@pytest.mark.parametrize("dictionary", ["normal", "uniform"])
@pytest.mark.slow
def test_smooth_activations_survive_a_nearly_dependent_basis(activation, dictionary):
    run = finished_run(
        oga.load_problem("sines", 2), 400, activation=activation, dictionary=dictionary
    )
    assert run.stop == "precision_limit"
    assert run.best.row["l2_error"] < 1e-3
    assert run.best.network.coefficients.isfinite().all()


def test_reported_errors_are_those_of_the_returned_network_in_the_users_units():
    problem = oga.Problem([[1, 4], [-1, 1]], target="sin(x) * y^2")
    result = oga.solve(problem, 24)
    cells = (torch.arange(600, dtype=torch.float64) + 0.5) / 600
    x = torch.cartesian_prod(1 + 3 * cells, 2 * cells - 1).requires_grad_()
    error = result.network(x) - x[:, 0].sin() * x[:, 1] ** 2
    gradient = torch.autograd.grad(error.sum(), x)[0]
    last = result.history.iloc[-1]
    assert last.l2_error == pytest.approx((6 * error.square().mean()).sqrt().item(), rel=1e-3)
    assert last.h1_error == pytest.approx(
        (6 * gradient.square().sum(1).mean()).sqrt().item(), rel=1e-3
    )
    assert last.h1_axis_sum == pytest.approx(
        (6 * gradient.square().mean(0)).sqrt().sum().item(), rel=1e-3
    )


def test_checkpoints_are_the_powers_of_two_three_between_and_the_last():
    sizes = oga.solve(oga.load_problem("sines", 2), 70).history.n.tolist()
    assert sizes == [1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 13, 16, 19, 23, 27, 32, 38, 45, 54, 64, 70]


@pytest.mark.parametrize("target", [0, "1 + x - y"])
def test_a_run_ends_without_nan_once_the_span_holds_the_target(target):
    result = oga.solve(oga.Problem([0, 1], dim=2, target=target), 200, activation="relu1")
    assert result.stop_reason == "precision_limit"
    assert result.history.l2_error.iloc[-1] < 1e-12
    assert result.network([[0.5, 0.5]]).item() == pytest.approx(1 if target else 0)


def test_a_costly_refinement_is_made_only_if_it_can_help():
    def refined(change, error):
        row = {"quadrature_gap": 0.5, "indicator": change, "estimated_error": error}
        estimate = Estimate(error, norm=1.0, variation=1.0, mean=0.0, worst=(0.5, 0.5), outside=0.0)
        return quadrature.refined(Checkpoint(network, row, True, estimate=estimate), [])

    run = finished_run(oga.load_problem("neumann-cosines", 2), 4)
    quadrature = replace(run.quadrature, planned=256)
    network = run.best.network
    assert refined(change=1e-4, error=0.2) is None  # A stalled run.
    quadrature = refined(change=0.3, error=0.2)
    assert quadrature.rule.cells == 192
    assert refined(change=0.3, error=0.19) is None  # The first refinement has not helped.
    assert refined(change=0.3, error=0.05).rule.cells == 384
