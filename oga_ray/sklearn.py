"""A fit to samples as a regressor of scikit-learn, for its pipelines and its cross-validation."""

import warnings
from typing import Any, Self

import numpy as np

from oga_ray.api.problem import Problem
from oga_ray.api.solving import solve
from oga_ray.errors import AccuracyWarning

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'oga_ray.sklearn needs scikit-learn 1.6 or later: install the extra, as ".[sklearn]"'
    ) from error

__all__ = ["OGARegressor"]
LEAST_ROWS = 3  # The fewest distinct rows of a fit, so that one can be held out.


class OGARegressor(RegressorMixin, BaseEstimator):
    """A shallow network, trained greedily.

    The parameters are those of `solve`, so with none it takes `auto`.

    Constant columns are left out, and repeats of a row count as its weight.

    Attributes:
        result_: What `solve` has returned. Its warnings are kept there, and not raised.
        inputs_: The places of the columns that `result_.network` takes.
    """

    def __init__(
        self,
        neurons: int | None = None,
        *,
        preset: str | None = None,
        activation: str | None = None,
        tolerance: float | None = None,
        seed: int = 0,
        device: str | None = None,
    ) -> None:
        self.neurons = neurons
        self.preset = preset
        self.activation = activation
        self.tolerance = tolerance
        self.seed = seed
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on the rows of `X`."""
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=LEAST_ROWS
        )
        if sample_weight is None:
            weights = np.ones(len(y))
        else:
            weights = check_array(sample_weight, ensure_2d=False, dtype=float)
        if weights.shape != y.shape or (weights < 0).any() or not weights.any():
            raise ValueError(
                "sample_weight needs a weight for each row: none negative, and not all zero"
            )
        x, values, weights = _distinct(
            X[weights > 0], y[weights > 0].astype(float), weights[weights > 0]
        )
        if len(x) < LEAST_ROWS:
            raise ValueError(f"a fit needs {LEAST_ROWS} distinct rows, and there are {len(x)}")
        inputs = np.flatnonzero(np.ptp(x, axis=0))
        # One for each fold would be noise.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            self.result_ = solve(
                Problem.from_samples(x[:, inputs], values, weights), **self.get_params()
            )
        self.inputs_ = inputs
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the network's values at the rows of `X`."""
        check_is_fitted(self, "result_")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self.result_.network(X[:, self.inputs_]).numpy()


def _distinct(
    x: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct rows in sorted order, with the mean and the total weight of each one's
    repeats.

    Equal values keep their last digit.
    """
    rows, first, labels = np.unique(x, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(labels, weights)
    return (
        rows,
        values[first] + np.bincount(labels, weights * (values - values[first][labels])) / totals,
        totals,
    )
