"""The sets of points over which a quantity is taken: the domain, a surface, or a single point.

Each has coordinates of its own, which it maps into the unit box of space.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch

from oga_ray.problem.geometry.cut_cells import CutCells
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.geometry.surface import Surface
from oga_ray.problem.statement.quantities import Quantity
from oga_ray.solution.quantities.boxes import Boxes, Nodes, gauss_rule

MOST_AXES = 3  # The most axes of space that Gauss's rule serves.
# The boxes along each of a curved surface's own coordinates, by the number of those.
CURVED_BOXES = (1, 32, 12, 6)
MANY_PIECES = 200  # A surface with more pieces than this has one box for each.
FINE_ARC = 0.5  # A box that a sphere crosses is at most this share of its radius wide.


class Extent(ABC):
    """A set of points in space."""

    window: np.ndarray  # The least and the greatest of its own coordinates, as two rows.
    density: float  # The constant part of `density_at`.
    surface: Surface | None = None  # The surface that gives its normal.

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    @abstractmethod
    def at(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map its own coordinates (m, axes) to points of the unit box and to normals, both
        (m, space).
        """

    @abstractmethod
    def holds(self, own: np.ndarray) -> np.ndarray:
        """Return which of these points belong to it."""

    @abstractmethod
    def boxes(self, cells: Boxes) -> Boxes:
        """Return boxes in its own coordinates that cover it, as fine as a function's cells."""

    def rule(self, boxes: Boxes, order: int) -> Nodes:
        """Return Gauss's rule on those parts of some boxes that belong to it."""
        return gauss_rule(boxes, order, None if self.is_whole else self.labels)

    def labels(self, own: np.ndarray) -> np.ndarray:
        """Return the number of each point's region, or NaN for a point that does not
        belong to it.
        """
        regions = self.domain.region_around(self._x(own)) if self.domain.regions else 0.0
        return np.where(self.holds(own), regions, np.nan)

    def density_at(self, own: np.ndarray) -> np.ndarray | float:
        """Return its volume or area per unit of its own coordinates, in the user's units."""
        if not self.domain.is_axisymmetric:
            return self.density
        return self.density * self.domain.swept(self._x(own))

    def _x(self, own: np.ndarray) -> np.ndarray:
        return self.domain.box.from_unit(torch.from_numpy(self.at(own)[0].T)).numpy()

    @property
    def is_whole(self) -> bool:
        """Whether it fills its window."""
        return self.domain.is_box and not self.domain.regions


