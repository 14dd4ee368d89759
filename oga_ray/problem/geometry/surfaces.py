"""The whole faces and spheres of which a domain's boundary is made. Each maps a box of its own evenly onto itself."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import Box, Face

INSET = 4e-15  # Of a coordinate. So rounding takes no point out of the domain, where its data may not be defined.
SMALL_PIECE = 1 / 256  # Of a sphere. Points on the whole of it find a larger one, and stored run ids depend on those.


@dataclass(frozen=True)
class Flat:
    """A face of the outer box or of a cut-out box."""

    name: str
    box: Box  # The problem's, whose unit coordinates are this surface's own.
    side: Face  # Of `shape`.
    shape: Box
    hole: int | None = None  # The number of the cut-out that it bounds.

    @property
    def face(self) -> Face | None:
        """The face of the problem's box that it is."""
        return self.side if self.hole is None else None

    @property
    def axes(self) -> list[int | None]:
        """For each of its own coordinates, the box's axis."""
        return [axis for axis in range(self.box.dim) if axis != self.side.axis]

    @property
    def normal_axes(self) -> list[int]:
        return [self.side.axis]

    @property
    def normal(self) -> tuple[tuple[float, float], ...]:
        """The outward normal as a + b x, along each axis of space."""
        sign = self.side.normal if self.hole is None else -self.side.normal
        return tuple((sign * (axis == self.side.axis), 0.0) for axis in range(self.shape.dim))

    @property
    def _ends(self) -> np.ndarray:
        ends = np.array([np.zeros(self.box.dim), np.ones(self.box.dim)])
        own = slice(self.shape.dim)
        ends[:, own] = (np.array([self.shape.lower, self.shape.upper]) - self.box.lower[own]) / self.box.sides[own]
        return ends

    @property
    def window(self) -> np.ndarray:
        """The least and the greatest of its own coordinates, as two rows."""
        return np.delete(self._ends.clip(0, 1), self.side.axis, axis=1)

    @property
    def area(self) -> float:
        """Its area per unit of its own coordinates."""
        return self.box.volume / self.box.sides[self.side.axis]

    def at(self, own: Tensor) -> tuple[Tensor, Tensor]:
        """Unit-box coordinates (dim, m) and the domain's outward normals (m, dim), from its own (dim - 1, m)."""
        axis = self.side.axis
        position = float(self.side.upper)
        normal = own.new_zeros(self.box.dim)
        normal[axis] = self.side.normal if self.hole is None else -self.side.normal
        if self.hole is not None:
            inset = INSET * (1 + abs(self.box.lower[axis]) / self.box.sides[axis])
            position = self._ends[int(self.side.upper), axis] + self.side.normal * inset
        unit = torch.cat([own[:axis], own.new_full((1, own.shape[1]), position), own[axis:]])
        return unit, normal.expand(own.shape[1], -1)


@dataclass(frozen=True)
class Round:
    """A sphere. Its own coordinates are the ball's angles, and then time."""

    name: str
    box: Box
    shape: Ball
    hole: int | None = None
    face = None

    @property
    def axes(self) -> list[int | None]:
        return [*[None] * self.shape.angles, *range(self.shape.dim, self.box.dim)]

    @property
    def normal_axes(self) -> list[int]:
        return [*range(self.shape.dim)]

    @property
    def normal(self) -> tuple[tuple[float, float], ...]:
        factor = (1 if self.hole is None else -1) / self.shape.radius
        return tuple((-factor * centre, factor) for centre in self.shape.centre)

    @cached_property
    def window(self) -> np.ndarray:
        """The least and the greatest of its own coordinates, as two rows. Of a huge ball, the piece within the box."""
        window = np.array([np.zeros(len(self.axes)), np.ones(len(self.axes))])
        angles = self.shape.angles_within(self.box)
        if np.diff(angles, axis=0).prod() < SMALL_PIECE:
            window[:, : self.shape.angles] = angles
        return window

    @property
    def area(self) -> float:
        ball = self.shape
        return ball.volume * ball.dim / ball.radius * math.prod(self.box.sides[ball.dim :])

    def at(self, own: Tensor) -> tuple[Tensor, Tensor]:
        return self.towards(self.shape.directions(own[: self.shape.angles]), own[self.shape.angles :])

    def towards(self, directions: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Unit-box coordinates (dim, m) and outward normals (m, dim), from unit vectors and the coordinate of time."""
        ball = self.shape
        outward = 1 if self.hole is None else -1
        radius = ball.radius - outward * INSET * max(map(abs, ball.hull.lower + ball.hull.upper))
        lower, sides, centre = times.new_tensor([self.box.lower[: ball.dim], self.box.sides[: ball.dim], ball.centre])
        unit = ((centre - lower)[:, None] + radius * directions) / sides[:, None]
        return torch.cat([unit, times]), torch.cat([outward * directions, torch.zeros_like(times)]).T


Surface = Flat | Round
