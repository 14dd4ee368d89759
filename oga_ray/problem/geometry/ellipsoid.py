"""An ellipse in any dimension, with its axes along those of the problem."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.ball import Ball, read_centre, unit_sphere_hits
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.shape import Corners, Shape, orthants
from oga_ray.problem.geometry.sheet import UNNAMED, Placed, Sheet
from oga_ray.problem.geometry.surface import Hits, Surface


@dataclass(frozen=True)
class Ellipsoid(Shape):
    """The ball of radius 1, stretched by a radius along each axis and moved to a centre."""

    KEY = "ellipse"
    FILLS_SPREAD = True

    centre: tuple[float, ...]
    radii: tuple[float, ...]

    @classmethod
    def read(cls, given: object, dim: int | None, label: str, scope: Scope) -> Self:
        table = read_table(given, ("centre", "center", "radii"), label)
        written = table.get("radii")
        if not isinstance(written, list | tuple | np.ndarray) or len(written) not in (2, 3):
            raise InputError(f"{label}.radii: must be a list of two or three, one for each axis")
        if dim not in (None, len(written)):
            raise CombinationError(f"{label}.radii: has {len(written)} entries, but dim is {dim}")
        radii = tuple(constant(each, f"{label}.radii", scope) for each in written)
        if not min(radii) > 0:
            raise InputError(f"{label}.radii: has {min(radii):g}, so the ellipse is empty")
        return cls(read_centre(table, len(radii), label, scope), radii)

    @classmethod
    def from_facts(cls, facts: Any) -> Self:
        return cls(tuple(facts["centre"]), tuple(facts["radii"]))

    def facts(self) -> Any:
        return {"centre": list(self.centre), "radii": list(self.radii)}

    @property
    def hull(self) -> Box:
        lower = np.subtract(self.centre, self.radii)
        upper = np.add(self.centre, self.radii)
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    @property
    def ball(self) -> Ball:
        """The ball that is stretched."""
        return Ball((0.0,) * len(self.radii), 1.0)

    @property
    def volume(self) -> float:
        return self.ball.volume * float(np.prod(self.radii))

    def shrunk(self, corners: Corners) -> Corners:
        """Map coordinates, with an array for each axis, to those of the ball."""
        return [
            (x - centre) / radius for x, centre, radius in zip(corners, self.centre, self.radii)
        ]

    def knots(self) -> np.ndarray:
        return orthants(self.centre, self.hull)

    def depth(self, x: Tensor) -> Tensor:
        in_ball = (x[:, : self.dim] - x.new_tensor(self.centre)) / x.new_tensor(self.radii)
        return min(self.radii) * self.ball.depth(in_ball)

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self.ball.holds(self.shrunk(lower), self.shrunk(upper))

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self.ball.meets(self.shrunk(lower), self.shrunk(upper))

    def spread(self, uniform: Tensor) -> Tensor:
        return self.ball.spread(uniform)

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        return [Oval(name or UNNAMED, box, self, hole=hole)]


@dataclass(frozen=True)
class Oval(Sheet):
    """The boundary of an ellipsoid. Its own coordinates are the angles of the ball."""

    shape: Ellipsoid

    @property
    def space(self) -> int:
        return self.shape.dim

    @property
    def window_in_space(self) -> np.ndarray:
        angles = self.shape.ball.angles
        return np.array([np.zeros(angles), np.ones(angles)])

    @property
    def measure(self) -> float:
        return self.shape.volume * self.space / self._mean_radius

    @property
    def _mean_radius(self) -> float:
        return float(np.exp(np.log(self.shape.radii).mean()))

    def stretch(self, own: np.ndarray) -> np.ndarray:
        return self._mean_radius * np.linalg.norm(self._directions(own) / self.shape.radii, axis=1)

    def place(self, own: np.ndarray) -> Placed:
        return self._towards(self._directions(own))

    def nearest(self, x: np.ndarray) -> Placed:
        """Find the nearest points by bisection on the Lagrange multiplier of the surface."""
        radii = np.array(self.shape.radii)
        scaled = (x - self.shape.centre) * radii
        lowest = np.full((len(x), 1), -(radii.min() ** 2))
        highest = np.linalg.norm(scaled, axis=1, keepdims=True)
        for _ in range(50):
            middle = (lowest + highest) / 2
            is_beyond = np.linalg.norm(scaled / (radii**2 + middle), axis=1, keepdims=True) > 1
            lowest = np.where(is_beyond, middle, lowest)
            highest = np.where(is_beyond, highest, middle)
        offsets = scaled / (radii**2 + highest)
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        return self._towards(offsets / np.where(lengths > 0, lengths, np.nan))

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        shape = self.shape
        found = unit_sphere_hits((starts - shape.centre) / shape.radii, steps / shape.radii)
        return found._replace(normal=self._towards(found.normal)[1])

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self.shape.meets(lower, upper) & ~self.shape.holds(lower, upper)

    def _directions(self, own: np.ndarray) -> np.ndarray:
        return self.shape.ball.directions(torch.from_numpy(own.T)).numpy().T

    def _towards(self, directions: np.ndarray) -> Placed:
        """Return the points that these points of the ball's sphere are stretched to."""
        normals = directions / self.shape.radii
        normals *= self.outward / np.linalg.norm(normals, axis=1, keepdims=True)
        return self.shape.centre + directions * self.shape.radii, normals
