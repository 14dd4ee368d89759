"""Where the equation and its conditions are imposed: a tensor grid of points in each cell, and on
its faces.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.jumps import Jumps, has_pressure
from oga_ray.adaptive.rows.sample import Sample
from oga_ray.adaptive.rows.slices import slices
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local import Sites
from oga_ray.numerics.gauss import gauss_nodes, gauss_weights
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.geometry.cut_cells import CutCells, CutPoints
from oga_ray.problem.geometry.surface import Plane, Surface
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.integrals import Integral
from oga_ray.problem.statement.operators import Jet, Operator

GAUSS_POINTS = (5, 3, 2, 2)  # The Gauss points along each axis of a cell, by the number of axes.
ASIDE = 1e-10  # The distance from an interface at which the diffusion is read for one of its sides.


def points_per_cell(problem: Inspected, more: int = 0) -> int:
    return (GAUSS_POINTS[problem.box.dim - 1] + more) ** problem.box.dim


@dataclass(frozen=True)
class CellPoints:
    """Points (m, dim) of the unit box, each with its cell, its place there, and its share of it."""

    unit: np.ndarray
    cell: np.ndarray
    place: np.ndarray  # (m, dim)
    share: np.ndarray

    def __getitem__(self, kept: np.ndarray) -> "CellPoints":
        return CellPoints(self.unit[kept], self.cell[kept], self.place[kept], self.share[kept])

    def moved(self, axis: int, position: float) -> "CellPoints":
        """Return the same points with this position on one axis."""
        return replace(
            self, unit=np.where(np.arange(self.unit.shape[1]) == axis, position, self.unit)
        )


@dataclass(frozen=True)
class Side:
    """The points at which one side of a block is evaluated."""

    sites: Sites
    x: Tensor  # The points in the user's coordinates.
    normal: Tensor
    quadrature: np.ndarray | None = None  # The weights of an integral over the points.


@dataclass(frozen=True)
class Block:
    """An operator at some points, summed over its sides. Periodic faces and interfaces have two.

    An integral has a side for each row instead, and its `points` only have the times of the rows.
    """

    operator: Operator
    points: CellPoints
    sides: list[Side]
    right: np.ndarray
    across: list[int]  # The axes of the normal. Inside there are none.

    @property
    def is_integral(self) -> bool:
        return self.sides[0].quadrature is not None

    @property
    def gives_values(self) -> bool:
        """Return whether it sets one unknown's value on the boundary or at the start."""
        term, *others = self.operator.terms
        return bool(self.across and len(self.right)) and not (others or term.order)

    def gathered(self, values: list[np.ndarray]) -> np.ndarray:
        """Combine the values at the points of each side into a value for each row."""
        if self.is_integral:
            return np.array([side.quadrature @ own for side, own in zip(self.sides, values)])
        return sum(values[1:], values[0])


