"""A surface that is described in the user's coordinates, with any direction and curvature."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.positional import NormalComponent, remembering
from oga_ray.problem.formulas.tree import Term
from oga_ray.problem.geometry.box import Box, Face
from oga_ray.problem.geometry.surface import Surface

UNNAMED = "default"  # The name of a piece of the boundary that has no other.
# A piece lies on the bounding box if it is within this share of a side from it.
ON_BOX = 1e-6
Placed = tuple[np.ndarray, np.ndarray]  # Points (m, space), and the outward normals there.


@dataclass(frozen=True)
class Sheet(Surface):
    """A surface whose own coordinates are some of its choice, and then time."""

    @property
    @abstractmethod
    def space(self) -> int:
        """Return the number of axes of space."""

    @property
    @abstractmethod
    def measure(self) -> float:
        """Return the area in space, per unit of its own coordinates."""

    @abstractmethod
    def place(self, own: np.ndarray) -> Placed:
        """Return the points with these coordinates (m, axes) of its own."""

    @abstractmethod
    def nearest(self, x: np.ndarray) -> Placed:
        """Return the point of the surface that is nearest to each of these, or about so."""

    @property
    def window_in_space(self) -> np.ndarray:
        return np.array([np.zeros(self.space - 1), np.ones(self.space - 1)])

    @property
    def axes(self) -> list[int | None]:
        return [*[None] * self.window_in_space.shape[1], *range(self.space, self.box.dim)]

    @property
    def normal_axes(self) -> list[int]:
        return list(range(self.space))

    @property
    def normal(self) -> tuple[Term, ...]:
        return tuple(NormalComponent(self._normals_at, self.space, j) for j in range(self.space))

    def _normals_at(self, x: np.ndarray) -> np.ndarray:
        return remembering(self.nearest, x)[1]

    @property
    def window(self) -> np.ndarray:
        in_time = np.tile([[0.0], [1.0]], self.box.dim - self.space)
        return np.hstack([self.window_in_space, in_time])

    @property
    def area(self) -> float:
        return self.measure * float(np.prod(self.box.sides[self.space :]))

    def at(self, own: Tensor) -> tuple[Tensor, Tensor]:
        in_space, times = np.split(own.numpy().T, [self.window_in_space.shape[1]], axis=1)
        unit, normal = self._in_box(self.place(in_space), times)
        return torch.from_numpy(unit.T), torch.from_numpy(normal)

    def project(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.array(self.box.lower) + unit * self.box.sides
        return self._in_box(self.nearest(x[:, : self.space]), unit[:, self.space :])

    def level(self, x: Tensor) -> Tensor:
        in_space = x[:, : self.space]
        points, normal = map(torch.from_numpy, self.nearest(in_space.detach().numpy()))
        return ((in_space - points) * normal).sum(1)

    def _in_box(self, placed: Placed, times: np.ndarray) -> Placed:
        """Return points of the unit box at these times, with normals that have no part in time."""
        x, normal = placed
        unit = (x - self.box.lower[: self.space]) / self.box.sides[: self.space]
        return np.hstack([unit, times]), np.hstack([normal, 0 * times])


def faces_under(corners: np.ndarray, box: Box) -> list[Face | None]:
    """Return for each piece with these corners (pieces, corners, space) the face it lies in."""
    space = corners.shape[2]
    unit = (corners - box.lower[:space]) / box.sides[:space]
    found: list[Face | None] = [None] * len(corners)
    for face in box.faces[: 2 * space]:
        is_on = (np.abs(unit[..., face.axis] - face.upper) <= ON_BOX).all(1)
        for piece in np.flatnonzero(is_on):
            found[piece] = face
    return found
