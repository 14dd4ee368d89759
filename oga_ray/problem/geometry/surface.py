"""The interface of a surface: a smooth piece of a shape's boundary, for all of the span of time.

A surface has coordinates of its own, which it maps onto itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.tree import Term
from oga_ray.problem.geometry.box import Box, Face

# The share of a coordinate by which points of a surface are moved into the domain. Otherwise
# rounding could take them outside, where the data may not be defined.
INSET = 4e-15


class Plane(NamedTuple):
    """A plane of the unit box that is perpendicular to an axis."""

    axis: int
    position: float
    outward: float  # The component of the domain's outward normal along the axis: 1 or -1.


class Hits(NamedTuple):
    """The places at which some lines cross a surface."""

    line: np.ndarray  # The number of the line.
    share: np.ndarray  # How far along the line it is, from 0 to 1.
    normal: np.ndarray  # The outward normal there.

    @classmethod
    def none(cls, dim: int) -> "Hits":
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((0, dim)))

    @classmethod
    def joined(cls, parts: Sequence["Hits"]) -> "Hits":
        return cls(*map(np.concatenate, zip(*parts)))


class Proviso(NamedTuple):
    """What must hold beside a point of a surface, or another surface takes its place there."""

    side: Callable[[Tensor], Tensor]  # That of some shape: it is positive inside.
    is_behind: bool  # Whether it is asked on the side of the surface's own shape.
    is_inside: bool  # The answer that it must give.


@dataclass(frozen=True)
class Surface(ABC):
    """A whole face or sphere of a shape. Other shapes may cut some of it away."""

    name: str  # The name by which the user gives it a condition.
    box: Box  # The problem's box, to which unit coordinates refer.
    # The number of the cut-out that it bounds.
    hole: int | None = field(default=None, kw_only=True)
    provisos: tuple[Proviso, ...] = field(default=(), kw_only=True)

    @property
    def outward(self) -> int:
        """Return 1 if the domain's outward normal points out of the surface's shape, or else -1."""
        return 1 if self.hole is None else -1

    def owns(self, inner: Tensor, outer: Tensor) -> Tensor:
        """Return where the provisos hold, from points just inside and outside the domain."""
        found = torch.ones(len(inner), dtype=torch.bool, device=inner.device)
        for proviso in self.provisos:
            x = inner if proviso.is_behind == (self.hole is None) else outer
            found &= (proviso.side(x) >= 0) == proviso.is_inside
        return found

    def stretch(self, own: np.ndarray) -> np.ndarray | float:
        """Return the area per unit of its own coordinates (m, axes), as a multiple of `area`."""
        return 1.0

    @property
    def hull(self) -> Box:
        """Return a box around the surface, in the user's coordinates."""
        return self.box

    @property
    def joints(self) -> np.ndarray:
        """Return the values of its first coordinate at which one piece ends and another begins."""
        return np.zeros(0)

    @abstractmethod
    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        """Return where the lines from `starts` to `starts + steps` cross it, in the
        user's space.
        """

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
    def axes(self) -> list[int | None]:
        """Return the box's axis for each of the surface's own coordinates, or None for an angle."""

    @property
    @abstractmethod
    def normal_axes(self) -> list[int]:
        """Return the axes along which the normal can have a component."""

    @property
    @abstractmethod
    def normal(self) -> tuple[Term, ...]:
        """Return each component of the outward normal, as a formula of the position."""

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


def quadratic_roots(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the roots of a s² + b s + c as two rows. One that does not exist is not finite."""
    with np.errstate(all="ignore"):
        q = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
        return np.array([c / q, q / a])
