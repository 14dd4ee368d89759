"""What a network should be like between the rows, where least squares says nothing.

The fit minimises Σ wᵢ (u(xᵢ) - yᵢ)² + ∫ σ² / (σ² + v(x)) (u(x) - m(x))² dx. Here m and v are the
mean and the variance of kriging, and σ is an error by cross-validation. So the second term is
Tikhonov's, and it vanishes with σ. Its points are added to the samples, which makes it the same for
every form, activation and method.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from oga_ray.kernels.network import Network
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.ridges.regression.design import Design
from oga_ray.ridges.regression.kriging import Kriging

KRIGED_ROWS = 1500  # The most rows that are kriged, which takes the cube of their number.
FITTED_POINTS = 3072  # The most points of the integral that are fitted.
CHECKED_POINTS = 1536  # The most points of the integral that are held out.
POINTS_PER_WEIGHT = 8  # The points of the integral for each weight of the network.
BESIDE_RAW_ROWS = 0.1  # The weight of the integral, if the rows know more than kriging does.
# Where kriging's deviation is so many times its error by cross-validation, a network need not
# follow it.
DOUBTFUL = 3
# A distance of this share of kriging's own deviation adds only 3% to the error.
CLOSE_ENOUGH = 0.25


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt((weights * values**2).sum() / weights.sum())


def misfit(network: Network, x: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted root mean square of u(x) - values."""
    return root_mean_square(network(torch.from_numpy(x)).numpy() - values, weights)


@dataclass(frozen=True)
class Regularised:
    """The samples with the points of the integral.

    Those that are held out measure a network's distance.
    """

    samples: Samples
    goal: float | None  # A distance that is as good as none.
    # Points, values and weights, for the error estimate.
    checks: tuple[np.ndarray, np.ndarray, np.ndarray]


class Prior:
    """Kriging of up to KRIGED_ROWS distinct rows, with its cross-validation."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.rows = design.order[:KRIGED_ROWS]
        _, values, weights = design.samples.columns
        labels = design.rows.labels
        totals = np.bincount(labels, weights)
        means = np.bincount(labels, weights * values) / totals
        self._values = means[labels[self.rows]]
        self._weights = totals[labels[self.rows]]
        # Among the repeats of a row.
        self._scatter = root_mean_square(values - means[labels], weights)
        self._kriging = Kriging.fit(
            *map(torch.from_numpy, (design.unit[self.rows], self._values, self._weights))
        )
        rivals = [design.rows, *(() if design.is_scattered else design.coarse)]
        errors = [self._error(each.labels, each.can_be_held_out[each.labels]) for each in rivals]
        self.row_error = errors[0]
        self.error = max(errors)
        # That whose groups are the hardest to predict.
        self.grouping = rivals[errors.index(self.error)]

    @property
    def has_all_rows(self) -> bool:
        return len(self.rows) == len(self.design.rows)

    def _error(self, labels: np.ndarray, counts: np.ndarray) -> float:
        """Return the error at the rows that count, each predicted from the rows
        with other labels.
        """
        counts = counts[self.rows]
        if not counts.any():
            return 0.0
        errors = self._kriging.held_out_errors(labels[self.rows].astype(int)).numpy()
        return math.hypot(root_mean_square(errors[counts], self._weights[counts]), self._scatter)

    def compare(self, network: Network, held_out: np.ndarray) -> tuple[float, float]:
        """Return the errors of a network and of kriging at the same held-out rows, which neither
        has seen.
        """
        own = held_out[self.rows]
        found = misfit(
            network, self.design.samples.x[self.rows[own]], self._values[own], self._weights[own]
        )
        return math.hypot(found, self._scatter), self._error(held_out, held_out)

    @cached_property
    def _between(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points of the integral, with m and v."""
        unit = self.design.between_rows(FITTED_POINTS + CHECKED_POINTS)
        box = self.design.box
        return np.clip(box.lower + unit * box.sides, box.lower, box.upper), *self._predict(unit)

    def _predict(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._kriging.predict(torch.from_numpy(unit))
        return mean.numpy(), variance.numpy()

    def smoothed(self, neurons: int) -> Regularised:
        """Regularise with m at the rows too, for a table in which a network finds no more than
        kriging does.
        """
        rows = (
            self.design.samples.x[self.rows],
            self._predict(self.design.unit[self.rows])[0],
            self._weights,
        )
        x, mean, between = self._between
        kriging = self._kriging
        of_the_mean = kriging.variance * float(kriging.nuggets.median()) / len(self.rows)
        variance = (
            min(float(kriging.held_out_variances.median()), float(np.median(between))) + of_the_mean
        )
        count = min(
            max(POINTS_PER_WEIGHT * neurons * (x.shape[1] + 2), FITTED_POINTS // 4), FITTED_POINTS
        )
        samples = self._joined(rows, None, _trust((DOUBTFUL * self.error) ** 2, between), count)
        # The held-out weights would add up to 2 if kriging were as sure everywhere as at the rows.
        goal = CLOSE_ENOUGH * math.sqrt(2 * variance / samples.weights[samples.held_out].sum())
        checks = (
            x[FITTED_POINTS:],
            mean[FITTED_POINTS:],
            _trust(self.error**2, between[FITTED_POINTS:]),
        )
        return Regularised(samples, goal, checks)

    def beside_rows(self, error: float) -> Regularised:
        """Regularise with the rows as they are, for a network that is expected to have this error
        at them.
        """
        rows = self.design.samples.columns
        held_out = None if self.has_all_rows else self.design.random_split
        # v is too hopeful if k is wrong.
        variances = self._between[2] + max(0.0, self.row_error**2 - error**2)
        x, values, weights = rows if held_out is None else (each[held_out] for each in rows)
        # A polish takes time for each.
        count = min(max(len(rows[0]), FITTED_POINTS // 4), FITTED_POINTS)
        samples = self._joined(rows, held_out, BESIDE_RAW_ROWS * _trust(error**2, variances), count)
        return Regularised(samples, None, (x, values, weights))

    def _joined(
        self,
        rows: tuple[np.ndarray, ...],
        held_out: np.ndarray | None,
        trust: np.ndarray,
        count: int,
    ) -> Samples:
        """Return the rows with so many points.

        If no row is `held_out`, all are in both parts, with a weight of 1 in all.
        """
        parts = []
        for is_held, some in (
            (False, slice(count)),
            (True, slice(FITTED_POINTS, FITTED_POINTS + count // 2)),
        ):
            if held_out is None:
                x, values, weights = rows
            else:
                x, values, weights = (each[held_out == is_held] for each in rows)
            parts.append((x, values, weights / weights.sum(), np.full(len(x), is_held)))
            x, mean, _ = (each[some] for each in self._between)
            parts.append((x, mean, trust[some] / len(x), np.full(len(x), is_held)))
        x, values, weights, is_held_out = map(np.concatenate, zip(*parts))
        return replace(
            self.design.samples, x=x, values=values, weights=weights, held_out=is_held_out
        )


def _trust(variance: float, between: np.ndarray) -> np.ndarray:
    """Return σ² / (σ² + v), which is 1 if both vanish."""
    return (variance + 1e-300) / (variance + 1e-300 + between)