class Sampler:
    """Makes the blocks of a problem on some cells.

    Their points are Gauss points. With a random generator they are fresh points instead, to which
    no network has been fitted.
    """

    def __init__(
        self,
        view: ProblemView,
        cells: Cells,
        random: np.random.Generator | None = None,
        more: int = 0,
    ) -> None:
        """Give each cell so many `more` points along each axis than usual."""
        self._count = GAUSS_POINTS[view.problem.box.dim - 1] + more
        self.view = view
        self.cells = cells
        self.random = random
        self.problem = view.problem
        self.box = view.problem.box

    def blocks(self) -> list[Block]:
        """Make all blocks of the problem.

        The first are those of the interior, one for each equation.
        """
        problem = self.problem
        inside = self._inside()
        if problem.equation is None:
            return [
                self._block(
                    Operator("target", [VALUE], _value, self.box.dim, problem.target), inside
                )
            ]
        blocks = [
            *(self._block(operator, inside) for operator in problem.equation.inside),
            *self._interfaces(),
        ]
        blocks += self._conditions()
        blocks += map(self._integral, problem.equation.integrals)
        return [block for block in blocks if len(block.right)]

    def _conditions(self) -> list[Block]:
        """Make the blocks of all parts of the boundary."""
        blocks: list[Block] = []
        for part, operators in self.problem.require_equation().operators.items():
            if operators:
                blocks += self._on_part(part, operators)
        return blocks

    def on(self, part: BoundaryPart | None, operator: Operator) -> list[Block]:
        """Make the blocks of a further operator, on a part of the boundary or else inside."""
        if part is None:
            return [self._block(operator, self._inside())]
        return [block for block in self._on_part(part, [operator]) if len(block.right)]

    def at(
        self, operator: Operator, unit: np.ndarray, normal: np.ndarray, right: np.ndarray
    ) -> Block:
        """Make the block of an operator at given points, which belong to no cell."""
        none = np.zeros(len(unit), int)
        points = CellPoints(unit, none, 0 * unit, none + 1.0)
        return Block(operator, points, [self._side(operator, unit, normal)], right, [])

    def inside(self) -> Sample:
        """Return the points inside the domain, with their weights."""
        points = self._inside()
        if has_pressure(self.problem):
            jumps = jumps_in(self.cells, Sampler(self.view, self.cells)._conditions())
            points = points[jumps.is_clear(points.unit)]
        weights = points.share * self.cells.volumes[points.cell]
        return Sample(
            self.view.sites(points.unit),
            weights / weights.sum(),
            self.problem.traits.has_null_space,
        )

    @property
    def _is_cut(self) -> bool:
        """Whether surfaces may pass through the cells."""
        return not self.problem.domain.suits_ridges

    @cached_property
    def _cut_cells(self) -> CutCells:
        domain = self.problem.domain
        lower = self.cells.lower[:, : domain.space]
        upper = self.cells.upper[:, : domain.space]
        return CutCells(domain, lower, upper, self._count, self.random)

    def _inside(self) -> CellPoints:
        if self._is_cut:
            return self._in_cells(self._cut_cells.inside(), [])[0]
        return self._in_domain(self._grid(np.arange(len(self.cells))))

    def _in_cells(self, rule: CutPoints, across: list[int]) -> tuple[CellPoints, np.ndarray]:
        """Return the points and normals of a rule in space, at each of their cells' times.

        The rule is on a surface whose normal has the axes `across`, or with none inside the domain.
        """
        space = self.problem.domain.space
        sides = np.array(self.box.sides[:space])
        cell = rule.box
        lengths = self.cells.widths[cell, :space] * sides
        share = rule.weights / lengths.prod(1)
        if across:
            share *= lengths[:, across].prod(1) ** (1 / len(across))
        unit = (rule.x - self.box.lower[:space]) / sides
        normal = rule.normal

        if self.problem.domain.time:
            count = self._count
            if self.random:
                within = (np.arange(count) + self.random.random((len(self.cells), count))) / count
                in_time = np.full(count, 1 / count)
            else:
                within = np.tile(gauss_nodes(count), (len(self.cells), 1))
                in_time = gauss_weights(count) / gauss_weights(count).sum()
            times = self.cells.lower[cell, -1:] + self.cells.widths[cell, -1:] * within[cell]
            unit = np.c_[unit.repeat(count, 0), times.ravel()]
            normal = np.pad(normal.repeat(count, 0), ((0, 0), (0, 1)))
            share = np.outer(share, in_time).ravel()
            cell = cell.repeat(count)
        place = (unit - self.cells.lower[cell]) / self.cells.widths[cell] * self._count
        return CellPoints(unit, cell, place.astype(int).clip(0, self._count - 1), share), normal

    def _grid(self, which: np.ndarray, flat: int | None = None) -> CellPoints:
        """Place a grid of points in each of these cells. Along a `flat` axis it has only one."""
        dim = self.box.dim
        count = self._count
        place = np.array(
            [*itertools.product(*(range(1 if axis == flat else count) for axis in range(dim)))]
        )
        if self.random:
            drawn = (np.arange(count) + self.random.random((len(which), dim, count))) / count
            within = drawn[:, np.arange(dim), place]
            share = np.full(len(place), 1 / len(place))
        else:
            within = np.array(gauss_nodes(count))[place]
            share = gauss_weights(count)[place].prod(1)
        unit = self.cells.lower[which, None] + self.cells.widths[which, None] * within
        places = np.tile(place, (len(which), 1))
        shares = np.tile(share / share.sum(), len(which))
        return CellPoints(unit.reshape(-1, dim), which.repeat(len(place)), places, shares)

    def _in_domain(self, points: CellPoints) -> CellPoints:
        domain = self.problem.domain
        if domain.is_box:
            return points
        return points[domain.contains(torch.from_numpy(points.unit.T)).numpy()]

    def _on_plane(self, axis: int, position: float, normals: tuple[float, ...]) -> CellPoints:
        """Place points on a plane, in the cells that have it as a face with one of these outward
        normals.
        """
        touches = np.any(
            [self.cells.on_plane(axis, position, normal) for normal in normals], axis=0
        )
        return self._grid(touches.nonzero()[0], axis).moved(axis, position)

    def _side(
        self,
        operator: Operator,
        unit: np.ndarray,
        normal: np.ndarray,
        aside: np.ndarray | float = 0.0,
    ) -> Side:
        """Make a side at these points, whose data are read so far `aside` from them, against the
        normal.
        """
        normal = np.broadcast_to(normal, unit.shape)
        inner = unit - aside * normal
        x = self.box.from_unit(torch.from_numpy(inner).T)
        return Side(
            self.view.sites(unit, operator.terms, inner), x, torch.from_numpy(normal.copy())
        )

    def _block(
        self,
        operator: Operator,
        points: CellPoints,
        normal: np.ndarray | None = None,
        across: list[int] | None = None,
    ) -> Block:
        side = self._side(operator, points.unit, np.zeros(1) if normal is None else normal)
        right = operator.right(side.x, side.normal).detach().numpy() if len(side.x) else np.zeros(0)
        return Block(operator, points, [side], right, across or [])

    def _on_part(self, part: BoundaryPart, operators: list[Operator]) -> Iterator[Block]:
        """Yield a block for each of the operators on a part of the boundary."""
        if part.is_initial:
            yield from map(self._initial, operators)
            return
        if part.condition.type == "periodic":
            yield from self._periodic(part, operators)
            return
        surface = part.surface
        if self._is_cut:
            rule = self._cut_cells.on(self.problem.domain.surfaces.index(surface))
            points, normal = self._in_cells(rule, surface.normal_axes)
        elif surface.plane:
            points, normal = self._on_cell_faces(surface, surface.plane)
        else:
            points, normal = self._projected_onto(surface)
        if part.found is not None and len(normal):
            held = part.holds_at(torch.from_numpy(points.unit.T), torch.from_numpy(normal)).numpy()
            points = points[held]
            normal = normal[held]
        for operator in operators:
            yield self._block(operator, points, normal, surface.normal_axes)

    def _on_cell_faces(self, surface: Surface, plane: Plane) -> tuple[CellPoints, np.ndarray]:
        """Return points and normals on a surface that lies in a plane between the cells."""
        points = self._on_plane(plane.axis, plane.position, (plane.outward,))
        own = np.delete(points.unit, plane.axis, 1)
        lower, upper = surface.window
        points = points[((lower <= own) & (own <= upper)).all(1)]
        normal = np.zeros(points.unit.shape)
        normal[:, plane.axis] = plane.outward
        return points, normal

    def _projected_onto(self, surface: Surface) -> tuple[CellPoints, np.ndarray]:
        """Return points and normals on a surface that passes through the cells.

        The points of those cells are moved onto it. Those that would leave their cell are dropped.
        """
        cells = self.cells
        points = self._grid(cells.crossed_by(surface).nonzero()[0])
        unit, normal = surface.project(points.unit)
        stays = ((cells.lower[points.cell] <= unit) & (unit <= cells.upper[points.cell])).all(1)
        points = replace(points, unit=unit)[stays]
        shares = 1 / np.bincount(points.cell)[points.cell]
        return replace(points, share=shares), normal[stays]

    def _initial(self, operator: Operator) -> Block:
        axis = self.box.dim - 1
        points = self._in_domain(self._on_plane(axis, 0.0, (-1,)))
        normal = -np.eye(axis + 1)[axis]
        return self._block(operator, points, normal, [axis])

    def _integral(self, integral: Integral) -> Block:
        """Make the block of a condition on an integral, with a row for each time at which it is
        imposed.
        """
        operator = integral.operator
        sides = []
        right = []
        for unit, weights in slices(self.view, self.cells, self._count, self.random):
            side = replace(self._side(operator, unit, np.zeros(1)), quadrature=weights)
            sides.append(side)
            if integral.value:
                right.append(float(integral.value(side.x[:1])))
            else:
                right.append(weights @ operator.right(side.x, side.normal).numpy())
        first = np.array([side.sites.points[0] for side in sides])
        none = np.zeros(len(sides), int)
        return Block(
            operator,
            CellPoints(first, none, 0 * first, none + 1 / len(sides)),
            sides,
            np.array(right),
            [],
        )

    def _periodic(self, part: BoundaryPart, operators: list[Operator]) -> Iterator[Block]:
        """Yield the blocks that join the two faces of a periodic axis."""
        (axis,) = part.surface.normal_axes
        normal = np.eye(self.box.dim)[axis]
        for points in (self._on_plane(axis, 0.0, (-1,)), self._on_plane(axis, 1.0, (1,))):
            if part.found is not None:
                unit = torch.from_numpy(points.moved(axis, 0.0).unit)
                points = points[
                    part.holds_at(unit.T, torch.from_numpy(-normal).expand_as(unit)).numpy()
                ]
            for operator in operators:
                sides = [
                    self._side(operator, points.moved(axis, end).unit, (2 * end - 1) * normal)
                    for end in (0, 1)
                ]
                yield Block(operator, points, sides, np.zeros(len(points.unit)), [axis])

    def _interfaces(self) -> Iterator[Block]:
        """Yield the blocks that make the value and the flux continuous between materials."""
        equation = self.problem.require_equation()
        domain = self.problem.domain
        if domain.regions:
            axes = list(range(domain.space))
            points, normal = self._in_cells(self._cut_cells.between_regions(), axes)
            yield from self._across(points, normal, axes, domain.aside / np.array(self.box.sides))
        for axis, planes in enumerate(self.view.materials.planes):
            if not (equation.divergence and planes):
                continue
            parts = [self._in_domain(self._on_plane(axis, plane, (-1, 1))) for plane in planes]
            points = CellPoints(
                *map(np.concatenate, zip(*((p.unit, p.cell, p.place, p.share) for p in parts)))
            )
            yield from self._across(points, np.eye(self.box.dim)[axis], [axis], ASIDE)

    def _across(
        self, points: CellPoints, normal: np.ndarray, axes: list[int], aside: np.ndarray | float
    ) -> Iterator[Block]:
        for operator in self.problem.require_equation().across_interfaces(axes):
            sides = [self._side(operator, points.unit, sign * normal, aside) for sign in (1, -1)]
            yield Block(operator, points, sides, np.zeros(len(points.unit)), axes)


def jumps_in(cells: Cells, blocks: list[Block]) -> Jumps:
    """Return the jumps in the values that these blocks give on the boundary."""
    by_unknown = defaultdict(list)
    for block in blocks:
        if block.gives_values:
            by_unknown[block.operator.terms[0].unknown].append((block.points.cell, block.right))
    given = []
    for own in by_unknown.values():
        cell, values = map(np.concatenate, zip(*own))
        given.append((cell, values))
    return Jumps.of(cells, given)


def _value(x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return jet[VALUE]
