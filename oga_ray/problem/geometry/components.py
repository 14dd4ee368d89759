"""The connected components into which cut-outs divide a domain."""

import math

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.domain import Domain, hull_of

CELLS = 1 << 18  # In all, where a ball needs them. Boxes need only their own edges.


class Components:
    """Labels the cells of a grid, which count as open unless one shape closes them wholly. So no narrow neck is cut."""

    def __init__(self, domain: Domain, periodic: list[int]) -> None:
        """Opposite faces touch along the `periodic` axes."""
        hull = hull_of(domain.outer)
        space = domain.space
        even = round(CELLS ** (1 / space)) if any(isinstance(shape, Ball) for shape in domain.shapes) else 1
        ends = np.concatenate([(hull_of(shape).lower, hull_of(shape).upper) for shape in domain.shapes])
        axes = zip(hull.lower, hull.upper, ends.T)
        self._edges = [np.union1d(np.linspace(low, high, even + 1), own.clip(low, high)) for low, high, own in axes]
        self._labels = np.ones([1] * min(space, 32), int)
        if space > 32 or math.prod(len(edges) - 1 for edges in self._edges) > 16 * CELLS:  # Taken as one piece.
            self._edges = []
            return
        is_open = ~_is_closed(domain.outer, self._edges, is_outer=True)
        for _, shape in domain.holes:
            is_open &= ~_is_closed(shape, self._edges, is_outer=False)
        from scipy.ndimage import label  # Slow to import.

        self._labels = label(is_open)[0]
        for axis in periodic:
            first, last = (self._labels.take(end, axis).ravel() for end in (0, -1))
            joints = np.unique(np.c_[first, last][first * last > 0], axis=0)
            for joint in joints:
                kept, dropped = joint.tolist()
                self._labels[self._labels == dropped] = kept
                joints[joints == dropped] = kept

    def of(self, x: Tensor) -> Tensor:
        """The number of the piece of each point (m, dim) inside the domain."""
        index = tuple(np.searchsorted(edges[1:-1], own) for edges, own in zip(self._edges, x.T.numpy()))
        return torch.from_numpy(self._labels[index] if index else np.ones(len(x), int))


def _is_closed(shape: Box | Ball, edges: list[np.ndarray], is_outer: bool) -> np.ndarray:
    """The cells that lie wholly outside the outer shape, or wholly inside a cut-out."""
    lower, upper = (np.ix_(*(own[part] for own in edges)) for part in (slice(-1), slice(1, None)))
    if isinstance(shape, Box):
        within = ((a >= start) & (b <= end) for a, b, start, end in zip(lower, upper, shape.lower, shape.upper))
        return (sum(within, np.zeros((), int)) == len(edges)) != is_outer
    if is_outer:
        nearest = ((c - np.clip(c, a, b)) ** 2 for a, b, c in zip(lower, upper, shape.centre))
        return sum(nearest, np.zeros(())) >= shape.radius**2
    farthest = (np.maximum(c - a, b - c) ** 2 for a, b, c in zip(lower, upper, shape.centre))
    return sum(farthest, np.zeros(())) <= shape.radius**2


def shared_faces(domain: Domain) -> list[tuple[str, str]]:
    """The pairs of cut-out boxes, in their order, that have a part of the boundary in common."""
    boxes = [(name, shape) for name, shape in domain.holes if isinstance(shape, Box)]
    hull = hull_of(domain.outer)
    corners = np.array([(shape.lower, shape.upper) for _, shape in boxes])
    pairs = []
    for index, own in enumerate(corners):
        later = corners[index + 1 :]
        overlaps = (np.maximum(own[0], later[:, 0]) < np.minimum(own[1], later[:, 1])).all(1)
        is_within = (np.array(hull.lower) < own) & (own < hull.upper)
        is_flush = ((np.abs(own - later) <= 1e-9 * np.array(hull.sides)) & is_within).any((1, 2))
        pairs += [(boxes[index][0], boxes[index + 1 + other][0]) for other in np.flatnonzero(overlaps & is_flush)]
    return pairs
