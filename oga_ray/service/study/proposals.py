"""The next points of an optimisation, from interpolants of the runs so far.

It follows Regis's method COBRA (Engineering Optimization 46, 2014). Each point is the best that the
interpolants promise at some least distance from all earlier ones, and those distances cycle from
none to large. SciPy's SLSQP finds it. Everything is a function of the runs and a seed.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from oga_ray.service.study.goal import Goal

DISTANCES = (0.0, 0.01, 0.04, 0.2)  # In sides of the unit cube.
NEAREST = 1e-4  # A point nearer to an earlier one would only show the solver's errors.
CANDIDATES = 1024  # The points among which a search starts: so many everywhere, and near the best.
SMOOTHING = (
    1e-10  # It keeps an interpolant from following the solver's errors between close points.
)
# A constraint is to be met by this share of its spread, times the square of the distance from the
# nearest run. That is about the interpolant's error.
MARGIN = 0.5
LEAST_MARGIN = 1e-5
WIDE = 100.0  # A positive quantity that spans this factor is interpolated by its logarithm.


class Interpolants:
    """Predicts the table of parameters and quantities at any point of the unit cube."""

    def __init__(
        self,
        points: np.ndarray,
        table: np.ndarray,
        modelled: list[int],
        parameters: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Interpolate the `modelled` columns. `parameters` gives the first columns exactly."""
        self._modelled = modelled
        self._parameters = parameters
        self._width = table.shape[1]
        values = table[:, modelled]
        self._is_wide = (values.min(0) > 0) & (values.max(0) > WIDE * values.min(0))
        values[:, self._is_wide] = np.log(values[:, self._is_wide])
        count, dim = points.shape
        degree = 2 if count > (dim + 1) * (dim + 2) else 1
        self._function = RBFInterpolator(
            points,
            np.c_[values, np.zeros(count)],
            kernel="cubic",
            degree=degree,
            smoothing=SMOOTHING,
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self._function(points)[:, :-1]
        values[:, self._is_wide] = np.exp(values[:, self._is_wide])
        parameters = self._parameters(points)
        table = np.zeros((len(points), self._width))
        table[:, : parameters.shape[1]] = parameters
        table[:, self._modelled] = values
        return table


class Proposer:
    """Chooses points after some runs. A row of the `table` has NaN if its run has failed."""

    def __init__(
        self,
        goal: Goal,
        points: np.ndarray,
        table: np.ndarray,
        parameters: Callable[[np.ndarray], np.ndarray],
        seed: int,
    ) -> None:
        self._goal = goal
        self._points = points
        self._random = np.random.default_rng([seed, len(points)])
        costs = goal.cost(table)
        slacks = goal.slacks(table)
        self._is_known = (
            np.isfinite(table[:, sorted(goal.columns)]).all(1)
            & np.isfinite(costs)
            & np.isfinite(slacks).all(1)
        )
        self._model = None
        known = self._is_known
        if known.sum() < points.shape[1] + 2:
            return
        first = parameters(points[:1]).shape[1]
        modelled = [column for column in sorted(goal.columns) if column >= first]
        try:
            self._model = Interpolants(points[known], table[known], modelled, parameters)
        except np.linalg.LinAlgError:  # The points lie on a plane.
            return
        self._cost_size = float(np.ptp(costs[known])) or 1.0
        self._slack_sizes = np.ptp(slacks[known], axis=0).clip(1e-300)
        self._best = points[known][_best_of(costs[known], slacks[known] / self._slack_sizes)]

    def batch(self, count: int) -> np.ndarray:
        """Return so many new points."""
        taken = self._points
        for index in range(count):
            # A large batch goes through the cycle several times, with a new size each time.
            distance = DISTANCES[index % len(DISTANCES)] * self._random.uniform(0.5, 1.5)
            taken = np.vstack([taken, self._next(taken, max(distance, NEAREST))])
        return taken[len(self._points) :]

    def _next(self, taken: np.ndarray, distance: float) -> np.ndarray:
        """Return the most promising point that keeps this distance from those that are taken."""
        dim = taken.shape[1]
        candidates = self._random.random((CANDIDATES, dim))
        if self._model is None:
            return candidates[cdist(candidates, taken).min(1).argmax()]
        steps = distance * 10 ** self._random.uniform(-0.3, 2, (CANDIDATES, 1))
        nearby = self._best + steps * self._random.standard_normal((CANDIDATES, dim))
        candidates = np.vstack([candidates, nearby.clip(0, 1)])
        clearances = cdist(candidates, taken).min(1) * self._may_succeed(candidates)
        distance = min(distance, 0.7 * clearances.max())
        candidates = candidates[clearances >= distance]
        start = candidates[_best_of(*self._predicted(candidates))]

        def conditions(point: np.ndarray) -> np.ndarray:
            apart = np.linalg.norm(taken - point, axis=1) - distance
            return np.append(self._predicted(point[None])[1], apart)

        found = optimize.minimize(
            lambda point: self._predicted(point[None])[0][0],
            start,
            method="SLSQP",
            bounds=[(0, 1)] * dim,
            constraints={"type": "ineq", "fun": conditions},
            options={"ftol": 1e-10, "maxiter": 40},
        ).x.clip(0, 1)
        both = np.array([start, found])
        costs, slacks = self._predicted(both)
        is_apart = cdist(both, taken).min(1) > 0.9 * distance
        is_allowed = is_apart[1] and self._may_succeed(both)[1]
        return both[_best_of(costs, slacks + LEAST_MARGIN / 2)] if is_allowed else start

    def _may_succeed(self, points: np.ndarray) -> np.ndarray:
        """Return which points have a run that has not failed as their nearest."""
        return self._is_known[cdist(points, self._points).argmin(1)]

    def _predicted(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the costs, and the slacks beyond their margins, each over its spread."""
        assert self._model is not None
        table = self._model(points)
        gaps = cdist(points, self._points[self._is_known]).min(1, keepdims=True)
        margins = LEAST_MARGIN + MARGIN * gaps**2
        costs = self._goal.cost(table) / self._cost_size
        slacks = self._goal.slacks(table) / self._slack_sizes - margins
        return np.nan_to_num(costs, nan=1e30), np.nan_to_num(slacks, nan=-1e30)


def _best_of(costs: np.ndarray, slacks: np.ndarray) -> int:
    """Return the feasible row of least cost, or else the one that is nearest to feasible."""
    return int(np.lexsort((costs, -slacks.clip(max=0).sum(1)))[0])
