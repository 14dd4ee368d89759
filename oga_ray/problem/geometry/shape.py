"""The interface of a shape. Code outside this package asks a shape only what is listed here.

A new shape is a subclass of `Shape`, with a `Surface` for each smooth piece of its boundary, and an
entry in `reading`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.surface import Surface

# One corner of each of many boxes, as an array for each axis. The arrays broadcast to one shape.
Corners = Sequence[np.ndarray]


def as_boxes(lower: Corners, upper: Corners) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return corners as two arrays (boxes, dim), and the shape in which the boxes were arranged."""
    ends = np.stack(np.broadcast_arrays(*lower, *upper), axis=-1)
    starts, ends_of_boxes = np.split(ends.reshape(-1, ends.shape[-1]), 2, axis=1)
    return starts, ends_of_boxes, ends.shape[:-1]


def orthants(centre: Sequence[float], hull: Box) -> np.ndarray:
    """Return the boxes between a centre and each corner of a hull, as (boxes, 2, dim)."""
    corners = np.array(list(itertools.product(*zip(hull.lower, hull.upper))))
    return np.sort(np.stack([corners, np.broadcast_to(centre, corners.shape)], axis=1), axis=1)


@dataclass(frozen=True)
class Sphere:
    """A sphere on which a part of a boundary lies. In the plane it is a circle."""

    centre: tuple[float, ...]
    radius: float

    @property
    def dim(self) -> int:
        return len(self.centre)

    def depth(self, x: Tensor) -> Tensor:
        """Return how far inside the sphere each point (m, dim) lies. It is negative outside."""
        return self.radius - (x[:, : self.dim] - x.new_tensor(self.centre)).norm(dim=1)

    def distances(self, lower: Corners, upper: Corners) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances from the centre to the nearest and the farthest
        point of each box.
        """
        nearest = np.zeros(())
        farthest = np.zeros(())
        for start, end, centre in zip(lower, upper, self.centre):
            below = start - centre
            above = end - centre
            nearest = nearest + np.maximum(below, -above).clip(0) ** 2
            farthest = farthest + np.maximum(-below, above) ** 2
        return np.sqrt(nearest), np.sqrt(farthest)

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        """Return which boxes the sphere passes through."""
        nearest, farthest = self.distances(lower, upper)
        return (nearest < self.radius) & (self.radius < farthest)


class Shape(ABC):
    """A closed set of points in space, in the user's coordinates."""

    KEY: ClassVar[str]  # Its key in a problem file, and in a stored network.

    SUITS_RIDGES: ClassVar[bool] = False  # Whether the quadratures of ridges can be cut to it.
    FILLS_SPREAD: ClassVar[bool] = False  # Whether all points of `spread` lie inside it.

    @abstractmethod
    def facts(self) -> Any:
        """Describe the shape as plain data. Run ids and stored networks depend on it."""

    @property
    @abstractmethod
    def hull(self) -> Box:
        """Return the smallest box around the shape."""

    @property
    def volume(self) -> float:
        """Return the volume that `spread` fills, which is that of the hull unless a shape knows
        more.
        """
        return self.hull.volume

    @abstractmethod
    def depth(self, x: Tensor) -> Tensor:
        """Return how far inside each point (m, dim) lies. It is negative outside.

        Its size is never more than the distance to the boundary. A coordinate of time is ignored.
        """

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        """Return which boxes lie wholly inside the shape. In doubt, a box does not."""
        depths, radii = self._at_centres(lower, upper)
        return depths >= radii

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        """Return which boxes have points in the shape. In doubt, a box has."""
        depths, radii = self._at_centres(lower, upper)
        return depths > -radii

    def _at_centres(self, lower: Corners, upper: Corners) -> tuple[np.ndarray, np.ndarray]:
        """Return the depth at the centre of each box, and half the length of its diagonal."""
        starts, ends, shape = as_boxes(lower, upper)
        depths = self.depth(torch.from_numpy((starts + ends) / 2)).numpy()
        return depths.reshape(shape), np.linalg.norm(ends - starts, axis=1).reshape(shape) / 2

    @abstractmethod
    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        """Return the parts of its boundary, for a problem with this box and these axes.

        A cut-out has a `name`, and is the `hole` of that number. A member of a union has a name.
        """

    def spread(self, uniform: Tensor) -> Tensor:
        """Spread points evenly over the shape or its hull, in the unit coordinates of that hull.

        `uniform` has random numbers in (0, 1): a row for each axis, perhaps one for time, and one
        to spare. The result has the row of time as it was, and lacks the spare one.
        """
        return uniform[:-1]

    @abstractmethod
    def knots(self) -> np.ndarray:
        """Return boxes (boxes, 2, dim) at whose ends the boundary bends or turns back.

        Between those ends, it is the graph of a smooth function.
        """

    def side(self, x: Tensor) -> Tensor:
        """Return numbers that have the sign of `depth`. Those may be quicker to find."""
        return self.depth(x)

    @property
    def dim(self) -> int:
        return self.hull.dim

    @property
    def fills_hull(self) -> bool:
        """Return whether the shape is all of its hull, so that no quadrature has to
        be cut to it.
        """
        return False

    @property
    def is_curved(self) -> bool:
        """Return whether some of its boundary is not perpendicular to an axis."""
        return True

    @property
    def planes(self) -> list[tuple[int, float]]:
        """Return the axis and the position of each face that is perpendicular to an axis."""
        return []

    @property
    def spheres(self) -> list[Sphere]:
        """Return the spheres on which parts of its boundary lie. Cells and neurons follow them."""
        return []
