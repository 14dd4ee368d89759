"""The interface of a shape. Code outside this package asks a shape only what is listed here.

A new shape is a subclass of `Shape`, with a `Surface` for each smooth piece of its boundary, and an
entry in `SHAPES` of `reading`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.surface import Surface

# One corner of each of many boxes, as an array for each axis. The arrays broadcast to one shape.
Corners = Sequence[np.ndarray]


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

    @classmethod
    @abstractmethod
    def read(cls, given: object, dim: int | None, label: str, scope: Scope) -> Self:
        """Make the shape from what a user has written under its key, or raise `InputError`."""

    @classmethod
    @abstractmethod
    def from_facts(cls, facts: Any) -> Self:
        """Make the shape again from what `facts` has returned."""

    @abstractmethod
    def facts(self) -> Any:
        """Describe the shape as plain data. Run ids and stored networks depend on it."""

    @property
    @abstractmethod
    def hull(self) -> Box:
        """Return the smallest box around the shape."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """Return its length, area or volume."""

    @abstractmethod
    def depth(self, x: Tensor) -> Tensor:
        """Return how far inside each point (m, dim) lies. It is negative outside.

        Its size is never more than the distance to the boundary. A coordinate of time is ignored.
        """

    @abstractmethod
    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        """Return which boxes lie wholly inside the shape. In doubt, a box does not."""

    @abstractmethod
    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        """Return which boxes have points in the shape. In doubt, a box has."""

    @abstractmethod
    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        """Return the smooth pieces of its boundary, for a problem with this box and these axes.

        A cut-out has a `name`, and is the `hole` of that number. The outer shape has neither.
        """

    @abstractmethod
    def spread(self, uniform: Tensor) -> Tensor:
        """Spread points evenly over the shape, in the unit coordinates of its hull.

        `uniform` has random numbers in (0, 1): a row for each axis, perhaps one for time, and one
        to spare. The result has the row of time as it was, and lacks the spare one.
        """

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
