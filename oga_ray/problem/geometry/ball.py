"""A ball in any dimension."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.box import MAX_DIM, Box


@dataclass(frozen=True)
class Ball:
    centre: tuple[float, ...]
    radius: float

    @classmethod
    def read(cls, table: object, dim: int | None, label: str, scope: Scope) -> "Ball":
        """From a table with a radius and a centre. One number as the centre serves every axis."""
        table = read_table(table, ("centre", "center", "radius"), label)
        if "radius" not in table or {"centre", "center"} <= table.keys():
            raise InputError(f"{label}: needs a radius and one centre")
        centre = table.get("centre", table.get("center", 0))
        if not isinstance(centre, list | tuple | np.ndarray):
            if dim is None:
                raise InputError(f"{label}: give the centre as a list, or give dim")
            centre = [centre] * dim
        if not 1 <= len(centre) <= MAX_DIM:
            raise InputError(f"{label}.centre: must have 1 to {MAX_DIM} coordinates, not {len(centre)}")
        if dim not in (None, len(centre)):
            raise CombinationError(f"{label}.centre: has {len(centre)} coordinates, but dim is {dim}")
        if not (radius := constant(table["radius"], f"{label}.radius", scope)) > 0:
            raise InputError(f"{label}.radius: is {radius:g}, so the ball is empty")
        return cls(tuple(constant(each, f"{label}.centre", scope) + 0.0 for each in centre), radius)

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def hull(self) -> Box:
        return Box(*(tuple(each + sign * self.radius for each in self.centre) for sign in (-1, 1)))

    @property
    def volume(self) -> float:
        return (math.pi**0.5 * self.radius) ** self.dim / math.gamma(self.dim / 2 + 1)

    @property
    def angles(self) -> int:
        """How many numbers `directions` takes."""
        return self.dim - 1 if self.dim <= 3 else self.dim

    def depth(self, x: Tensor) -> Tensor:
        """How far inside each point lies, negative outside. Further coordinates are ignored."""
        return self.radius - (x[:, : self.dim] - x.new_tensor(self.centre)).norm(dim=1)

    def directions(self, uniform: Tensor) -> Tensor:
        """Unit vectors (dim, m) that are evenly spread, from numbers (angles, m) that are evenly spread in (0, 1)."""
        if self.dim > 3:
            normal = torch.special.ndtri(uniform.clamp(1e-15, 1 - 1e-15))
            return normal / normal.norm(dim=0)
        circle = torch.stack([(math.tau * uniform[-1]).cos(), (math.tau * uniform[-1]).sin()])
        height = 2 * uniform[:1] - 1
        return circle if self.dim == 2 else torch.cat([circle * (1 - height**2).clamp_min(0).sqrt(), height])

    def angles_within(self, box: Box) -> np.ndarray:
        """Two rows between which lie the numbers that `directions` takes to the part of the sphere within a box."""
        angles = np.array([np.zeros(self.angles), np.ones(self.angles)])
        if self.dim > 3:
            return angles
        lower, upper = self._directions_within(box)
        if (lower >= upper).any():
            return 0 * angles
        if self.dim == 3:
            angles[:, 0] = (lower[2] + 1) / 2, (upper[2] + 1) / 2
        if (lower[:2] > 0).any() or (upper[:2] < 0).any():
            corners = np.array([complex(x, y) for x in (lower[0], upper[0]) for y in (lower[1], upper[1])])
            middle = corners.mean()
            turns = (np.angle(middle) + np.angle(corners / middle)) / math.tau
            angles[:, -1] = turns.min(), turns.max()
        return angles

    def _directions_within(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each component of the unit vectors that lead from the centre to the sphere within a box."""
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
