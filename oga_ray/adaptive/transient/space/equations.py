"""A transient's equations and conditions at fixed points in space, for fixed neurons, at several
times at once.

A function is given by the coefficients of the neurons and their derivatives in time: an array
(order + 1, times, neurons). A residual has a row for each time, and in it the points of one block
after those of the other.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.transient.space.degeneracy import Degeneracy
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.section import InSpace, order_in_time, part_in_space
from oga_ray.numerics.algebra import times_matrix
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.statement.operators import UNBOUNDED, Operator

# The numbers of one unknown's neurons, and a row at the points for each.
Features = tuple[np.ndarray, Tensor]


@dataclass(frozen=True, eq=False)
class Place:
    """Points in space with their normals. Several equations may share them."""

    x: Tensor
    normal: Tensor
    features: Callable[[Derivative], Features]  # Gives a derivative in space of the neurons there.


class Imposed:
    """One operator, added up over its places.

    Periodic faces and interfaces have two, and the rest one.
    """

    def __init__(
        self, operator: Operator, places: Sequence[Place], quadrature: np.ndarray | None = None
    ) -> None:
        """Impose an operator at some places.

        With a `quadrature`, its one row is the integral over the points.
        """
        self.places = places
        self.quadrature = quadrature
        self.terms_in_space = operator.terms
        self.operator = operator.whole if isinstance(operator, InSpace) else operator
        self.total = operator.total if isinstance(operator, InSpace) else None
        self.has_data_in_time = isinstance(operator, InSpace) and operator.has_data_in_time
        self.count = len(places[0].x) if quadrature is None else 1
        # For each term of the operator, its order in time and its derivative in space.
        self.parts = [
            (order_in_time(term, operator.space), part_in_space(term, operator.space))
            for term in self.operator.terms
        ]
        self.orders = np.array([order for order, _ in self.parts])
        self.unknowns = np.array([term.unknown for _, term in self.parts])

    def gathered(self, values: list[np.ndarray]) -> np.ndarray:
        """Return the rows (times, count), from values (times, points) at each place."""
        if self.quadrature is not None:
            return values[0] @ self.quadrature[:, None]
        return sum(values[1:], values[0])


class Equations:
    """All operators of a transient, with the derivatives of the neurons at their points."""

    def __init__(
        self, evolution: Evolution, imposed: list[Imposed], degeneracy: Degeneracy | None = None
    ) -> None:
        self.evolution = evolution
        self.degeneracy = degeneracy
        self.imposed = imposed
        ends = np.cumsum([each.count for each in imposed]).tolist()
        self.rows = [slice(end - each.count, end) for each, end in zip(imposed, ends)]
        self.count = ends[-1]
        self._features: dict[Hashable, Features] = {}

    def jets(self, function: np.ndarray) -> Jets:
        """Return a function's derivatives (terms, times, points), for each operator and place."""
        if not self.evolution.space:  # The coefficients are the unknowns.
            return [[function[each.orders, :, each.unknowns][..., None]] for each in self.imposed]
        known: dict[Hashable, np.ndarray] = {}

        def derivative(place: Place, order: int, term: Derivative) -> np.ndarray:
            if (place, order, term) not in known:
                if (place, term) not in self._features:
                    self._features[place, term] = place.features(term)
                numbers, features = self._features[place, term]
                known[place, order, term] = times_matrix(function[order][:, numbers], features)
            return known[place, order, term]

        return [
            [np.array([derivative(place, *part) for part in each.parts]) for place in each.places]
            for each in self.imposed
        ]

    def linearised(self, slopes: Jets, jets: Jets) -> np.ndarray:
        """Return what the operators with these slopes make of a function with these jets."""
        found = []
        for each, own_slopes, own_jets in zip(self.imposed, slopes, jets):
            found.append(
                each.gathered([(slope * jet).sum(0) for slope, jet in zip(own_slopes, own_jets)])
            )
        return np.hstack(found)

    def fastest_growth(self, slopes: Jets) -> float:
        """Return the largest rate at which an unknown's own reaction makes a change in it grow, at
        any point.
        """
        evolution = self.evolution
        found = 0.0
        for unknown, index in enumerate(evolution.equation.orders.own):
            own = dict(zip(self.imposed[index].parts, slopes[index][0]))
            value, rate, acceleration = (
                own.get((order, VALUE.of(unknown)), 0.0) for order in range(3)
            )
            if (2, VALUE.of(unknown)) in own:
                half = rate / acceleration / 2
                rates = np.sqrt(half * half - value / acceleration) - half
            elif (1, VALUE.of(unknown)) in own:
                rates = -value / rate
            else:
                continue
            found = float(np.max(rates, initial=found, where=np.isfinite(rates)))
        return found

    def combined(self, slopes: Jets, factors: Sequence[float]) -> Jets:
        """Return the slopes (terms, points) of an operator in space, in which each order in time
        has become a factor.
        """
        found = []
        for each, own in zip(self.imposed, slopes):
            sums = [np.zeros((len(each.terms_in_space), side.shape[-1])) for side in own]
            for index, (order, term) in enumerate(each.parts):
                for total, side in zip(sums, own):
                    total[each.terms_in_space.index(term)] += factors[order] * side[index]
            found.append(sums)
        return found


