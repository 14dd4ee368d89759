"""Every kind of network as one kind of function, whose derivatives can be evaluated anywhere.

Points are in the unit box, where time is the last axis. Derivatives are in the user's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.solution import users_network
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.network import Network, shape_of
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.operators import jet_of
from oga_ray.solution.quantities.boxes import Boxes

# The even cells along each axis of a function that has none of its own, by its axes of space.
EVEN_CELLS = (1, 64, 16, 6)
EVEN_STEPS = 8  # The even steps in time of such a function.
# The points times neurons that torch differentiates at a time, which bounds its memory.
ENTRIES = 1 << 20


class Piece(NamedTuple):
    """A stretch of time, with cells and steps on each of which a function is smooth."""

    cells: Boxes | None  # Beyond three axes of space there are none.
    times: np.ndarray  # The start of the first step, and the end of each.


class Approximant(ABC):
    """A function that approximates the solution of a problem."""

    def __init__(self, problem: Inspected, parameters: np.ndarray | None = None) -> None:
        """Keep the problem, and the values of its unknown `parameters` that go with
        the function.
        """
        self.problem = problem
        self.parameters = np.zeros(0) if parameters is None else parameters

    @abstractmethod
    def at(self, unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        """Return these derivatives at points (m, dim), as an array (terms, m)."""

    def on_grid(
        self, points: np.ndarray, times: np.ndarray, terms: Sequence[Derivative]
    ) -> np.ndarray:
        """Return these derivatives at points in space, as an array (terms, times, points)."""
        unit = with_times(points, times) if self.problem.domain.time else points
        return self.at(unit, terms).reshape(len(terms), len(times), len(points))

    def has_derivatives(self, order: int) -> bool:
        """Return whether its derivatives of this order are functions, with no deltas at kinks."""
        return True

    def pieces(self) -> list[Piece]:
        """Return the pieces of the span. A steady problem has one, whose times mean nothing."""
        space = self.problem.domain.space
        cells = None
        if space < len(EVEN_CELLS):
            cells = Boxes.between([np.linspace(0, 1, EVEN_CELLS[space] + 1)] * space)
        return [Piece(cells, np.linspace(0, 1, EVEN_STEPS + 1))]


def with_times(points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return all the points at the first time, then all at the second, and so on."""
    return np.column_stack([np.tile(points, (len(times), 1)), times.repeat(len(points))])


def has_derivatives(network: Network, order: int) -> bool:
    """Return whether a network's derivatives of this order are functions, with no deltas."""
    activation = network.activation
    return not activation.startswith("relu") or order <= int(activation.removeprefix("relu"))


class OfNetwork(Approximant):
    """A network as users get it, which torch differentiates."""

    def __init__(self, problem: Inspected, network: Network) -> None:
        super().__init__(problem)
        self._network = network

    def at(self, unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        problem = self.problem
        unknowns = [partial(self._unknown, index) for index in range(len(problem.names))]
        x = problem.box.from_unit(torch.from_numpy(unit.T))
        parts = x.split(1 + ENTRIES // max(1, shape_of(self._network)[0]))
        jets = [jet_of(unknowns, part, terms, problem.domain.space) for part in parts]
        return torch.cat(jets, dim=1).numpy()

    def has_derivatives(self, order: int) -> bool:
        return has_derivatives(self._network, order)

    def _unknown(self, index: int, x: Tensor) -> Tensor:
        values = self._network(self.problem.box.reflected(x), extrapolate=True)
        return values.reshape(len(x), -1)[:, index]


class OfExpansion(Approximant):
    """A network of local neurons, on the cells that it has grown on."""

    def __init__(self, problem: Inspected, expansion: Expansion, cells: Cells) -> None:
        super().__init__(problem, expansion.parameters)
        self._expansion = expansion
        self._cells = cells

    def at(self, unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        expansion = self._expansion
        time = self.problem.domain.space
        is_mixed = any(time in term.axes and term.order > 1 for term in terms)
        if is_mixed and expansion.neurons.similarity.any():
            # The kernels know only the first derivative in time of a neuron that spreads.
            network = users_network(self.problem, expansion.neurons, expansion.coefficients)
            return OfNetwork(self.problem, network).at(unit, terms)
        return expansion(ProblemView(self.problem).sites(unit, terms))

    def pieces(self) -> list[Piece]:
        cells = self._cells
        if not self.problem.domain.time:
            return [Piece(Boxes(cells.lower, cells.upper), np.array([0.0, 1.0]))]
        # The cells are in space and time. A grid that crowds where they do takes their place.
        space = self.problem.domain.space
        counts = [EVEN_CELLS[space]] * space + [2 * EVEN_STEPS]
        edges = []
        for axis, count in enumerate(counts):
            ends = np.append(cells.lower[:, axis], 1.0)
            edges.append(
                np.unique(np.quantile(ends, np.linspace(0, 1, count + 1), method="nearest"))
            )
        return [Piece(Boxes.between(edges[:-1]), edges[-1])]


class OfCourse(Approximant):
    """A transient whose coefficients are polynomials in time."""

    def __init__(self, course: Course, parameters: np.ndarray | None) -> None:
        super().__init__(course.problem, parameters)
        self._course = course

    def at(self, unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        return np.array([self._course.at(unit, term)[0] for term in terms])

    def on_grid(
        self, points: np.ndarray, times: np.ndarray, terms: Sequence[Derivative]
    ) -> np.ndarray:
        course = self._course
        return course.on_grid(points, times * course.evolution.span, terms)[0]

    def pieces(self) -> list[Piece]:
        found = []
        for stretch in self._course.stretches:
            cells = stretch.basis.cells
            boxes = Boxes.between([]) if cells is None else Boxes(cells.lower, cells.upper)
            found.append(Piece(boxes, stretch.times / self._course.evolution.span))
        return found
