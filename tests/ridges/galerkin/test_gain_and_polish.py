import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray.ridges.galerkin.polish import energy_gradient
from tests.support import finished_run, quiet_solve

ROBIN = {"default": "neumann", "x_min": "dirichlet", "y_min": {"type": "robin", "coefficient": 2}}


def energy_by_torch(form, activation, neurons, coefficients, primitive):
    """The energy from plain differentiable torch, for a network that stands in for the solver's."""
    total = 0
    for region in form.regions:
        t = neurons[:, :-1] @ region.points.coordinates + neurons[:, -1:]
        u = coefficients @ activation.value(t)
        du = (neurons[:, :-1].T * coefficients) @ activation.slope(t)
        total -= (region.load * torch.cat([u[None], du])[: len(region.load)]).sum()
        if operator := region.operator:
            total += operator.mass @ u**2 / 2
            total += (
                0 if operator.stiffness is None else operator.stiffness @ du.square().sum(0) / 2
            )
            total += 0 if operator.drift is None else (operator.drift * du).sum(0) @ u
        total += form.weights @ primitive(u) if region.reaction else 0
    return total


@pytest.mark.parametrize(
    ("problem", "activation"),
    [
        (oga.load_problem("sines", 2), "relu1"),
        (oga.load_problem("sines", 4), "sigmoid"),
        (oga.load_problem("neumann-gaussian", 2), "tanh"),
        (oga.load_problem("poisson-boltzmann", 2), "relu3"),
        (oga.Problem([0, 1], dim=2, exact="exp(x*y)", boundary=ROBIN), "relu2"),
    ],
    ids=str,
)
def test_the_polish_gradient_matches_automatic_differentiation(problem, activation):
    galerkin = finished_run(problem, 7, activation=activation).method.update
    network = galerkin.approximation

    def energy(neurons, coefficients):
        return energy_by_torch(galerkin.form, network.activation, neurons, coefficients, torch.cosh)

    # Differentiating through a Newton step on the outer weights gives the gradient with those
    # eliminated.
    neurons = network.neurons.clone().requires_grad_()
    start = network.coefficients.clone().requires_grad_()
    slope = torch.autograd.grad(energy(neurons, start), start, create_graph=True)[0]
    hessian = torch.stack(
        [torch.autograd.grad(entry, start, create_graph=True)[0] for entry in slope]
    )
    expected = torch.autograd.grad(
        energy(neurons, start - torch.linalg.solve(hessian, slope)), neurons
    )[0]
    torch.testing.assert_close(
        energy_gradient(galerkin), expected, rtol=0, atol=1e-4 * float(expected.abs().max())
    )


@pytest.mark.parametrize(
    ("name", "activation", "column", "factor"),
    [
        ("sines", "relu3", "l2_error", 5),
        ("sines", "relu1", "l2_error", 2),
        ("neumann-cosines", "relu3", "h1_error", 2),
    ],
)
def test_gain_and_polish_beat_the_papers_rule(name, activation, column, factor):
    paper, ours = (
        oga.solve(oga.load_problem(name, 2), 48, activation=activation, **settings).history.iloc[-1]
        for settings in ({}, {"selection": "gain", "polish": 20})
    )
    assert ours.n == 48
    assert ours[column] < paper[column] / factor


def test_polish_of_a_nonlinear_problem_with_large_coefficients():
    problem = oga.load_problem("poisson-boltzmann", 2)
    paper, ours = (
        oga.solve(problem, 128, polish=count, quadrature="gauss:40x3").history.iloc[-1]
        for count in (0, 6)
    )
    assert ours.h1_error < paper.h1_error / 2
    assert ours.l2_error < paper.l2_error / 2


def test_gain_alone_beats_the_papers_rule():
    def error(selection):
        settings = {"activation": "relu1", "selection": selection}
        results = [
            quiet_solve(oga.load_problem("gabor"), 128, seed=seed, **settings) for seed in range(3)
        ]
        return np.mean([result.history.l2_error.iloc[-1] for result in results])

    assert error("gain") < error("largest") / 1.2


def test_polish_does_not_buy_its_gain_from_a_coarse_quadrature():
    problem = oga.load_problem("sines", 2)
    plain, polished = (
        finished_run(problem, 32, quadrature="gauss:4x2", polish=count) for count in (0, 30)
    )
    assert polished.best.row["l2_error"] <= plain.best.row["l2_error"]


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("convection", {"polish": 1}, "needs an energy"),
        ("sines", {"polish": 1, "activation": "relu0"}, "no derivative"),
        ("neumann-cosines", {"polish": 1, "activation": "relu1"}, "two derivatives"),
        ("neumann-cosines", {"activation": "relu0"}, "no gradient"),
        ("sines", {"activation": "tanh", "dictionary": "angles"}, "normal, uniform"),
        ("sines", {"dict_siz": 3}, "did you mean 'dict_size'"),
        ("sines", {"device": "cuda:99"}, "no CUDA device"),
    ],
)
def test_what_does_not_apply_is_refused_before_the_run(name, settings, cause):
    with pytest.raises(oga.InputError, match=cause):
        oga.solve(oga.load_problem(name, 2), 8, **settings)


def test_a_tolerance_stops_at_the_first_checkpoint_within_it():
    result = oga.solve(oga.load_problem("sines", 2), 4096, tolerance=5e-6)
    assert result.stop_reason == "tolerance"
    assert result.history.l2_error.iloc[-1] <= 5e-6 < result.history.l2_error.iloc[-2]
    assert len(result.network.weights) == result.history.n.iloc[-1] > 128


def test_a_tolerance_that_is_not_reached_is_reported():
    with pytest.warns(oga.AccuracyWarning, match="was not reached with 16 neurons"):
        assert oga.solve(oga.load_problem("sines", 2), 16, tolerance=1e-9).stop_reason == "neurons"