class Interior(Extent):
    """The domain, or its `regions` of some numbers. Its own coordinates are those of
    the unit box.
    """

    def __init__(self, domain: Domain, regions: tuple[int, ...] = ()) -> None:
        super().__init__(domain)
        self.window = np.array([np.zeros(domain.space), np.ones(domain.space)])
        self.density = domain.box.volume
        self._regions = regions

    def at(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return own, np.zeros(own.shape)

    def holds(self, own: np.ndarray) -> np.ndarray:
        is_inside = self.domain.contains(torch.from_numpy(own.T)).numpy()
        if self._regions:
            is_inside &= np.isin(self.domain.region_around(self._x(own)), self._regions)
        return is_inside

    def rule(self, boxes: Boxes, order: int) -> Nodes:
        if self.is_whole:
            return super().rule(boxes, order)
        # Short stretches have fewer points. With one more, two orders differ on those too.
        x, weights, box, _ = CutCells(self.domain, boxes.lower, boxes.upper, order + 1).inside()
        unit = (x - self.domain.box.lower) / self.domain.box.sides
        kept = self.holds(unit) if self._regions else slice(None)
        return Nodes(unit[kept], weights[kept] / self.density, box[kept])

    def boxes(self, cells: Boxes) -> Boxes:
        return _along_the_outline(cells, self.domain)


class SpreadInterior(Interior):
    """A domain in many dimensions, where a ball fills next to nothing of its box.

    Its own coordinates are even numbers, which the outer shape spreads over itself.
    """

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.window = np.array([np.zeros(domain.space + 1), np.ones(domain.space + 1)])
        self.density = domain.outer.volume

    def at(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner = torch.from_numpy(own.T.clip(1e-16, 1 - 1e-16))
        return super().at(self.domain.spread(inner).numpy().T)

    def holds(self, own: np.ndarray) -> np.ndarray:
        return super().holds(self.at(own)[0])


class OnSurface(Extent):
    """What is left of one surface of a shape as a part of the boundary."""

    surface: Surface

    def __init__(self, domain: Domain, surface: Surface) -> None:
        super().__init__(domain)
        self.surface = surface
        self.window = surface.window
        self.density = surface.area

    def at(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit, normal = self.surface.at(torch.from_numpy(own.T))
        return unit.numpy().T, normal.contiguous().numpy()

    def density_at(self, own: np.ndarray) -> np.ndarray | float:
        return super().density_at(own) * self.surface.stretch(own)

    def holds(self, own: np.ndarray) -> np.ndarray:
        return self.domain.borders(self.surface, *self.surface.at(torch.from_numpy(own.T))).numpy()

    def boxes(self, cells: Boxes) -> Boxes:
        plane = self.surface.plane
        if plane is None:
            count = CURVED_BOXES[self.window.shape[1]]
            edges = list(np.linspace(self.window[0], self.window[1], count + 1).T)
            if len(joints := self.surface.joints):
                edges[0] = np.union1d(edges[0], joints)
            if len(joints) > MANY_PIECES:
                edges[1:] = self.window.T[1:]
            return Boxes.between(edges)

        cells = _along_the_outline(cells, self.domain)
        # A little inside the domain, the plane passes through exactly one layer of cells.
        position = plane.position - plane.outward * min(1e-8, cells.widths[:, plane.axis].min() / 2)
        is_above = cells.lower[:, plane.axis] <= position
        cells = cells[is_above & (position < cells.upper[:, plane.axis])]
        lower = np.delete(cells.lower, plane.axis, axis=1).clip(*self.window)
        upper = np.delete(cells.upper, plane.axis, axis=1).clip(*self.window)
        return Boxes(lower, upper)[(lower < upper).all(1)]


class AtPoint(Extent):
    """A single point of the unit box.

    It has no coordinates of its own, and counts with weight 1.
    """

    def __init__(self, domain: Domain, unit: np.ndarray, surface: Surface | None) -> None:
        super().__init__(domain)
        self.window = np.zeros((2, 0))
        self.density = 1.0
        self.surface = surface
        self._unit = unit
        self._normal = surface.project(unit[None])[1][0] if surface else np.zeros(len(unit))

    def at(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(self._unit, (len(own), 1)), np.tile(self._normal, (len(own), 1))

    def density_at(self, own: np.ndarray) -> float:
        return 1.0

    def holds(self, own: np.ndarray) -> np.ndarray:
        return np.ones(len(own), bool)

    def boxes(self, cells: Boxes) -> Boxes:
        return Boxes.between([])


def extents_of(quantity: Quantity, domain: Domain) -> list[Extent]:
    """Return the extents over which a quantity is taken, in a domain without time."""
    if quantity.at is not None:
        unit = np.array(quantity.at)
        surfaces = domain.surfaces_through(unit) if quantity.over else []
        surface = next((each for each in surfaces if each.name in quantity.over), None)
        return [AtPoint(domain, unit, surface)]
    if quantity.over:
        return [extent for extent in boundary_of(domain) if extent.surface.name in quantity.over]
    if domain.space > MOST_AXES:
        return [SpreadInterior(domain)]
    return [Interior(domain, quantity.regions)]


def boundary_of(domain: Domain) -> list[OnSurface]:
    """Return an extent for each surface that bounds a domain."""
    surfaces = [each for each in domain.surfaces if domain.is_box or domain.touches(each)]
    return [OnSurface(domain, surface) for surface in surfaces]


def _along_the_outline(cells: Boxes, domain: Domain) -> Boxes:
    """Cut cells until each one's corners show where the domain's boundary passes through it.

    They then end on the flat faces, and hold only a short arc of a sphere that rises or falls.
    """
    if domain.is_box:
        return cells
    origin = np.array(domain.box.lower)
    sides = np.array(domain.box.sides)

    def corners(boxes: Boxes) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return list((origin + sides * boxes.lower).T), list((origin + sides * boxes.upper).T)

    for shape in domain.shapes:
        for axis, position in domain.unit_planes(shape):
            cells = cells.cut(axis, position, shape.meets(*corners(cells)))
    for sphere in domain.spheres:
        for axis in range(domain.space):
            centre = (sphere.centre[axis] - origin[axis]) / sides[axis]
            cells = cells.cut(axis, centre, sphere.crosses(*corners(cells)))
            while True:
                is_wide = cells.widths[:, axis] * sides[axis] > FINE_ARC * sphere.radius
                is_coarse = is_wide & sphere.crosses(*corners(cells))
                if not is_coarse.any():
                    break
                cells = cells[~is_coarse] + cells[is_coarse].halved([axis])
    return cells
