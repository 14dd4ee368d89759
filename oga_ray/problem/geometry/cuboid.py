"""A box as a shape, and its flat faces."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import Term
from oga_ray.problem.geometry.box import Box, Face
from oga_ray.problem.geometry.shape import Corners, Shape
from oga_ray.problem.geometry.sheet import UNNAMED
from oga_ray.problem.geometry.surface import INSET, Hits, Plane, Surface

FLUSH = 1e-10  # The share of a side by which rounding may take a flush box beyond a face.


@dataclass(frozen=True)
class Cuboid(Shape):
    """The shape that users call a box. For an ordinary differential equation it has no axes."""

    KEY = "box"
    SUITS_RIDGES = True
    FILLS_SPREAD = True

    box: Box

    @classmethod
    def read(cls, given: object, dim: int | None, label: str, scope: Scope) -> Self:
        return cls(Box.read(given, dim, label, scope))

    @classmethod
    def from_facts(cls, facts: Any) -> Self:
        lower = tuple(start for start, _ in facts)
        upper = tuple(end for _, end in facts)
        return cls(Box(lower, upper))

    def facts(self) -> Any:
        # Adding 0 turns -0.0 into 0.0, which would otherwise give another id.
        return [[start + 0.0, end + 0.0] for start, end in zip(self.box.lower, self.box.upper)]

    @property
    def hull(self) -> Box:
        return self.box

    def knots(self) -> np.ndarray:
        return np.array([[self.box.lower, self.box.upper]])

    @property
    def fills_hull(self) -> bool:
        return True

    @property
    def is_curved(self) -> bool:
        return False

    @property
    def planes(self) -> list[tuple[int, float]]:
        ends = zip(self.box.lower, self.box.upper)
        return [(axis, position) for axis, both in enumerate(ends) for position in both]

    def depth(self, x: Tensor) -> Tensor:
        if not self.dim:
            return x.new_full((len(x),), torch.inf)
        own = x[:, : self.dim]
        above_lower = own - x.new_tensor(self.box.lower)
        below_upper = x.new_tensor(self.box.upper) - own
        return torch.minimum(above_lower, below_upper).amin(1)

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        is_held = np.ones((), bool)
        for axis, side in enumerate(self.box.sides):
            is_held = is_held & (lower[axis] >= self.box.lower[axis] - FLUSH * side)
            is_held = is_held & (upper[axis] <= self.box.upper[axis] + FLUSH * side)
        return is_held

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        is_met = np.ones((), bool)
        for axis, side in enumerate(self.box.sides):
            is_met = is_met & (lower[axis] <= self.box.upper[axis] + FLUSH * side)
            is_met = is_met & (upper[axis] >= self.box.lower[axis] - FLUSH * side)
        return is_met

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        found: list[Surface] = []
        for face in self.box.faces:
            flat = Flat(name or UNNAMED, box, face, self.box, hole=hole)
            # The ends of a ball on a line keep its name.
            is_nameless = name is None or (hole is None and self.dim > 1)
            if is_nameless and flat.is_on_box:
                flat = replace(flat, name=face.name(axes))
            found.append(flat)
        return found


@dataclass(frozen=True)
class Flat(Surface):
    """A face of a box.

    Its own coordinates are those of the unit box.
    """

    side: Face  # Which face of the `bounded` box it is.
    bounded: Box

    @property
    def is_on_box(self) -> bool:
        """Whether it lies in the same face of the problem's box."""
        side = self.side
        return bool(abs(self._ends[int(side.upper), side.axis] - side.upper) <= FLUSH)

    @property
    def face(self) -> Face | None:
        is_whole = (self._ends == [[0], [1]]).all()
        return self.side if self.hole is None and is_whole else None

    @property
    def plane(self) -> Plane:
        axis = self.side.axis
        if self.face:
            return Plane(axis, float(self.side.upper), self.side.normal)
        outward = self.outward * self.side.normal
        inset = INSET * (1 + abs(self.box.lower[axis]) / self.box.sides[axis])
        position = self._ends[int(self.side.upper), axis] - outward * inset
        return Plane(axis, float(position), outward)

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        axis = self.side.axis
        if not steps[:, axis].any():
            return Hits.none(starts.shape[1])
        with np.errstate(all="ignore"):
            shares = (self._position - starts[:, axis]) / steps[:, axis]
            points = starts + shares[:, None] * steps
        is_within = (self.bounded.lower <= points) & (points <= self.bounded.upper)
        line = np.flatnonzero((shares >= 0) & (shares <= 1) & np.delete(is_within, axis, 1).all(1))
        return Hits(line, shares[line], np.tile(np.array(self.normal), (len(line), 1)))

    @property
    def hull(self) -> Box:
        return self.bounded

    @property
    def axes(self) -> list[int | None]:
        return [axis for axis in range(self.box.dim) if axis != self.side.axis]

    @property
    def normal_axes(self) -> list[int]:
        return [self.side.axis]

    @property
    def normal(self) -> tuple[Term, ...]:
        outward = self.plane.outward
        return tuple(outward * (axis == self.side.axis) + 0.0 for axis in range(self.bounded.dim))

    @cached_property
    def _ends(self) -> np.ndarray:
        """Return the two corners of the bounded box as rows, in unit coordinates."""
        ends = np.array([np.zeros(self.box.dim), np.ones(self.box.dim)])
        space = slice(self.bounded.dim)
        corners = np.array([self.bounded.lower, self.bounded.upper])
        ends[:, space] = (corners - self.box.lower[space]) / self.box.sides[space]
        return ends

    @property
    def _position(self) -> float:
        """Return the face's position on its axis, in the user's coordinates."""
        corner = self.bounded.upper if self.side.upper else self.bounded.lower
        return corner[self.side.axis]

    @property
    def window(self) -> np.ndarray:
        return np.delete(self._ends.clip(0, 1), self.side.axis, axis=1)

    @property
    def area(self) -> float:
        return self.box.volume / self.box.sides[self.side.axis]

    def at(self, own: Tensor) -> tuple[Tensor, Tensor]:
        axis, position, outward = self.plane
        count = own.shape[1]
        normal = own.new_zeros(self.box.dim)
        normal[axis] = outward
        unit = torch.cat([own[:axis], own.new_full((1, count), position), own[axis:]])
        return unit, normal.expand(count, -1)

    def level(self, x: Tensor) -> Tensor:
        return x[:, self.side.axis] - self._position

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        axis = self.side.axis
        is_across = (lower[axis] < self._position) & (self._position < upper[axis])
        return is_across & Cuboid(self.bounded).meets(lower, upper)

    def project(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = np.delete(unit, self.side.axis, axis=1).clip(*self.window)
        moved, normal = self.at(torch.from_numpy(own.T))
        return moved.numpy().T, normal.numpy()
