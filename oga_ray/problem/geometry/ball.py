"""A ball in any dimension, and its sphere as a surface."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.calculus import product, total
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import Argument, Term
from oga_ray.problem.geometry.box import MAX_DIM, Box
from oga_ray.problem.geometry.cuboid import Cuboid
from oga_ray.problem.geometry.shape import Corners, Shape, Sphere, orthants
from oga_ray.problem.geometry.surface import INSET, Hits, Surface, quadratic_roots

# A sphere of which the box holds less than this share gets its points on that piece alone. Points
# on the whole sphere find a larger piece, and stored run ids depend on those.
SMALL_PIECE = 1 / 256


@dataclass(frozen=True)
class Ball(Shape):
    """The points within a radius of a centre. In one dimension it is an interval."""

    KEY = "ball"
    SUITS_RIDGES = True
    FILLS_SPREAD = True

    centre: tuple[float, ...]
    radius: float

    @classmethod
    def read(cls, given: object, dim: int | None, label: str, scope: Scope) -> Self:
        """Read a table with a radius and a centre. One number as the centre serves every axis."""
        table = read_table(given, ("centre", "center", "radius"), label)
        if "radius" not in table or {"centre", "center"} <= table.keys():
            raise InputError(f"{label}: needs a radius and one centre")
        centre = read_centre(table, dim, label, scope)
        radius = constant(table["radius"], f"{label}.radius", scope)
        if not radius > 0:
            raise InputError(f"{label}.radius: is {radius:g}, so the ball is empty")
        return cls(centre, radius)

    @classmethod
    def from_facts(cls, facts: Any) -> Self:
        return cls(tuple(facts["centre"]), facts["radius"])

    def facts(self) -> Any:
        return {"centre": list(self.centre), "radius": self.radius}

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def hull(self) -> Box:
        lower = tuple(each - self.radius for each in self.centre)
        upper = tuple(each + self.radius for each in self.centre)
        return Box(lower, upper)

    @property
    def fills_hull(self) -> bool:
        return self.dim == 1

    @property
    def sphere(self) -> Sphere:
        return Sphere(self.centre, self.radius)

    @property
    def spheres(self) -> list[Sphere]:
        return [self.sphere]

    @property
    def volume(self) -> float:
        return (math.pi**0.5 * self.radius) ** self.dim / math.gamma(self.dim / 2 + 1)

    @property
    def angles(self) -> int:
        """Return how many numbers `directions` takes for one direction."""
        return self.dim - 1 if self.dim <= 3 else self.dim

    def knots(self) -> np.ndarray:
        return orthants(self.centre, self.hull)

    def depth(self, x: Tensor) -> Tensor:
        return self.sphere.depth(x)

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        _, farthest = self.sphere.distances(lower, upper)
        return farthest <= self.radius

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        nearest, _ = self.sphere.distances(lower, upper)
        return nearest < self.radius

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        if name is None:
            name = "sphere"
        if self.dim == 1:
            return Cuboid(self.hull).surfaces(box, axes, name, hole)
        return [Round(name, box, self, hole=hole)]

    def spread(self, uniform: Tensor) -> Tensor:
        if self.dim == 1:
            return uniform[:-1]
        inside = self.directions(uniform[: self.angles]) * uniform[-1] ** (1 / self.dim)
        return torch.cat([(1 + inside) / 2, uniform[self.dim : -1]])

    def directions(self, uniform: Tensor) -> Tensor:
        """Map numbers (angles, m) that are even in (0, 1) to unit vectors (dim, m)
        that are even.
        """
        if self.dim > 3:
            normal = torch.special.ndtri(uniform.clamp(1e-15, 1 - 1e-15))
            return normal / normal.norm(dim=0)
        circle = torch.stack([(math.tau * uniform[-1]).cos(), (math.tau * uniform[-1]).sin()])
        height = 2 * uniform[:1] - 1
        if self.dim == 2:
            return circle
        return torch.cat([circle * (1 - height**2).clamp_min(0).sqrt(), height])

    def angles_within(self, box: Box) -> np.ndarray:
        """Return the range of the angles that lead to the part of the sphere within a box, as two
        rows.
        """
        angles = np.array([np.zeros(self.angles), np.ones(self.angles)])
        if self.dim > 3:
            return angles
        lower, upper = self._directions_within(box)
        if (lower >= upper).any():
            return 0 * angles
        if self.dim == 3:
            angles[:, 0] = (lower[2] + 1) / 2, (upper[2] + 1) / 2
        if (lower[:2] > 0).any() or (upper[:2] < 0).any():
            corners = np.array(
                [complex(x, y) for x in (lower[0], upper[0]) for y in (lower[1], upper[1])]
            )
            middle = corners.mean()
            turns = (np.angle(middle) + np.angle(corners / middle)) / math.tau
            angles[:, -1] = turns.min(), turns.max()
        return angles

    def _directions_within(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Bound each component of the unit vectors from the centre to the sphere within a box."""
        lower, upper = (np.array([box.lower, box.upper])[:, : self.dim] - self.centre) / self.radius
        # The squares add up to 1, so those of the other components bound each one's.
        smallest = np.clip(0, lower, upper) ** 2
        largest = np.maximum(lower**2, upper**2)
        most = np.sqrt(np.maximum(1 - (smallest.sum() - smallest), 0))
        least = np.sqrt(np.maximum(1 - (largest.sum() - largest), 0))
        return (
            np.where(lower > -least, np.maximum(lower, least), np.maximum(lower, -most)),
            np.where(upper < least, np.minimum(upper, -least), np.minimum(upper, most)),
        )


