"""The interface of a surface: a smooth piece of a shape's boundary, for all of the span of time.

A surface has coordinates of its own, which it maps evenly onto itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from oga_ray.problem.geometry.box import Box, Face

# The share of a coordinate by which points of a surface are moved into the domain. Otherwise
# rounding could take them outside, where the data may not be defined.
INSET = 4e-15


class Plane(NamedTuple):
    """A plane of the unit box that is perpendicular to an axis."""

    axis: int
    position: float
    outward: float  # The component of the domain's outward normal along the axis: 1 or -1.


@dataclass(frozen=True)
class Surface(ABC):
    """A whole face or sphere of a shape. Other shapes may cut some of it away."""

    name: str  # The name by which the user gives it a condition.
    box: Box  # The problem's box, to which unit coordinates refer.
    # The number of the cut-out that it bounds.
    hole: int | None = field(default=None, kw_only=True)

    @property
    def face(self) -> Face | None:
        """Return the face of the problem's box that this surface is, if it is one."""
        return None

    @property
    def plane(self) -> Plane | None:
        """Return the plane in which the surface lies, if that is perpendicular to an axis."""
        return None

    @property
    @abstractmethod
    def hull(self) -> Box:
        """Return the box around the shape that the surface bounds, in the user's coordinates."""

    @property
    @abstractmethod
    def axes(self) -> list[int | None]:
        """Return the box's axis for each of the surface's own coordinates, or None for an angle."""

    @property
    @abstractmethod
    def normal_axes(self) -> list[int]:
        """Return the axes along which the normal can have a component."""

    @property
    @abstractmethod
    def normal(self) -> tuple[tuple[float, float], ...]:
        """Return (a, b) for each axis of space, where a + b x is the outward normal's component."""

    @property
    @abstractmethod
    def window(self) -> np.ndarray:
        """Return the least and the greatest of the surface's own coordinates, as two rows."""

    @property
    @abstractmethod
    def area(self) -> float:
        """Return the area per unit of the surface's own coordinates."""

    @abstractmethod
    def at(self, own: Tensor) -> tuple[Tensor, Tensor]:
        """Map its own coordinates to those of the unit box (dim, m) and outward
        normals (m, dim).
        """

    @abstractmethod
    def level(self, x: Tensor) -> Tensor:
        """Evaluate a smooth function that is 0 on the surface, with a slope of 1 across it."""

    @abstractmethod
    def crosses(self, lower: Sequence[np.ndarray], upper: Sequence[np.ndarray]) -> np.ndarray:
        """Return which boxes the surface passes through.

        Their corners have an array for each axis.
        """

    @abstractmethod
    def project(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move points (m, dim) of the unit box onto the surface.

        Return them, and the outward normals.

        A point that has no single nearest point on the surface becomes NaN.
        """
