"""The connected components into which cut-outs divide a domain."""

import math

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.geometry.domain import Domain

CELLS = 1 << 18  # The cells of the grid, if a shape is curved. Boxes need only their own edges.


class Components:
    """The numbers of the connected pieces of a domain, on a grid of cells.

    A cell counts as open unless one shape closes it wholly, so no narrow neck is cut.
    """

    def __init__(self, domain: Domain, periodic: list[int]) -> None:
        """Label the cells. Opposite faces of the box touch along the `periodic` axes."""
        from scipy.ndimage import label  # Slow to import.

        self._edges = _grid_edges(domain)
        if not self._edges:
            return
        lower = np.ix_(*(edges[:-1] for edges in self._edges))
        upper = np.ix_(*(edges[1:] for edges in self._edges))
        self._labels = label(domain.meets(lower, upper))[0]
        for axis in periodic:
            self._join_faces(axis)

    def _join_faces(self, axis: int) -> None:
        """Give one label to the pieces that touch across the two faces of a periodic axis."""
        first = self._labels.take(0, axis).ravel()
        last = self._labels.take(-1, axis).ravel()
        joints = np.unique(np.c_[first, last][first * last > 0], axis=0)
        for joint in joints:
            kept, dropped = joint.tolist()
            self._labels[self._labels == dropped] = kept
            joints[joints == dropped] = kept

    def of(self, x: Tensor) -> Tensor:
        """Return the number of the piece of each point (m, dim) inside the domain."""
        index = tuple(
            np.searchsorted(edges[1:-1], own) for edges, own in zip(self._edges, x.T.numpy())
        )
        return torch.from_numpy(self._labels[index] if index else np.ones(len(x), int))


def _grid_edges(domain: Domain) -> list[np.ndarray]:
    """Return the edges of the cells along each axis, or none if the grid would be too large."""
    if domain.space > 32:  # NumPy allows no more axes.
        return []
    even = round(CELLS ** (1 / domain.space)) if domain.is_curved else 1
    corners = np.concatenate([(shape.hull.lower, shape.hull.upper) for shape in domain.shapes])
    hull = domain.outer.hull
    edges = []
    for lower, upper, own in zip(hull.lower, hull.upper, corners.T):
        edges.append(np.union1d(np.linspace(lower, upper, even + 1), own.clip(lower, upper)))
    if math.prod(len(own) - 1 for own in edges) > 16 * CELLS:
        return []
    return edges


def shared_faces(domain: Domain) -> list[tuple[str, str]]:
    """Return the pairs of cut-out boxes, in their order, that have a part of the boundary in
    common.
    """
    boxes = [(name, shape.hull) for name, shape in domain.holes if not shape.is_curved]
    hull = domain.outer.hull
    corners = np.array([(shape.lower, shape.upper) for _, shape in boxes])
    pairs = []
    for index, own in enumerate(corners):
        later = corners[index + 1 :]
        overlaps = (np.maximum(own[0], later[:, 0]) < np.minimum(own[1], later[:, 1])).all(1)
        is_within = (np.array(hull.lower) < own) & (own < hull.upper)
        is_flush = ((np.abs(own - later) <= 1e-9 * np.array(hull.sides)) & is_within).any((1, 2))
        pairs += [
            (boxes[index][0], boxes[index + 1 + other][0])
            for other in np.flatnonzero(overlaps & is_flush)
        ]
    return pairs
