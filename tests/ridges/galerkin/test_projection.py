"""The matrix-free solver against dense linear algebra that is written out here."""

import math

import numpy as np
import pytest

import oga_ray as oga
from oga_ray.ridges.dictionaries.sampled import Dictionary
from tests.support import finished_run, quiet_solve

RULE = "gauss:20x3"
NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)
AXIS = ((np.arange(20)[:, None] + (NODES + 1) / 2) / 20).ravel()
X = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij")).reshape(2, -1)
W = np.outer(*[np.tile(WEIGHTS / 40, 20)] * 2).ravel()
SINES = np.sin(np.pi * X).prod(0)


def basis(neurons):
    """Values (n, M) and gradients (2, n, M) of ReLU² neurons."""
    t = np.maximum(neurons[:, :2] @ X + neurons[:, 2:], 0)
    return t**2, 2 * t * neurons.T[:2, :, None]


def candidates(step):
    return Dictionary("angles", 64, 2, 0.4, seed=0).candidates(step, range(1))


def solve(problem, neurons, **settings):
    run = finished_run(
        problem, neurons, activation="relu2", quadrature=RULE, dict_size=64, **settings
    )
    return run.method.network.neurons.numpy(), run.method.network.coefficients.numpy()


def least_squares(neurons):
    return np.linalg.lstsq((basis(neurons)[0] * W**0.5).T, SINES * W**0.5)[0]


@pytest.mark.parametrize("gamma", [1.0, 0.6])
def test_the_greedy_loop_is_the_papers_algorithm(gamma):
    chosen = np.zeros((0, 3))
    residual = SINES
    for step in range(1, 25):
        scores = np.abs(basis(candidates(step))[0] @ (W * residual))
        chosen = np.vstack([chosen, candidates(step)[np.argmax(scores >= gamma * scores.max())]])
        residual = SINES - least_squares(chosen) @ basis(chosen)[0]
    neurons, coefficients = solve(oga.load_problem("sines", 2), 24, gamma=gamma)
    np.testing.assert_array_equal(neurons, chosen)
    np.testing.assert_allclose(coefficients, least_squares(chosen), rtol=1e-8)


def test_gain_takes_nearly_the_largest_true_drop_in_energy():
    neurons, _ = solve(oga.load_problem("sines", 2), 20, selection="gain")

    def error(chosen):
        return W @ (SINES - least_squares(chosen) @ basis(chosen)[0]) ** 2

    for size in (5, 12, 19):
        before = error(neurons[:size])
        best = min(error(np.vstack([neurons[:size], g])) for g in candidates(size + 1))
        assert before - error(neurons[: size + 1]) > 0.9 * (before - best)


@pytest.mark.parametrize(
    "settings", [{"method": "pure", "shrinkage": 0.7}, {"method": "relaxed", "radius": 3.0}]
)
def test_pure_and_relaxed_steps_are_the_papers(settings):
    u = 0 * SINES
    for step in range(1, 13):
        values = basis(candidates(step))[0]
        scores = values @ (W * (SINES - u))
        g = values[np.abs(scores).argmax()]
        score = scores[np.abs(scores).argmax()]
        rate = min(1, 2 / step)
        is_pure = settings["method"] == "pure"
        u = (
            u + 0.7 * score / (g**2 @ W) * g
            if is_pure
            else (1 - rate) * u + rate * 3 * np.sign(score) * g
        )
    neurons, coefficients = solve(oga.load_problem("sines", 2), 12, **settings)
    np.testing.assert_allclose(coefficients @ basis(neurons)[0], u, atol=1e-12)


def test_downdating_leaves_the_least_squares_solution():
    neurons, coefficients = solve(oga.load_problem("sines", 2), 30, method="fixed-size", cycles=3)
    assert len(neurons) == 30
    np.testing.assert_allclose(coefficients, least_squares(neurons), rtol=1e-7)


@pytest.mark.parametrize("method", ["oga", "fixed-size"])
@pytest.mark.parametrize(
    ("reaction", "function", "drift"),
    [("u", lambda u: u, 0), ("-4*u", lambda u: -4 * u, 5), ("sinh(u)", np.sinh, 0)],
)
def test_galerkin_orthogonality(method, reaction, function, drift):
    data = {
        "diffusion": "1 + x",
        "convection": drift,
        "reaction": reaction,
        "source": "30 * prod(sin(pi*xi))",
    }
    problem = oga.Problem([0, 1], dim=2, boundary={"default": "neumann"}, **data)
    neurons, coefficients = solve(problem, 20, method=method)
    values, gradients = basis(neurons)
    u = coefficients @ values
    du = coefficients @ gradients
    pointwise = W * (drift * du.sum(0) + function(u) - 30 * SINES)
    residual = values @ pointwise + np.einsum("dnm,dm->n", gradients, W * (1 + X[0]) * du)
    assert np.abs(residual).max() < 1e-7 * np.abs(values @ (30 * W * SINES)).max()


def test_a_neumann_problem_agrees_with_a_dense_solve():
    neurons, coefficients = solve(oga.load_problem("neumann-cosines", 2), 30)
    values, gradients = basis(neurons)
    matrix = (values * W) @ values.T + sum((g * W) @ g.T for g in gradients)
    load = values @ (W * (1 + 2 * np.pi**2) * np.cos(np.pi * X).prod(0))
    np.testing.assert_allclose(coefficients, np.linalg.solve(matrix, load), rtol=1e-6)


@pytest.mark.parametrize("method", ["oga", "pure", "relaxed"])
@pytest.mark.parametrize("name", ["sines", "neumann-oscillatory", "poisson-boltzmann"])
def test_the_energy_never_rises(name, method):
    # Measuring gamma makes every step a checkpoint.
    history = quiet_solve(
        oga.load_problem(name, 2), 40, method=method, quadrature="gauss:40x3", reference_size=1
    ).history
    assert history.n.tolist() == list(range(1, 41))
    assert (history.energy.diff().dropna() < 0).all()


def test_the_energy_tends_to_that_of_the_exact_solution():
    energy = oga.solve(oga.load_problem("neumann-cosines", 2), 64).history.energy.iloc[-1]
    assert energy == pytest.approx(-(1 + 2 * math.pi**2) / 8, rel=1e-5)


def test_the_achieved_gamma_grows_with_the_dictionary():
    problem = oga.load_problem("sines", 2)
    small, large = (
        oga.solve(problem, 40, dict_size=size, reference_size=8192).history for size in (16, 2048)
    )
    assert 0 < small.achieved_gamma.min() <= large.achieved_gamma.max() <= 1
    assert small.achieved_gamma.mean() < 0.7 < 0.85 < large.achieved_gamma.mean()
