"""Flat triangles in space."""

from functools import cached_property
from typing import Self

import numpy as np

from oga_ray.problem.geometry.pieces.pieces import Pieces
from oga_ray.problem.geometry.surface import Hits

# Two triangles lie in one plane if their normals differ by less than this. It allows for the single
# precision of most files.
COPLANAR = 1e-4


class Triangles(Pieces):
    """Triangles with the nine coordinates of their corners, which turn left as seen
    from outside.
    """

    @cached_property
    def corners(self) -> np.ndarray:
        """The corners, in an order in which the shortest side is opposite the first."""
        corners = self.table.reshape(-1, 3, 3)
        opposite = np.linalg.norm(corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]], axis=2)
        order = (opposite.argmin(1)[:, None] + np.arange(3)) % 3
        return corners[np.arange(len(corners))[:, None], order]

    @cached_property
    def _products(self) -> np.ndarray:
        a, b, c = self.corners.transpose(1, 0, 2)
        return np.cross(b - a, c - a)

    @cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self._products, axis=1) / 2

    @cached_property
    def normals(self) -> np.ndarray:
        return self._products / (2 * self.areas[:, None])

    @property
    def extents(self) -> np.ndarray:
        sides = np.linalg.norm(self.corners - self.corners[:, [1, 2, 0]], axis=2)
        return np.c_[sides.max(1), sides.min(1)]

    def at(self, piece: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b, c = self.corners[piece].transpose(1, 0, 2)
        return a + own[:, :1] * (b - a + own[:, 1:] * (c - b)), self.normals[piece]

    def evenly(self, uniform: np.ndarray) -> np.ndarray:
        return np.c_[np.sqrt(uniform[:, 0]), uniform[:, 1]]

    def flipped(self, which: np.ndarray) -> Self:
        backwards = self.table[:, [0, 1, 2, 6, 7, 8, 3, 4, 5]]
        return type(self)(np.where(which[:, None], backwards, self.table))

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends (sides, 2, 3) of each distinct side, and the three of each triangle."""
        points, numbers = np.unique(self.corners.reshape(-1, 3), axis=0, return_inverse=True)
        numbers = numbers.reshape(-1, 3)
        pairs = np.sort(np.stack([numbers, numbers[:, [1, 2, 0]]], axis=2), axis=2)
        distinct, of_triangles = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
        return points[distinct], of_triangles.reshape(-1, 3)

    def facing_out(self) -> Self:
        """Turn all triangles to face outwards. One ray settles that for each connected surface."""
        surface, is_reversed = self._orientations()
        aligned = self.flipped(is_reversed)
        by_size = np.argsort(-self.areas, kind="stable")
        _, firsts, surface = np.unique(surface[by_size], return_index=True, return_inverse=True)
        points, normals = aligned[by_size[firsts]].middles()
        faces_in = np.zeros(len(self), bool)
        faces_in[by_size] = self.encloses(points + 1e-9 * self.size * normals)[surface]
        return self.flipped(is_reversed != faces_in)

    def _orientations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each triangle's connected surface, and which to turn so that neighbours agree.

        A graph has the two faces of every triangle, and links those that continue each other.
        """
        from scipy.sparse import coo_array  # Slow to import.
        from scipy.sparse.csgraph import connected_components

        count = len(self)
        ends, of_triangles = self.sides()
        is_forwards = (ends[of_triangles, 0] == self.corners).all(2).ravel()
        sides = of_triangles.ravel()
        by_side = np.argsort(sides, kind="stable")
        first, second = by_side[np.bincount(sides)[sides[by_side]] == 2].reshape(-1, 2).T

        # Two neighbours agree if they run along their common side in opposite directions.
        disagrees = is_forwards[first] == is_forwards[second]
        own = np.append(first // 3, first // 3 + count)
        other = np.append(second // 3 + count * disagrees, second // 3 + count * ~disagrees)
        graph = coo_array((np.ones(len(own)), (own, other)), shape=(2 * count, 2 * count))
        front, back = connected_components(graph, directed=False)[1].reshape(2, count)
        return np.minimum(front, back), front > back

    def creases(self) -> np.ndarray:
        ends, of_triangles = self.sides()
        first = np.zeros((len(ends), 3))
        first[of_triangles] = self.normals[:, None]
        is_bent = np.abs(first[of_triangles] - self.normals[:, None]).max(2) > COPLANAR
        return np.sort(ends[np.unique(of_triangles[is_bent])], axis=1)

    def _nearest_on(self, piece: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        normals = self.normals[piece]
        corners = self.corners[piece]
        sides = corners[:, [1, 2, 0]] - corners
        offsets = x[:, None] - corners
        shares = (np.vecdot(offsets, sides) / np.vecdot(sides, sides)).clip(0, 1)
        on_sides = corners + shares[..., None] * sides
        side = np.linalg.norm(on_sides - x[:, None], axis=2).argmin(1)

        is_above = (np.vecdot(np.cross(sides, offsets), normals[:, None]) >= 0).all(1)
        foot = x - np.vecdot(offsets[:, 0], normals)[:, None] * normals
        return np.where(is_above[:, None], foot, on_sides[np.arange(len(x)), side]), normals

    def _hits_on(self, piece: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> Hits:
        """Find the lines that pass all three sides of their triangle in the same sense."""
        offsets = self.corners[piece] - starts[:, None]
        senses = np.vecdot(np.cross(offsets, offsets[:, [1, 2, 0]]), steps[:, None])
        line = np.flatnonzero((senses > 0).all(1) | (senses < 0).all(1))
        normals = self.normals[piece[line]]
        with np.errstate(all="ignore"):
            shares = np.vecdot(offsets[line, 0], normals) / np.vecdot(steps[line], normals)
        is_on = (shares >= 0) & (shares <= 1)
        return Hits(line[is_on], shares[is_on], normals[is_on])
