"""A quantity's formula on one extent, as a function of any approximant."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.fitted import on_trial
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement.operators import Operator, of_slots, with_normal
from oga_ray.problem.statement.quantities import Quantity
from oga_ray.solution.quantities.boxes import Boxes, Nodes, gauss_rule
from oga_ray.solution.quantities.extents import Extent
from oga_ray.solution.quantities.functions import Approximant, Piece, with_times
from oga_ray.solution.quantities.sharp_parts import SharpParts

# The most points in space, and the most points times times, that are evaluated at once.
TILE_POINTS = 1 << 12
TILE_ENTRIES = 1 << 18


class Integrand:
    """The formula of a quantity on one of its extents, with the rules that follow that formula."""

    def __init__(self, quantity: Quantity, extent: Extent, domain: Domain) -> None:
        self.extent = extent
        self.time = quantity.time
        self.spans_time = domain.time is not None and quantity.time is None
        self._domain = domain

        field = quantity.field
        axes: list[int] = []
        if extent.surface:
            field = field.with_normal(extent.surface.normal)
            axes = extent.surface.normal_axes
        terms = with_normal(field.slots, axes)
        left = of_slots(field.unchecked, field.slots, axes)
        self.operator = Operator(quantity.name, terms, left, domain.space)
        self._in_space = SharpParts(field.term, set(range(domain.space)), self._place_of)
        in_time = {domain.space} if domain.time else set()
        self._in_time = SharpParts(field.term, in_time, self._time_of)

    def at(self, function: Approximant, unit: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the formula's values at points (m, dim) that have these normals in space."""
        return self._values(function, unit, normal, function.at(unit, self.operator.terms))

    def on_grid(self, function: Approximant, own: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the formula's values (times, points) at points in the extent's own coordinates."""
        points, normal = self.extent.at(own)
        jet = function.on_grid(points, times, self.operator.terms)
        unit = self.in_box(points, times)
        normals = np.tile(normal, (len(times), 1))
        values = self._values(function, unit, normals, jet.reshape(len(jet), -1))
        return values.reshape(len(times), len(own))

    def in_box(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return points in space at each of these times, as points of the problem's unit box."""
        return with_times(points, times) if self._domain.time else points

    def _values(
        self, function: Approximant, unit: np.ndarray, normal: np.ndarray, jet: np.ndarray
    ) -> np.ndarray:
        with on_trial(function.parameters):
            values = self.operator.at(
                self._x(unit), torch.from_numpy(normal), torch.from_numpy(jet)
            )
        return values.detach().numpy()

    def _x(self, unit: np.ndarray) -> Tensor:
        return self._domain.box.from_unit(torch.from_numpy(unit.T))

    def response(
        self, function: Approximant, unit: np.ndarray, normal: np.ndarray, sizes: np.ndarray
    ) -> float:
        """Return the mean change in the formula at these points, if none of its terms cancelled.

        Each of the operator's terms changes by its entry of `sizes`.
        """
        jet = torch.from_numpy(function.at(unit, self.operator.terms))
        with on_trial(function.parameters):
            _, slopes = self.operator.tangent(self._x(unit), torch.from_numpy(normal), jet)
        return float(np.nan_to_num(sizes @ slopes.abs().numpy()).mean())

    def natural_sizes(self, scale: np.ndarray) -> np.ndarray:
        """Return each term's size if its unknown changes by its `scale` over the domain or span."""
        box = self._domain.box
        space = self._domain.space
        sizes = []
        for term in self.operator.terms:
            in_time = term.axes.count(space)
            length = max(box.sides[:space], default=1.0) ** (term.order - in_time)
            sizes.append(scale[term.unknown] / length / box.sides[-1] ** in_time)
        return np.array(sizes)

    def pieces(self, function: Approximant) -> list[Piece]:
        """Return the pieces of a function that the quantity takes in."""
        pieces = function.pieces()
        if self.time is None:
            return pieces
        return [next((each for each in pieces if self.time <= each.times[-1]), pieces[-1])]

    def first_boxes(self, cells: Boxes) -> Boxes:
        """Return boxes in the extent's own coordinates that resolve the function
        and the formula.
        """
        boxes = self.extent.boxes(cells)
        return self._in_space.revealed(boxes) if boxes.axes else boxes

    def first_steps(self, piece: Piece) -> Boxes:
        """Return intervals of time that resolve the function and the formula."""
        return self._in_time.revealed(Boxes.between([piece.times]))

    def rule_in_space(self, boxes: Boxes, order: int) -> Nodes:
        """Return a rule in the extent's own coordinates, with weights in the user's units."""
        if self._in_space.has_jumps:
            nodes = gauss_rule(boxes, order, self._labels)
        else:
            nodes = self.extent.rule(boxes, order)
        return nodes._replace(weights=nodes.weights * self.extent.density_at(nodes.points))

    def rule_in_time(self, steps: Boxes, order: int) -> Nodes:
        """Return a rule over these steps. For a single time, it has only that one, of weight 1."""
        if not self.spans_time:
            return Nodes(np.array([[self.time or 0.0]]), np.ones(1), np.zeros(1, int))
        nodes = gauss_rule(steps, order, self._in_time.labels if self._in_time.has_jumps else None)
        return nodes._replace(weights=nodes.weights * self._domain.box.sides[-1])

    def _labels(self, own: np.ndarray) -> np.ndarray:
        return self._in_space.labels(own) + self.extent.labels(own)

    def _place_of(self, own: np.ndarray) -> np.ndarray:
        """Return the coordinates of points of the extent, at the first time."""
        return self._x(self.in_box(self.extent.at(own)[0], np.zeros(1))).numpy()

    def _time_of(self, times: np.ndarray) -> np.ndarray:
        """Return the coordinates of one point at these times."""
        return self._x(with_times(np.zeros((1, self._domain.space)), times[:, 0])).numpy()


def tiles(points: int, times: int) -> Iterator[tuple[slice, slice]]:
    """Yield ranges of points and of times, which cut a grid into parts that fit the memory."""
    width = min(max(points, 1), TILE_POINTS)
    length = TILE_ENTRIES // width
    for first in range(0, points, width):
        for start in range(0, times, length):
            yield slice(first, first + width), slice(start, start + length)