@dataclass(frozen=True)
class Round(Surface):
    """The sphere of a ball. Its own coordinates are the ball's angles, and then time."""

    ball: Ball

    @property
    def hull(self) -> Box:
        return self.ball.hull

    @property
    def axes(self) -> list[int | None]:
        return [*[None] * self.ball.angles, *range(self.ball.dim, self.box.dim)]

    @property
    def normal_axes(self) -> list[int]:
        return list(range(self.ball.dim))

    @property
    def normal(self) -> tuple[Term, ...]:
        factor = self.outward / self.ball.radius
        return tuple(
            total(-factor * centre, product(factor, Argument(axis)))
            for axis, centre in enumerate(self.ball.centre)
        )

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        found = unit_sphere_hits(
            (starts - self.ball.centre) / self.ball.radius, steps / self.ball.radius
        )
        return found._replace(normal=self.outward * found.normal)

    @cached_property
    def window(self) -> np.ndarray:
        window = np.array([np.zeros(len(self.axes)), np.ones(len(self.axes))])
        angles = self.ball.angles_within(self.box)
        if np.diff(angles, axis=0).prod() < SMALL_PIECE:
            window[:, : self.ball.angles] = angles
        return window

    @property
    def area(self) -> float:
        ball = self.ball
        return ball.volume * ball.dim / ball.radius * math.prod(self.box.sides[ball.dim :])

    def at(self, own: Tensor) -> tuple[Tensor, Tensor]:
        angles = self.ball.angles
        return self._towards(self.ball.directions(own[:angles]), own[angles:])

    def level(self, x: Tensor) -> Tensor:
        ball = self.ball
        squares = (x[:, : ball.dim] - x.new_tensor(ball.centre)).square().sum(1)
        return (squares / ball.radius - ball.radius) / 2

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self.ball.sphere.crosses(lower, upper)

    def project(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        space = self.ball.dim
        x = np.array(self.box.lower) + unit * self.box.sides
        offsets = x[:, :space] - self.ball.centre
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        directions = offsets / np.where(lengths > 0, lengths, np.nan)
        times = unit.T[space:]
        moved, normal = self._towards(torch.from_numpy(directions.T), torch.from_numpy(times))
        return moved.numpy().T, normal.numpy()

    def _towards(self, directions: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Map unit vectors and times to coordinates of the unit box (dim, m) and
        normals (m, dim).
        """
        ball = self.ball
        largest = max(map(abs, ball.hull.lower + ball.hull.upper))
        radius = ball.radius - self.outward * INSET * largest
        lower = times.new_tensor(self.box.lower[: ball.dim])
        sides = times.new_tensor(self.box.sides[: ball.dim])
        centre = times.new_tensor(ball.centre)
        unit = ((centre - lower)[:, None] + radius * directions) / sides[:, None]
        normal = torch.cat([self.outward * directions, torch.zeros_like(times)])
        return torch.cat([unit, times]), normal.T


def read_centre(
    table: dict[str, Any], dim: int | None, label: str, scope: Scope
) -> tuple[float, ...]:
    """Read the centre of a shape, which is 0 by default. One number serves every axis."""
    centre = table.get("centre", table.get("center", 0))
    if not isinstance(centre, list | tuple | np.ndarray):
        if dim is None:
            raise InputError(f"{label}: give the centre as a list, or give dim")
        centre = [centre] * dim
    if not 1 <= len(centre) <= MAX_DIM:
        raise InputError(f"{label}.centre: must have 1 to {MAX_DIM} coordinates, not {len(centre)}")
    if dim not in (None, len(centre)):
        raise CombinationError(f"{label}.centre: has {len(centre)} coordinates, but dim is {dim}")
    return tuple(constant(each, f"{label}.centre", scope) + 0.0 for each in centre)


def unit_sphere_hits(starts: np.ndarray, steps: np.ndarray) -> Hits:
    """Return where lines cross the sphere of radius 1 around the origin."""
    roots = quadratic_roots(
        np.vecdot(steps, steps), 2 * np.vecdot(starts, steps), np.vecdot(starts, starts) - 1
    )
    root, line = ((roots >= 0) & (roots <= 1)).nonzero()
    shares = roots[root, line]
    return Hits(line, shares, starts[line] + shares[:, None] * steps[line])
