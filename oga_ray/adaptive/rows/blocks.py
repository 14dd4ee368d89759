"""Where the equation and its conditions are imposed: a tensor grid of points in each cell, and on its faces."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.slices import slices
from oga_ray.adaptive.steady.estimate import Sample
from oga_ray.adaptive.view import Window
from oga_ray.kernels.local import Sites
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.geometry.surfaces import Flat, Round
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.integrals import Integral
from oga_ray.problem.statement.operators import Jet, Operator
from oga_ray.ridges.quadrature.unit_box import gauss_nodes, gauss_weights

GAUSS_POINTS = (5, 3, 2, 2)  # For each axis of a cell, by dimension.
ASIDE = 1e-10  # From an interface to a point at which the diffusion is that of one side.


def points_per_cell(problem: Inspected, more: int = 0) -> int:
    return (GAUSS_POINTS[problem.box.dim - 1] + more) ** problem.box.dim


@dataclass(frozen=True)
class Points:
    """Points (m, dim) of the unit box, each with its cell, its place in that cell's grid, and its share of the cell."""

    unit: np.ndarray
    cell: np.ndarray
    place: np.ndarray  # (m, dim)
    share: np.ndarray

    def __getitem__(self, kept: np.ndarray) -> "Points":
        return Points(self.unit[kept], self.cell[kept], self.place[kept], self.share[kept])

    def moved(self, axis: int, position: float) -> "Points":
        return replace(self, unit=np.where(np.arange(self.unit.shape[1]) == axis, position, self.unit))


@dataclass(frozen=True)
class Side:
    sites: Sites
    x: Tensor  # In the user's coordinates.
    normal: Tensor
    quadrature: np.ndarray | None = None  # The weights of an integral over the points.


@dataclass(frozen=True)
class Block:
    """An operator at some points, summed over its sides: periodic faces and interfaces have two.

    An integral has a side for each row instead, and its `points` only have the times of the rows.
    """

    operator: Operator
    points: Points
    sides: list[Side]
    right: np.ndarray
    across: list[int]  # The axes of the normal. Inside there are none.

    @property
    def is_integral(self) -> bool:
        return self.sides[0].quadrature is not None

    def gathered(self, values: list[np.ndarray]) -> np.ndarray:
        """A value for each row, from those at the points of each side."""
        if self.is_integral:
            return np.array([side.quadrature @ own for side, own in zip(self.sides, values)])
        return sum(values[1:], values[0])


