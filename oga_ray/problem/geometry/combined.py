"""Shapes that are made of others: a union, and one shape cut to another."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.shape import Corners, Shape, Sphere
from oga_ray.problem.geometry.sheet import UNNAMED
from oga_ray.problem.geometry.surface import Proviso, Surface


@dataclass(frozen=True)
class Union(Shape):
    """The points of any of the named `members`. A face that two share belongs to the first."""

    KEY = "union"

    members: tuple[tuple[str, Shape], ...]

    @property
    def _shapes(self) -> list[Shape]:
        return [shape for _, shape in self.members]

    def facts(self) -> Any:
        # A list keeps their order, which an id would lose of a table.
        return [[name, {shape.KEY: shape.facts()}] for name, shape in self.members]

    @property
    def hull(self) -> Box:
        lower = np.min([shape.hull.lower for shape in self._shapes], axis=0)
        upper = np.max([shape.hull.upper for shape in self._shapes], axis=0)
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    @property
    def spheres(self) -> list[Sphere]:
        return [sphere for shape in self._shapes for sphere in shape.spheres]

    def knots(self) -> np.ndarray:
        return np.concatenate([shape.knots() for shape in self._shapes])

    def depth(self, x: Tensor) -> Tensor:
        return reduce(torch.maximum, (shape.depth(x) for shape in self._shapes))

    def side(self, x: Tensor) -> Tensor:
        return reduce(torch.maximum, (shape.side(x) for shape in self._shapes))

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        return reduce(np.logical_or, (shape.holds(lower, upper) for shape in self._shapes))

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        return reduce(np.logical_or, (shape.meets(lower, upper) for shape in self._shapes))

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        """Return the members' surfaces. Those of a cut-out all have its name."""
        found = []
        for index, (own, shape) in enumerate(self.members):
            earlier = [Proviso(each.side, True, False) for each in self._shapes[:index]]
            for surface in shape.surfaces(box, axes, own if hole is None else name, hole):
                found.append(replace(surface, provisos=(*surface.provisos, *earlier)))
        return found


@dataclass(frozen=True)
class Intersection(Shape):
    """The points of a `shape` that lie within a `limit`. A face of both belongs to the shape."""

    KEY = "within"

    shape: Shape
    limit: Shape

    def facts(self) -> Any:
        return [{each.KEY: each.facts()} for each in (self.shape, self.limit)]

    @property
    def hull(self) -> Box:
        lower = np.maximum(self.shape.hull.lower, self.limit.hull.lower)
        upper = np.minimum(self.shape.hull.upper, self.limit.hull.upper)
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    @property
    def spheres(self) -> list[Sphere]:
        return [*self.shape.spheres, *self.limit.spheres]

    def knots(self) -> np.ndarray:
        return np.concatenate([self.shape.knots(), self.limit.knots()])

    def depth(self, x: Tensor) -> Tensor:
        return torch.minimum(self.shape.depth(x), self.limit.depth(x))

    def side(self, x: Tensor) -> Tensor:
        return torch.minimum(self.shape.side(x), self.limit.side(x))

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self.shape.holds(lower, upper) & self.limit.holds(lower, upper)

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self.shape.meets(lower, upper) & self.limit.meets(lower, upper)

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        found = []
        for surface in self.shape.surfaces(box, axes, name or UNNAMED, hole):
            provisos = (*surface.provisos, Proviso(self.limit.side, True, True))
            found.append(replace(surface, provisos=provisos))
        for surface in self.limit.surfaces(box, axes, name or UNNAMED, hole):
            provisos = (*surface.provisos, Proviso(self.shape.side, False, True))
            found.append(replace(surface, provisos=provisos))
        return found
