"""A binary tree of boxes. Its leaves are the cells, in which the collocation points lie."""

import numpy as np

from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.domain import Domain, Shape
from oga_ray.problem.inspection.data.features import SAME_PLACE

FINEST = 1e-13  # Of a side of the unit box. Gauss points in a narrower cell would differ by rounding alone.
NEAR_FACE = 1e-9  # Of a side. No plane is told from the face that it is so near to.


class Cells:
    """All positions are in the problem's unit box. Node 0 is the root, and a parent goes before its children."""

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
        """Of the cells, as shares of the root's."""
        return self.widths.prod(1)

    def split(self, which: np.ndarray, axes: np.ndarray | int, at: np.ndarray | float | None = None) -> None:
        """Cut these cells in two, by default in the middle. A half that lies outside the domain is dropped."""
        axes = np.broadcast_to(axes, which.shape)
        # A plane within the domain is known only to SAME_PLACE, and an outer face exactly.
        is_near_face = (self.upper[which, axes] < NEAR_FACE) | (self.lower[which, axes] > 1 - NEAR_FACE)
        is_free = is_near_face | (axes >= self.domain.space)
        is_wide = self.widths[which, axes] > np.where(is_free, FINEST, 8 * SAME_PLACE)
        nodes = self.leaves[which[is_wide]]
        axes = axes[is_wide]
        index = np.arange(is_wide.sum())
        below = self.corners[nodes]
        above = self.corners[nodes]
        below[index, 1, axes] = above[index, 0, axes] = (
            self.corners[nodes, :, axes].mean(1) if at is None else np.broadcast_to(at, which.shape)[is_wide]
        )
        halves = np.concatenate([below, above])
        kept = self._meets_domain(halves)
        self.leaves = np.append(np.delete(self.leaves, which[is_wide]), len(self.parents) + np.arange(kept.sum()))
        self.corners = np.concatenate([self.corners, halves[kept]])
        self.parents = np.append(self.parents, np.tile(nodes, 2)[kept])

    def cut(self, axis: int, at: float) -> None:
        """Make this plane a boundary between cells."""
        crossed = (self.lower[:, axis] < at - SAME_PLACE) & (at + SAME_PLACE < self.upper[:, axis])
        self.split(crossed.nonzero()[0], axis, at)

    def on_plane(self, axis: int, position: float, normal: float) -> np.ndarray:
        """Which cells have this plane as the face with this outward normal."""
        slack = SAME_PLACE if 0 < position < 1 and axis < self.domain.space else 0.0
        return np.abs((self.upper if normal > 0 else self.lower)[:, axis] - position) <= slack

    def on_sphere(self, ball: Ball) -> np.ndarray:
        """Which cells this sphere passes through."""
        nearest, farthest = _distances(self._in_space(self.corners[self.leaves]), ball)
        return (nearest < ball.radius) & (ball.radius < farthest)

    def _in_space(self, corners: np.ndarray) -> np.ndarray:
        box = self.domain.box
        return (np.array(box.lower) + corners * box.sides)[..., : self.domain.space]

    def _meets_domain(self, corners: np.ndarray) -> np.ndarray:
        boxes = self._in_space(corners)
        outer = self.domain.outer
        meets = _distances(boxes, outer)[0] < outer.radius if isinstance(outer, Ball) else np.ones(len(boxes), bool)
        for _, hole in self.domain.holes:
            meets &= ~_within(boxes, hole)
        return meets


def _distances(boxes: np.ndarray, ball: Ball) -> tuple[np.ndarray, np.ndarray]:
    """From the centre to the nearest and the farthest point of each box."""
    offsets = boxes - ball.centre
    nearest = np.maximum(offsets[:, 0], -offsets[:, 1]).clip(0)
    return np.linalg.norm(nearest, axis=1), np.linalg.norm(np.abs(offsets).max(1), axis=1)


def _within(boxes: np.ndarray, shape: Shape) -> np.ndarray:
    if not isinstance(shape, Box):
        return _distances(boxes, shape)[1] <= shape.radius
    slack = 1e-10 * np.array(shape.sides)
    return ((boxes[:, 0] >= shape.lower - slack) & (boxes[:, 1] <= shape.upper + slack)).all(1)