class Sampler:
    """Makes the blocks on Gauss points, or with a generator on random ones, which no network has been fitted to."""

    def __init__(self, window: Window, cells: Cells, random: np.random.Generator | None = None, more: int = 0) -> None:
        """A cell has so many `more` points along each axis than usual."""
        self._count = GAUSS_POINTS[window.problem.box.dim - 1] + more
        self.window = window
        self.cells = cells
        self.random = random
        self.problem = window.problem
        self.box = window.problem.box

    def blocks(self) -> list[Block]:
        """The first are those of the interior, one for each equation."""
        problem = self.problem
        inside = self._in_domain(self._grid(np.arange(len(self.cells))))
        if problem.equation is None:
            return [self._block(Operator("target", [VALUE], _value, self.box.dim, problem.target), inside)]
        blocks = [*(self._block(operator, inside) for operator in problem.equation.inside), *self._interfaces()]
        for part, operators in problem.equation.operators.items():
            blocks += self._on_part(part, operators) if operators else []
        blocks += map(self._integral, problem.equation.integrals)
        return [block for block in blocks if len(block.right)]

    def on(self, part: BoundaryPart | None, operator: Operator) -> list[Block]:
        """For a further operator: on a part of the boundary, or else inside."""
        if part is None:
            return [self._block(operator, self._in_domain(self._grid(np.arange(len(self.cells)))))]
        return [block for block in self._on_part(part, [operator]) if len(block.right)]

    def at(self, operator: Operator, unit: np.ndarray, right: np.ndarray) -> Block:
        """For one at given points, which belong to no cell."""
        none = np.zeros(len(unit), int)
        return replace(self._block(operator, Points(unit, none, 0 * unit, none + 1.0)), right=right)

    def inside(self) -> Sample:
        points = self._in_domain(self._grid(np.arange(len(self.cells))))
        weights = points.share * self.cells.volumes[points.cell]
        return Sample(self.window.sites(points.unit), weights / weights.sum(), self.problem.traits.has_null_space)

    def _grid(self, which: np.ndarray, flat: int | None = None) -> Points:
        """Points in these cells. Along a `flat` axis there is only one."""
        dim = self.box.dim
        count = self._count
        place = np.array([*itertools.product(*(range(1 if axis == flat else count) for axis in range(dim)))])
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
        return Points(unit.reshape(-1, dim), which.repeat(len(place)), places, shares)

    def _in_domain(self, points: Points) -> Points:
        domain = self.problem.domain
        return points if domain.is_box else points[domain.contains(torch.from_numpy(points.unit.T)).numpy()]

    def _on_plane(self, axis: int, position: float, normals: tuple[float, ...]) -> Points:
        """Points on a plane, from the cells that have it as a face with one of these outward normals."""
        touches = np.any([self.cells.on_plane(axis, position, normal) for normal in normals], axis=0)
        return self._grid(touches.nonzero()[0], axis).moved(axis, position)

    def _side(self, operator: Operator, unit: np.ndarray, normal: np.ndarray, aside: float = 0.0) -> Side:
        normal = np.broadcast_to(normal, unit.shape)
        inner = unit - aside * normal
        x = self.box.from_unit(torch.from_numpy(inner).T)
        return Side(self.window.sites(unit, operator.terms, inner), x, torch.from_numpy(normal.copy()))

    def _block(
        self, operator: Operator, points: Points, normal: np.ndarray | None = None, across: list[int] | None = None
    ) -> Block:
        side = self._side(operator, points.unit, np.zeros(1) if normal is None else normal)
        right = operator.right(side.x, side.normal).detach().numpy() if len(side.x) else np.zeros(0)
        return Block(operator, points, [side], right, across or [])

    def _on_part(self, part: BoundaryPart, operators: list[Operator]) -> Iterator[Block]:
        surface = part.surface
        if part.is_initial:
            yield from (self._initial(operator) for operator in operators)
        elif part.condition.type == "periodic":
            yield from self._periodic(part, operators)
        else:
            points, normal = self._on_flat(surface) if isinstance(surface, Flat) else self._on_round(surface)
            if part.found is not None and len(normal):
                held = part.holds_at(torch.from_numpy(points.unit.T), torch.from_numpy(normal)).numpy()
                points = points[held]
                normal = normal[held]
            yield from (self._block(operator, points, normal, surface.normal_axes) for operator in operators)

    def _on_flat(self, surface: Flat) -> tuple[Points, np.ndarray]:
        axis = surface.side.axis
        (unit, normal) = surface.at(torch.zeros(self.box.dim - 1, 1, dtype=torch.float64))
        points = self._on_plane(axis, float(unit[axis]), (float(normal[0, axis]),))
        own = np.delete(points.unit, axis, 1)
        (lower, upper) = surface.window
        points = points[((lower <= own) & (own <= upper)).all(1)]
        return points, np.tile(normal.numpy(), (len(points.unit), 1))

    def _on_round(self, surface: Round) -> tuple[Points, np.ndarray]:
        """The points of the cells that a sphere cuts, moved onto it along its radius, if they stay in their cell."""
        cells = self.cells
        space = surface.shape.dim
        points = self._grid(cells.on_sphere(surface.shape).nonzero()[0])
        offsets = (np.array(self.box.lower) + points.unit * self.box.sides)[:, :space] - surface.shape.centre
        directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-300)
        unit, normal = (
            each.numpy() for each in surface.towards(*map(torch.from_numpy, (directions.T, points.unit.T[space:])))
        )
        stays = ((cells.lower[points.cell] <= unit.T) & (cells.upper[points.cell] >= unit.T)).all(1) & offsets.any(1)
        points = replace(points, unit=unit.T)[stays]
        return replace(points, share=1 / np.bincount(points.cell)[points.cell]), normal[stays]

    def _initial(self, operator: Operator) -> Block:
        axis = self.box.dim - 1
        points = self._in_domain(self._on_plane(axis, 0.0, (-1,)))
        normal = -np.eye(axis + 1)[axis]
        return self._block(operator, points, normal, [axis])

    def _integral(self, integral: Integral) -> Block:
        operator = integral.operator
        sides = []
        right = []
        for unit, weights in slices(self.window, self.cells, self._count, self.random):
            sides.append(side := replace(self._side(operator, unit, np.zeros(1)), quadrature=weights))
            given = integral.value(side.x[:1]) if integral.value else None
            right.append(weights @ operator.right(side.x, side.normal).numpy() if given is None else float(given))
        first = np.array([side.sites.points[0] for side in sides])
        none = np.zeros(len(sides), int)
        return Block(operator, Points(first, none, 0 * first, none + 1 / len(sides)), sides, np.array(right), [])

    def _periodic(self, part: BoundaryPart, operators: list[Operator]) -> Iterator[Block]:
        (axis,) = part.surface.normal_axes
        normal = np.eye(self.box.dim)[axis]
        for points in (self._on_plane(axis, 0.0, (-1,)), self._on_plane(axis, 1.0, (1,))):
            if part.found is not None:
                unit = torch.from_numpy(points.moved(axis, 0.0).unit)
                points = points[part.holds_at(unit.T, torch.from_numpy(-normal).expand_as(unit)).numpy()]
            for operator in operators:
                sides = [self._side(operator, points.moved(axis, end).unit, (2 * end - 1) * normal) for end in (0, 1)]
                yield Block(operator, points, sides, np.zeros(len(points.unit)), [axis])

    def _interfaces(self) -> Iterator[Block]:
        """The value and the flux are continuous."""
        terms = self.problem.require_equation().divergence
        space = self.problem.domain.space
        for axis, planes in enumerate(self.window.materials.planes):
            if not (terms and planes):
                continue
            parts = [self._in_domain(self._on_plane(axis, plane, (-1, 1))) for plane in planes]
            points = Points(*map(np.concatenate, zip(*((p.unit, p.cell, p.place, p.share) for p in parts))))
            normal = np.eye(self.box.dim)[axis]
            for own, left in (([VALUE], _signed_value), terms.flux(None, [axis])):
                operator = Operator("interface", own, left, space)
                sides = [self._side(operator, points.unit, sign * normal, ASIDE) for sign in (1, -1)]
                yield Block(operator, points, sides, np.zeros(len(points.unit)), [axis])


def _value(x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return jet[VALUE]


def _signed_value(x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return normal.sum(1) * jet[VALUE]
