"""A shape of the plane that is drawn out along a third axis. A cylinder is such a disc."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.shape import Corners, Shape, as_boxes
from oga_ray.problem.geometry.sheet import UNNAMED, Placed, Sheet, faces_under
from oga_ray.problem.geometry.surface import Hits, Proviso, Surface


@dataclass(frozen=True)
class Extrusion(Shape):
    """The points whose first two coordinates lie in a `base`, and whose third is in a `span`.

    Those are its own coordinates, which are the user's unless it is turned.
    """

    KEY = "extrude"

    base: Shape
    span: tuple[float, float]

    def facts(self) -> Any:
        return {self.base.KEY: self.base.facts(), "z": list(self.span)}

    @cached_property
    def frame(self) -> np.ndarray:
        """The directions of its own axes, as rows."""
        return np.eye(3)

    @property
    def hull(self) -> Box:
        return self.base.hull.times(Box(self.span[:1], self.span[1:]))

    def knots(self) -> np.ndarray:
        in_plane = self.base.knots()
        heights = np.broadcast_to(np.array(self.span)[:, None], (len(in_plane), 2, 1))
        lower, upper = np.concatenate([in_plane, heights], axis=2).transpose(1, 0, 2)
        return np.stack(_turned(lower, upper, self.frame), axis=1)

    def _own(self, x: Tensor) -> Tensor:
        return x[:, :3] @ x.new_tensor(self.frame.T)

    def _within_span(self, own: Tensor) -> Tensor:
        return torch.minimum(own[:, 2] - self.span[0], self.span[1] - own[:, 2])

    def depth(self, x: Tensor) -> Tensor:
        own = self._own(x)
        return torch.minimum(self.base.depth(own), self._within_span(own))

    def side(self, x: Tensor) -> Tensor:
        own = self._own(x)
        return torch.minimum(self.base.side(own), self._within_span(own))

    def own_corners(self, lower: Corners, upper: Corners) -> tuple[Corners, Corners]:
        """Return the boxes around these ones, in its own coordinates."""
        starts, ends, shape = as_boxes(lower, upper)
        starts, ends = _turned(starts, ends, self.frame.T)
        return list(starts.T.reshape(3, *shape)), list(ends.T.reshape(3, *shape))

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        lower, upper = self.own_corners(lower, upper)
        margin = 1e-10 * (self.span[1] - self.span[0])
        is_within = (self.span[0] - margin <= lower[2]) & (upper[2] <= self.span[1] + margin)
        return is_within & self.base.holds(lower[:2], upper[:2])

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        lower, upper = self.own_corners(lower, upper)
        is_within = (self.span[0] < upper[2]) & (lower[2] < self.span[1])
        return is_within & self.base.meets(lower[:2], upper[:2])

    def _box_of_base(self, box: Box) -> Box:
        """Return the box by whose faces the edges of the base are named."""
        return Box(box.lower[:2], box.upper[:2])

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        edges = self.base.surfaces(self._box_of_base(box), axes, name or UNNAMED, hole)
        found: list[Surface] = [
            Wall(edge.name, box, self, edge, hole=hole, provisos=edge.provisos) for edge in edges
        ]
        for end in (0, 1):
            cap = Cap(name or UNNAMED, box, self, end, hole=hole)
            (face,) = faces_under(cap.place(np.array([[0, 0], [0, 1], [1, 0]]))[0][None], box)
            if face and hole is None:
                cap = replace(cap, name=face.name(axes))
            found.append(replace(cap, provisos=(Proviso(self.side, True, True),)))
        return found


@dataclass(frozen=True)
class Cylinder(Extrusion):
    """A disc that is drawn out from one point to another, in any direction."""

    KEY = "cylinder"

    base: Ball
    ends: tuple[tuple[float, ...], ...]

    @classmethod
    def between(cls, ends: Sequence[Sequence[float]], radius: float) -> Self:
        first, last = (ends @ _frame_along(ends).T).tolist()
        return cls(Ball(tuple(first[:2]), radius), (first[2], last[2]), tuple(map(tuple, ends)))

    @cached_property
    def frame(self) -> np.ndarray:
        return _frame_along(self.ends)

    @classmethod
    def read(cls, given: object, dim: int | None, label: str, scope: Scope) -> Self:
        if dim not in (None, 3):
            raise CombinationError(f"{label}: has three axes, but dim is {dim}")
        table = read_table(given, ("ends", "radius"), label)
        written = np.array(table.get("ends"), dtype=object)
        if written.shape != (2, 3) or "radius" not in table:
            raise InputError(f"{label}: needs a `radius`, and two points [x, y, z] as its `ends`")
        ends = [[constant(x, f"{label}.ends", scope) + 0.0 for x in end] for end in written]
        radius = constant(table["radius"], f"{label}.radius", scope)
        if not radius > 0 or ends[0] == ends[1]:
            raise InputError(f"{label}: has no length or no radius, so it is empty")
        return cls.between(ends, radius)

    def facts(self) -> Any:
        return {"ends": [list(end) for end in self.ends], "radius": self.base.radius}

    @property
    def hull(self) -> Box:
        reach = self.base.radius * np.linalg.norm(self.frame[:2], axis=0)
        lower = np.min(self.ends, axis=0) - reach
        upper = np.max(self.ends, axis=0) + reach
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    def _box_of_base(self, box: Box) -> Box:
        return self.base.hull


@dataclass(frozen=True)
class Wall(Sheet):
    """What one surface of the base sweeps out. Its coordinates are that one's, and the height."""

    shape: Extrusion
    edge: Surface

    @property
    def space(self) -> int:
        return 3

    @property
    def normal_axes(self) -> list[int]:
        return np.flatnonzero(self.shape.frame[self.edge.normal_axes].any(0)).tolist()

    @property
    def window_in_space(self) -> np.ndarray:
        return np.c_[self.edge.window, [0.0, 1.0]]

    @property
    def measure(self) -> float:
        return self.edge.area * (self.shape.span[1] - self.shape.span[0])

    @property
    def joints(self) -> np.ndarray:
        return self.edge.joints

    def stretch(self, own: np.ndarray) -> np.ndarray | float:
        return self.edge.stretch(own[:, :1])

    def place(self, own: np.ndarray) -> Placed:
        unit, normal = self.edge.at(torch.from_numpy(own[:, :1].T))
        heights = np.interp(own[:, 1], [0, 1], self.shape.span)
        return self._lifted(unit.numpy().T, normal.numpy(), heights)

    def nearest(self, x: np.ndarray) -> Placed:
        own = x @ self.shape.frame.T
        box = self.edge.box
        unit, normal = self.edge.project((own[:, :2] - box.lower) / box.sides)
        return self._lifted(unit, normal, own[:, 2].clip(*self.shape.span))

    def _lifted(self, unit: np.ndarray, normal: np.ndarray, heights: np.ndarray) -> Placed:
        """Return points of the edge's unit box and their normals, at these heights."""
        box = self.edge.box
        frame = self.shape.frame
        return np.c_[box.lower + unit * box.sides, heights] @ frame, normal @ frame[:2]

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        frame = self.shape.frame
        line, share, normal = self.edge.hits(starts @ frame[:2].T, steps @ frame[:2].T)
        heights = (starts[line] + share[:, None] * steps[line]) @ frame[2]
        is_on = (self.shape.span[0] <= heights) & (heights <= self.shape.span[1])
        return Hits(line[is_on], share[is_on], normal[is_on] @ frame[:2])

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        lower, upper = self.shape.own_corners(lower, upper)
        is_within = (self.shape.span[0] < upper[2]) & (lower[2] < self.shape.span[1])
        return is_within & self.edge.crosses(lower[:2], upper[:2])


