"""A binary tree of boxes. Its leaves are the cells, in which the collocation points lie."""

import numpy as np

from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.geometry.pieces.index import BoxIndex
from oga_ray.problem.geometry.shape import Corners, Sphere
from oga_ray.problem.geometry.surface import Surface
from oga_ray.problem.inspection.data.features import SAME_PLACE

# The least width of a cell in the unit box. Narrower ones' points would differ by rounding alone.
FINEST = 1e-13
# A plane within this share of a side from a face of the box cannot be told from that face.
NEAR_FACE = 1e-9


class Cells:
    """A tree of boxes in the problem's unit box.

    Node 0 is the root, and parents precede their children.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.corners = np.repeat([[[0.0], [1.0]]], domain.box.dim, axis=2)  # (nodes, 2, dim)
        self.parents = np.zeros(1, np.int64)
        self.leaves = np.zeros(1, np.int64)

    def __len__(self) -> int:
        return len(self.leaves)

    @property
    def lower(self) -> np.ndarray:
        return self.corners[self.leaves, 0]

    @property
    def upper(self) -> np.ndarray:
        return self.corners[self.leaves, 1]

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def volumes(self) -> np.ndarray:
        """Return the volume of each cell, as a share of the root's."""
        return self.widths.prod(1)

    def split(
        self, which: np.ndarray, axes: np.ndarray | int, at: np.ndarray | float | None = None
    ) -> None:
        """Cut these cells in two, by default in the middle.

        A half that lies outside the domain is dropped.
        """
        axes = np.broadcast_to(axes, which.shape)
        # A plane within the domain is known only to SAME_PLACE, and an outer face exactly.
        is_near_face = (self.upper[which, axes] < NEAR_FACE) | (
            self.lower[which, axes] > 1 - NEAR_FACE
        )
        is_free = is_near_face | (axes >= self.domain.space)
        is_wide = self.widths[which, axes] > np.where(is_free, FINEST, 8 * SAME_PLACE)
        nodes = self.leaves[which[is_wide]]
        axes = axes[is_wide]
        index = np.arange(is_wide.sum())
        below = self.corners[nodes]
        above = self.corners[nodes]
        if at is None:
            positions = self.corners[nodes, :, axes].mean(1)
        else:
            positions = np.broadcast_to(at, which.shape)[is_wide]
        below[index, 1, axes] = positions
        above[index, 0, axes] = positions
        halves = np.concatenate([below, above])
        kept = self._meets_domain(halves)
        self.leaves = np.append(
            np.delete(self.leaves, which[is_wide]), len(self.parents) + np.arange(kept.sum())
        )
        self.corners = np.concatenate([self.corners, halves[kept]])
        self.parents = np.append(self.parents, np.tile(nodes, 2)[kept])

    def cut(self, axis: int, at: float) -> None:
        """Make this plane a boundary between cells."""
        crossed = (self.lower[:, axis] < at - SAME_PLACE) & (at + SAME_PLACE < self.upper[:, axis])
        self.split(crossed.nonzero()[0], axis, at)

    def on_plane(self, axis: int, position: float, normal: float) -> np.ndarray:
        """Return which cells have this plane as the face with this outward normal."""
        slack = SAME_PLACE if 0 < position < 1 and axis < self.domain.space else 0.0
        return np.abs((self.upper if normal > 0 else self.lower)[:, axis] - position) <= slack

    def containing(self, unit: np.ndarray) -> np.ndarray:
        """Return the cell of each point (m, dim) of the unit box, or -1 for a point in none."""
        point, cell = BoxIndex(self.lower, self.upper).pairs(unit, unit)
        is_inside = (unit[point] < self.upper[cell]).all(1)
        found = np.full(len(unit), -1)
        found[point[is_inside]] = cell[is_inside]
        return found

    def crossed_by(self, surface: Surface | Sphere) -> np.ndarray:
        """Return which cells a surface passes through."""
        return surface.crosses(*self._in_space(self.corners[self.leaves]))

    def _in_space(self, corners: np.ndarray) -> tuple[Corners, Corners]:
        """Return the lower and the upper corners of boxes in the user's
        coordinates, without time.
        """
        box = self.domain.box
        x = (np.array(box.lower) + corners * box.sides)[..., : self.domain.space]
        return list(x[:, 0].T), list(x[:, 1].T)

    def _meets_domain(self, corners: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.domain.meets(*self._in_space(corners)), len(corners))
