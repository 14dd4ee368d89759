import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray import kernels
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.ridges.dictionaries.sampled import Dictionary
from oga_ray.ridges.greedy.search import Query, Shortlist, rounding_bound, scan
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.settings import Settings
from tests.support import CPU, quiet_solve

RESIDUAL = {"form": "residual", "dictionary": "adaptive", "selection": "gain"}
CASES = [
    ("sines", 4, {"activation": "relu4"}),
    ("neumann-cosines", 4, {"activation": "relu2"}),
    ("sines", 2, {"dictionary": "grid"}),
    ("sines", 2, {"dictionary": "joint-sphere", "gamma": 0.7, "reference_size": 600}),
    ("sines", 2, {"dictionary": "sphere", "newton_steps": 1, "quadrature": "gauss:20x3"}),
    ("sines", 2, {"method": "fixed-size", "cycles": 1}),
    ("sines", 2, {"method": "relaxed"}),
    ("sines", 2, {"selection": "gain", "polish": 21, "quadrature": "gauss:20x3"}),
    ("sines", 1, {"activation": "sigmoid", "dictionary": "uniform", "scale": 8.0}),
    ("poisson-boltzmann", 1, {"selection": "gain"}),
    ("convection", 2, {"activation": "tanh"}),
    ("examples/two_materials.toml", 2, {"activation": "relu1", "dictionary": "aligned"}),
    ("examples/logistic_patch.toml", 2, {}),
    ("neumann-cosines", 2, {"dictionary": "adaptive"}),
    ("neumann-gaussian", 4, RESIDUAL | {"activation": "sin", "polish": 12}),
    ("poisson-boltzmann", 2, RESIDUAL | {"activation": "tanh"}),
    ("sines", 2, {"form": "residual", "gamma": 0.7, "reference_size": 600}),
]


def start(name, dim, settings):
    return Solver(definition_of(oga.load_problem(name, dim)), CPU).start(
        Settings(20, dict_size=1300, **settings)
    )


def outcome(run):
    rows = [{k: v for k, v in c.row.items() if k != "seconds"} for c in run.monitor.checkpoints]
    return run.best.network.neurons.tolist(), run.best.network.coefficients.tolist(), rows, run.stop


@pytest.mark.parametrize(("name", "dim", "settings"), CASES)
def test_splitting_the_search_and_resuming_elsewhere_change_nothing(name, dim, settings):
    plain = start(name, dim, settings)
    leader = Solver(plain.problem, CPU)
    helper = Workspace(plain.problem, CPU)
    disturbed = leader.start(plain.settings)

    def in_three(form, approximation, query):
        blocks = query.dictionary.blocks
        elsewhere = helper.form(form.key)
        parts = [
            scan(elsewhere, approximation, query, part)
            for part in (blocks[:1], blocks[1:2], blocks[2:])
        ]
        return Shortlist.merged(parts, query)

    while not plain.stop:
        plain.step()
    for step in range(1000):
        if step % 5 == 4:
            snapshot = leader.snapshot(disturbed)
            leader = Solver(plain.problem, CPU)
            disturbed = leader.restore(snapshot, is_trusted=False)
        disturbed.step(in_three)
        if disturbed.stop:
            break
    assert outcome(disturbed) == outcome(plain)


@pytest.mark.parametrize(("dim", "activation"), [(1, "relu3"), (4, "relu1"), (10, "relu4")])
def test_screening_in_single_precision_keeps_the_winner(monkeypatch, dim, activation):
    def solve():
        return quiet_solve(
            oga.load_problem("gaussian", dim), 80, activation=activation, quadrature="sobol:32768"
        )

    screened = solve()
    monkeypatch.setattr(kernels, "has_rough", lambda *_: False)
    assert torch.equal(screened.network.biases, solve().network.biases)


@pytest.mark.parametrize(
    ("dim", "degree", "points"),
    [
        (2, 3, 2**20),
        pytest.param(6, 6, 2**18 + 777, marks=pytest.mark.exhaustive),
        (10, 4, 100_001),
    ],
)
def test_scores_in_single_precision_stay_within_their_bound(dim, degree, points):
    settings = Settings(
        100, activation=f"relu{degree}", quadrature=f"sobol:{points}", dict_size=256
    )
    run = Solver(definition_of(oga.load_problem("gaussian", dim)), CPU).start(settings)
    for _ in range(80):  # Until the scores are small differences of large sums.
        run.step()
    form = run.method.update.form
    network = run.method.network
    dictionary = Dictionary("angles", 2048, dim, 0.4, seed=0)
    residual = network.residual(form)
    neurons = dictionary.candidates(1, dictionary.blocks)
    rough, exact = (
        form.pair(network.activation, torch.from_numpy(neurons), residual, rough=r)
        for r in (True, False)
    )
    bound = rounding_bound(
        network.activation, neurons, float(residual[0].norm()), rough.abs().numpy()
    )
    assert 0 < ((rough - exact).abs().numpy() / bound).max() < 0.5


@pytest.mark.parametrize("size", [5, 300, 5000])
def test_drawing_ahead_gives_each_step_its_own_candidates(size):
    run = start("sines", 2, {"activation": "tanh"})
    dictionary = Dictionary("normal", size, 2, 0.4, seed=3)
    for draw in (1, 2, 15, 16, 17, 2):
        found = scan(run.method.update.form, run.method.network, Query(dictionary, draw, keep=size))
        np.testing.assert_array_equal(found.neurons, dictionary.candidates(draw, dictionary.blocks))


def test_a_grid_has_the_centres_of_the_papers_cells():
    grid = Dictionary("grid", 1024, 3, 0.4, 0)
    neurons = grid.candidates(0, grid.blocks)
    np.testing.assert_allclose(np.unique(neurons[:, 3]), np.sqrt(3) * np.arange(-7, 8, 2) / 8)
    np.testing.assert_allclose(
        np.unique(np.arccos(neurons[:, 0])), np.pi * (np.arange(16) + 0.5) / 16
    )
    assert len(np.unique(neurons, axis=0)) == 1024
    assert Dictionary("grid", 1000, 2, 0.4, 0).size == 32 * 31


@pytest.mark.parametrize(
    ("kind", "mean", "deviation"),
    [
        ("angles", [0, 0, 0, 0], [0.5**0.5, 0.5, 0.5, 1]),
        ("sphere", [0, 0, 0, 0], [3**-0.5] * 3 + [1]),
        ("joint-sphere", [0, 0, 0, 0], [0.5] * 4),
        ("normal", [-0.4, -0.4, -0.4, 0.4], [0.8] * 4),
        ("uniform", [0, 0, 0, 0], [0.4 / 3**0.5] * 4),
    ],
)
def test_random_dictionaries_have_their_moments(kind, mean, deviation):
    dictionary = Dictionary(kind, 50_000, 3, 0.4, seed=1)
    neurons = dictionary.candidates(1, dictionary.blocks)
    np.testing.assert_allclose(neurons.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(neurons.std(0), deviation, rtol=0.02)
    assert not np.intersect1d(
        neurons[:, -1], dictionary.candidates(2, dictionary.blocks)[:, -1]
    ).size