@dataclass(frozen=True)
class Cap(Sheet):
    """The first or the last `end` of an extrusion. Its coordinates span the hull of the base."""

    shape: Extrusion
    end: int

    @property
    def space(self) -> int:
        return 3

    @property
    def _direction(self) -> np.ndarray:
        return self.outward * (2 * self.end - 1) * self.shape.frame[2]

    @property
    def normal_axes(self) -> list[int]:
        return np.flatnonzero(self._direction).tolist()

    @property
    def measure(self) -> float:
        return self.shape.base.hull.volume

    def place(self, own: np.ndarray) -> Placed:
        hull = self.shape.base.hull
        return self._lifted(hull.lower + own * hull.sides)

    def nearest(self, x: np.ndarray) -> Placed:
        hull = self.shape.base.hull
        return self._lifted((x @ self.shape.frame[:2].T).clip(hull.lower, hull.upper))

    def _lifted(self, in_plane: np.ndarray) -> Placed:
        heights = np.full(len(in_plane), self.shape.span[self.end])
        normals = np.tile(self._direction, (len(in_plane), 1))
        return np.c_[in_plane, heights] @ self.shape.frame, normals

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        frame = self.shape.frame
        with np.errstate(all="ignore"):
            shares = (self.shape.span[self.end] - starts @ frame[2]) / (steps @ frame[2])
        line = np.flatnonzero((shares >= 0) & (shares <= 1))
        in_plane = (starts[line] + shares[line, None] * steps[line]) @ frame[:2].T
        line = line[self.shape.base.side(torch.from_numpy(in_plane)).numpy() >= 0]
        return Hits(line, shares[line], np.tile(self._direction, (len(line), 1)))

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        lower, upper = self.shape.own_corners(lower, upper)
        height = self.shape.span[self.end]
        return (
            (lower[2] < height) & (height < upper[2]) & self.shape.base.meets(lower[:2], upper[:2])
        )


def _frame_along(ends: Sequence[Sequence[float]]) -> np.ndarray:
    """Return three perpendicular directions as rows. The last leads from one end to the other."""
    direction = np.subtract(ends[1], ends[0])
    direction /= np.linalg.norm(direction)
    across = np.cross(np.eye(3)[np.abs(direction).argmin()], direction)
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(direction, across), direction])


def _turned(
    lower: np.ndarray, upper: np.ndarray, rotation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the boxes around these ones (boxes, 3), after their points have been rotated."""
    forwards = rotation.clip(0)
    backwards = rotation - forwards
    return lower @ forwards + upper @ backwards, upper @ forwards + lower @ backwards
