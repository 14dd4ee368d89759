"""The greedy choices on a triangular factor, against trying every column."""

import numpy as np
import pytest
import torch

from oga_ray.numerics.least_squares.factor import Factor

RANDOM = np.random.default_rng(0)
COLUMNS = RANDOM.standard_normal((14, 5)) @ RANDOM.standard_normal(
    (5, 60)
) + 0.1 * RANDOM.standard_normal((14, 60))


def misfit(kept):
    return np.linalg.lstsq(COLUMNS[list(kept)].T, COLUMNS[-1])[1][0] ** 0.5


def test_each_addition_lowers_the_misfit_most():
    factor = Factor.of(torch.tensor(COLUMNS))
    kept = [0, 1]
    for _ in range(5):
        kept.append(min({*range(13)} - {*kept}, key=lambda column: misfit([*kept, column])))
    assert factor.best_additions(2, 5).tolist() == kept[2:]
    smaller = factor.of_columns(np.array(kept))
    assert smaller.misfit == pytest.approx(misfit(kept))
    np.testing.assert_allclose(smaller.solution(), np.linalg.lstsq(COLUMNS[kept].T, COLUMNS[-1])[0])


def test_each_removal_raises_it_least_until_the_budget_is_spent():
    factor = Factor.of(torch.tensor(COLUMNS))
    kept = {*range(13)}
    removed = []
    for _ in range(6):
        removed.append(min(kept - {0}, key=lambda column: misfit(kept - {column})))
        kept.remove(removed[-1])
    budget = misfit(kept) ** 2 - factor.misfit**2
    assert factor.cheapest_removals(1, 12, budget * (1 + 1e-9)).tolist() == removed
