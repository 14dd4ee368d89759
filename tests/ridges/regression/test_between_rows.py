import itertools

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import oga_ray as oga
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.ridges.regression import kriging
from oga_ray.ridges.regression.groups import groupings
from oga_ray.sklearn import OGARegressor
from tests.support import CPU, quiet_solve


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def towed(designs):
    """Each design at twelve speeds, and its drag."""
    x = np.array([[*design, speed] for design in designs for speed in np.linspace(0.1, 1, 12)])
    return x, 10 * x[:, -1] ** 4 * (
        1 + 0.5 * x[:, 0] - 0.4 * x[:, 1] * x[:, 2] + 0.2 * np.sin(4 * x[:, 3])
    )


@pytest.mark.parametrize(
    "settings", [{"neurons": 128}, {"neurons": 24, "preset": "accurate"}], ids=str
)
def test_a_designed_experiment_is_sane_at_new_designs_and_says_how_good(settings):
    random = np.random.default_rng(0)
    (x, y) = towed(random.random((16, 4)))
    (fresh, truth) = towed(random.uniform(0.1, 0.9, (30, 4)))
    result = quiet_solve(
        oga.Problem.from_samples(x, y + random.normal(0, 0.03, len(y))), **settings
    )
    found = result.network(fresh).numpy()
    assert np.abs(found - truth).max() < np.ptp(y) / 4
    assert 1 / 3 < result.estimated_error * rms(y) / rms(found - truth) < 3


def test_many_rows_at_few_levels_are_sane_between_them():
    random = np.random.default_rng(0)
    x = np.c_[random.integers(6, size=6000) / 5, random.random(6000)]
    fresh = random.random((2000, 2))
    values, truth = (np.exp(p[:, 0]) * np.sin(5 * p[:, 1]) for p in (x, fresh))
    result = quiet_solve(oga.Problem.from_samples(x, values + random.normal(0, 0.02, len(x))), 128)
    assert rms(result.network(fresh).numpy() - truth) < 0.02


@pytest.mark.exhaustive
@pytest.mark.parametrize("layout", ["grid", "disc"])
def test_samples_without_noise_keep_their_digits(layout):
    fresh = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    fresh = fresh[np.hypot(*fresh.T) < 1]
    grid = np.array([*itertools.product(np.linspace(-1, 1, 24), repeat=2)])
    x, fresh = (grid, fresh) if layout == "grid" else (fresh[:600], fresh[600:])
    values, truth = (np.exp(p[:, 0]) * np.cos(2 * p[:, 1]) for p in (x, fresh))
    result = quiet_solve(oga.Problem.from_samples(x, values), 48, preset="accurate")
    assert rms(result.network(fresh).numpy() - truth) < 1e-6


@pytest.mark.parametrize("rows", [150, 2500])
def test_repeated_rows_of_noise_explain_nothing(rows):
    random = np.random.default_rng(0)
    x = random.random((rows, 3))
    y = random.normal(293, 4, rows)
    result = quiet_solve(oga.Problem.from_samples(np.tile(x, (4, 1)), np.tile(y, 4)), 64)
    assert result.centred_error > 0.9
    assert "explains nothing" in result.warnings[-1]


def test_the_groups_of_a_design():
    x = towed([[0, 0, 0, 0], [0.5, 1, 0, 1], [1, 0, 1, 0], [1, 1, 1, 1], [0, 1, 1, 1]])[0]
    rows, coarse = groupings(np.vstack([x, x[:5]]), "abcdv")
    found = {each.name: (len(each), int(each.is_interior.sum())) for each in coarse}
    assert (len(rows), found) == (
        60,
        {"levels of a": (3, 1), "levels of v": (12, 10), "series in v": (5, 5)},
    )


def test_kriging_agrees_with_scikit_learn_and_with_a_new_fit():
    random = np.random.default_rng(0)
    x, fresh = random.random((2, 60, 2))
    y = np.abs(x[:, 0] - 0.4) ** 1.5 + x[:, 1] + random.normal(0, 0.01, 60)
    ours = kriging.Kriging.fit(*map(torch.from_numpy, (x, y, np.ones(60))))
    smoothness = {kriging.matern_3: 1.5, kriging.matern_5: 2.5, kriging.gaussian: np.inf}[
        ours.kernel
    ]
    kernel = kernels.Matern(ours.lengths.numpy(), nu=smoothness)
    theirs = GaussianProcessRegressor(kernel, alpha=float(ours.nuggets[0]), optimizer=None)
    mean, deviation = theirs.fit(x, y - ours.mean).predict(fresh, return_std=True)
    np.testing.assert_allclose(
        ours.predict(torch.from_numpy(fresh)),
        [mean + ours.mean, ours.variance * deviation**2],
        1e-5,
    )
    refitted = theirs.fit(x[10:], y[10:] - ours.mean).predict(x[:10]) + ours.mean
    np.testing.assert_allclose(
        ours.held_out_errors(np.arange(60) // 10)[:10], y[:10] - refitted, atol=1e-7
    )


def test_a_fit_goes_on_from_snapshots_to_the_same_bits():
    problem = definition_of(
        oga.Problem.from_samples(*towed(np.random.default_rng(0).random((12, 4))))
    )
    settings = settings_for(problem, {"neurons": 16})
    solvers = itertools.cycle([Solver(problem, CPU) for _ in "ab"])
    run = (solver := next(solvers)).start(settings)
    while not run.stop:
        run.step()
        snapshot = solver.snapshot(run)
        solver = next(solvers)
        run = solver.restore(snapshot, is_trusted=False)
    whole = Solver(problem, CPU).start(settings)
    while not whole.stop:
        whole.step()
    assert (
        run.outcome().network.coefficients.tolist() == whole.outcome().network.coefficients.tolist()
    )


@pytest.mark.slow
def test_the_regressor_is_one_of_scikit_learn():
    outcomes = check_estimator(OGARegressor(8, activation="relu1"), on_skip=None)
    assert sum(each["status"] == "passed" for each in outcomes) > 50
    x = np.c_[np.random.default_rng(0).random((150, 2)), np.ones(150)]
    scores = cross_val_score(
        make_pipeline(StandardScaler(), OGARegressor(32)), x, np.sin(3 * x.sum(1)), cv=2
    )
    assert scores.min() > 0.999
