"""The functions that the rows of a table stand for.

Beyond the range of its arguments each keeps its last value.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

# The degree of the pieces, by the name of the interpolation.
DEGREES = {"step": 0, "linear": 1, "smooth": 3}


class Interpolant(ABC):
    """A function that has the `values` at the `points` (rows, arguments), which are distinct."""

    def __init__(self, points: np.ndarray, values: np.ndarray, degree: int) -> None:
        self.points = points
        self.values = values
        self.degree = degree
        self.lower = points.min(0)
        self.upper = points.max(0)
        # Along each argument: its knots, and the least and the greatest value at each.
        self.profiles = [_profile(column, values) for column in points.T]

    def __call__(self, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        """Evaluate the derivative of these orders by the arguments, at points (m, arguments)."""
        nearest = np.nan_to_num(points).clip(self.lower, self.upper)
        found = self._within(nearest, orders)
        if any(orders):
            found[(nearest != points)[:, np.flatnonzero(orders)].any(1)] = 0.0
        found[np.isnan(points).any(1)] = np.nan
        return found

    @abstractmethod
    def _within(self, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        """Evaluate the derivative of these orders at points within the range."""


class Curve(Interpolant):
    """An interpolant of one argument.

    A smooth one is Fritsch and Carlson's cubic, which never overshoots.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, degree: int) -> None:
        from scipy.interpolate import PchipInterpolator, PPoly  # Slow to import.

        super().__init__(points, values, degree)
        knots, values, _ = self.profiles[0]
        if degree == 3:
            self._pieces = PchipInterpolator(knots, values)
        elif degree == 1:
            self._pieces = PPoly(np.array([np.diff(values) / np.diff(knots), values[:-1]]), knots)
        else:
            self._pieces = PPoly(values[None], np.append(knots, np.finfo(float).max))
            self.upper = np.array([np.inf])  # The last step holds from its row on.

    def _within(self, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        return self._pieces(points[:, 0], orders[0])


class Grid(Interpolant):
    """A product of splines, for a table with a row for every combination of its
    arguments' knots.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, degree: int) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline  # Slow to import.

        super().__init__(points, values, degree)
        axes = [knots for knots, _, _ in self.profiles]
        coefficients = values[np.lexsort(points.T[::-1])].reshape([len(each) for each in axes])
        splines = []
        for axis, knots in enumerate(axes):
            splines.append(
                make_interp_spline(knots, coefficients, min(degree, len(knots) - 1), axis=axis)
            )
            coefficients = np.moveaxis(splines[-1].c, 0, axis)
        self._spline = NdBSpline(
            tuple(each.t for each in splines), coefficients, tuple(each.k for each in splines)
        )

    def _within(self, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        return self._spline(points, nu=orders)


class Triangulated(Interpolant):
    """An interpolant of several arguments at any points, which is linear on Delaunay's simplices.

    As steps, and outside the hull of the points, it has the value of the nearest one.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, degree: int) -> None:
        from scipy.spatial import Delaunay, KDTree  # Slow to import.

        super().__init__(points, values, degree)
        self._tree = KDTree(self._scaled(points))
        self._simplices = Delaunay(self._scaled(points))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """Map points to the unit box, as the arguments may have different units."""
        return (points - self.lower) / (self.upper - self.lower)

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Return the gradient on each simplex, by the scaled arguments."""
        corners = self.values[self._simplices.simplices]
        return np.einsum(
            "sc,sca->sa", corners[:, :-1] - corners[:, -1:], self._simplices.transform[:, :-1]
        )

    def _within(self, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        found = np.zeros(len(points))
        if sum(orders) > self.degree:
            return found
        scaled = self._scaled(points)
        simplex = self._simplices.find_simplex(scaled) if self.degree else np.full(len(points), -1)
        inside = simplex >= 0
        own = simplex[inside]
        if any(orders):
            axis = orders.index(1)
            found[inside] = self._gradients[own, axis] / (self.upper - self.lower)[axis]
            return found
        offsets = scaled[inside] - self._simplices.transform[own, -1]
        found[inside] = self.values[self._simplices.simplices[own, -1]] + np.vecdot(
            self._gradients[own], offsets
        )
        found[~inside] = self.values[self._tree.query(scaled[~inside])[1]]
        return found


def _profile(
    arguments: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the knots of one argument, and the least and the greatest value at each."""
    order = np.argsort(arguments, kind="stable")
    knots, firsts = np.unique(arguments[order], return_index=True)
    return (
        knots,
        np.minimum.reduceat(values[order], firsts),
        np.maximum.reduceat(values[order], firsts),
    )


def is_grid(points: np.ndarray) -> bool:
    """Return whether distinct points have every combination of their arguments' knots."""
    return math.prod(len(np.unique(column)) for column in points.T) == len(points)


def interpolant_of(points: np.ndarray, values: np.ndarray, degree: int) -> Interpolant:
    """Return the kind of interpolant that suits the layout of the points."""
    if points.shape[1] == 1:
        return Curve(points, values, degree)
    if is_grid(points):
        return Grid(points, values, degree)
    return Triangulated(points, values, degree)