class Instants:
    """The equations at some times."""

    def __init__(self, equations: Equations, times: np.ndarray) -> None:
        self.equations = equations
        self.times = times
        self._times = equations.evolution.origin + times
        self._equation = equations.evolution.equation
        self._degeneracy = equations.degeneracy
        self._points: dict[Place, tuple[Tensor, Tensor]] = {}

    def _at(self, place: Place) -> tuple[Tensor, Tensor]:
        """Return the points and the normals of a place, at one time after the other."""
        if place not in self._points:
            count, space = place.x.shape
            columns = np.zeros((2, space + 1, len(self._times), count))
            columns[0, :space] = place.x.numpy().T[:, None]
            columns[0, space] = self._times[:, None]
            columns[1, :space] = place.normal.numpy().T[:, None]
            x, normal = columns.reshape(2, space + 1, -1)
            self._points[place] = torch.from_numpy(x.T), torch.from_numpy(normal.T)
        return self._points[place]

    def _by_time(self, values: Tensor) -> np.ndarray:
        return values.detach().numpy().reshape(len(self._times), -1)

    def _right(self, imposed: Imposed) -> np.ndarray | float:
        operator = imposed.operator
        x, normal = self._at(imposed.places[0])
        if imposed.total:
            return self._by_time(imposed.total(x))[:, :1]
        # It may have no meaning for the values on trial.
        if operator.given and self._equation.parameters:
            return self._by_time(operator.given.unchecked(x))
        if operator.given or operator.exact:
            return imposed.gathered([self._by_time(operator.right(x, normal))])
        return 0.0

    @cached_property
    def _rights(self) -> list[np.ndarray | float]:
        return [self._right(each) for each in self.equations.imposed]

    def _flat(self, jet: np.ndarray, operator: Operator) -> tuple[Tensor, np.ndarray | float]:
        """Return a jet as an operator takes it, and the slope by u of the value in it."""
        flat = jet.reshape(len(jet), -1)
        if self._degeneracy is None or operator is not self._equation.inside[0]:
            return torch.from_numpy(flat), 1.0
        values, slopes = self._degeneracy.limited(flat[0])
        return torch.from_numpy(np.vstack([values, flat[1:]])), slopes

    def _left(self, operator: Operator, place: Place, jet: np.ndarray) -> np.ndarray:
        lowest, highest = admissible = self._equation.admissible
        flat, _ = self._flat(jet, operator)
        if admissible != UNBOUNDED and (jet[0].min() < lowest or jet[0].max() > highest):
            return self._by_time(operator.tangent(*self._at(place), flat, admissible)[0])
        return self._by_time(operator.at(*self._at(place), flat))

    def residual(self, jets: Jets) -> np.ndarray:
        """Return the residual of the function with these jets."""
        found = np.empty((len(self._times), self.equations.count))
        for each, own, rows, right in zip(
            self.equations.imposed, jets, self.equations.rows, self._rights
        ):
            found[:, rows] = (
                each.gathered([self._left(each.operator, *side) for side in zip(each.places, own)])
                - right
            )
        return found

    def load(self, imposed: Imposed) -> np.ndarray:
        """Return one operator's residual of the function that is 0."""
        shape = len(imposed.parts), len(self._times)
        lefts = [
            self._left(imposed.operator, place, np.zeros((*shape, len(place.x))))
            for place in imposed.places
        ]
        return imposed.gathered(lefts) - self._right(imposed)

    def slopes(self, jets: Jets) -> Jets:
        """Return the derivatives of the residual by the jets, which have the same shapes."""
        found = []
        for each, own in zip(self.equations.imposed, jets):
            sides = []
            for place, jet in zip(each.places, own):
                flat, of_value = self._flat(jet, each.operator)
                slopes = (
                    each.operator.tangent(*self._at(place), flat, self._equation.admissible)[1]
                    .detach()
                    .numpy()
                )
                slopes[0] *= of_value
                sides.append(slopes.reshape(jet.shape))
            found.append(sides)
        return found
