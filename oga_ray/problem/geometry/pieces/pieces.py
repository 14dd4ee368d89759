"""The interface of a set of pieces, and the searches among them that all kinds share."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from oga_ray.problem.geometry.pieces.index import BoxIndex
from oga_ray.problem.geometry.surface import Hits

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Lines are moved by these shares of the size, so that none passes through a joint of two pieces.
NUDGE = 1e-13 * np.array([math.sqrt(2), math.sqrt(3), math.sqrt(5)])
SPACING = 1 / 128  # The distance between the samples that guide a search, as a share of the size.
MOST_PAIRS = 1 << 26  # The most lines times pieces of one search. In a fan, many of them meet.
CHUNK = 1 << 14  # The most lines or points of one search, which bounds its memory.


class Pieces(ABC):
    """Pieces of a boundary, with a row of `table` for each. Each has a side that is its outside."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table

    def __reduce__(self) -> tuple[type[Self], tuple[np.ndarray]]:
        """Leave the search trees out of a pickle, as a snapshot may hold no library's objects."""
        return type(self), (self.table,)

    def __len__(self) -> int:
        return len(self.table)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pieces) and np.array_equal(self.table, other.table)

    def __hash__(self) -> int:
        return hash(self.table[:1].tobytes())

    def __getitem__(self, which: np.ndarray) -> Self:
        return type(self)(self.table[which])

    @property
    @abstractmethod
    def corners(self) -> np.ndarray:
        """Return the corners (pieces, corners, dim). A piece lies within their bounding box."""

    @property
    @abstractmethod
    def areas(self) -> np.ndarray:
        """Return the length or the area of each piece."""

    @property
    @abstractmethod
    def extents(self) -> np.ndarray:
        """Return how long each piece is at most along each of its own coordinates."""

    @abstractmethod
    def at(self, piece: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and normals at the pieces' own coordinates, each from 0 to 1."""

    @abstractmethod
    def evenly(self, uniform: np.ndarray) -> np.ndarray:
        """Turn even numbers into own coordinates that spread evenly over a piece."""

    @abstractmethod
    def flipped(self, which: np.ndarray) -> Self:
        """Return the pieces with the sides of the marked ones exchanged."""

    @abstractmethod
    def creases(self) -> np.ndarray:
        """Return boxes (boxes, 2, dim) at whose ends a closed boundary may change its direction."""

    @abstractmethod
    def _nearest_on(self, piece: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each point the nearest one on its piece, and the normal there."""

    @abstractmethod
    def _hits_on(self, piece: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> Hits:
        """Return where each line crosses its piece."""

    @property
    def dim(self) -> int:
        return self.corners.shape[2]

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner of the box around all pieces."""
        return self.corners.min((0, 1)), self.corners.max((0, 1))

    @cached_property
    def size(self) -> float:
        """The longest side of the box around all pieces."""
        return float(np.ptp(self.bounds, axis=0).max())

    @cached_property
    def _nudge(self) -> np.ndarray:
        return NUDGE[: self.dim] * max(self.size, np.abs(self.bounds).max() / 100)

    @cached_property
    def index(self) -> BoxIndex:
        return BoxIndex(self.corners.min(1), self.corners.max(1))

    def middles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a point well within each piece, and the normal there."""
        return self.at(np.arange(len(self)), np.full((len(self), self.dim - 1), 0.5))

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        """Return where the lines from `starts` to `starts + steps` cross the pieces."""
        starts = starts + self._nudge
        ends = starts + steps
        found = []
        chunk = min(CHUNK, MOST_PAIRS // len(self))
        for first in range(0, max(len(starts), 1), chunk):
            both = starts[first : first + chunk], ends[first : first + chunk]
            line, piece = self.index.pairs(np.minimum(*both), np.maximum(*both))
            line += first
            own = self._hits_on(piece, starts[line], steps[line])
            found.append(own._replace(line=line[own.line]))
        return Hits.joined(found)

    def encloses(self, x: np.ndarray) -> np.ndarray:
        """Return from which points (m, dim) a ray crosses the pieces an odd number of times."""
        lower, upper = self.bounds
        margin = 2 * self._nudge
        within = np.flatnonzero(((lower - margin <= x) & (x <= upper)).all(1))
        steps = np.zeros((len(within), self.dim))
        steps[:, -1] = 2 * self.size
        counts = np.bincount(within[self.hits(x[within], steps).line], minlength=len(x))
        return counts % 2 == 1

    @cached_property
    def _samples(self) -> tuple["KDTree", np.ndarray]:
        """Return a tree of points that lie closely on the pieces, and the piece of each."""
        from scipy.spatial import KDTree  # Slow to import.

        counts = np.ceil(self.extents / (SPACING * self.size)).astype(int).clip(1)
        totals = counts.prod(1)
        piece = np.arange(len(self)).repeat(totals)
        number = np.arange(len(piece)) - (totals.cumsum() - totals)[piece]
        places = np.zeros(counts[piece].shape)
        for axis, count in enumerate(counts[piece].T):
            number, place = np.divmod(number, count)
            places[:, axis] = (place + 0.5) / count
        return KDTree(self.at(piece, places)[0]), piece

    def nearest(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nearest points on the pieces, their normals, and the distances.

        Far from the pieces, the point is only about the nearest, and the distance a lower bound.
        """
        tree, pieces = self._samples
        spacing = SPACING * self.size
        to_sample, sample = tree.query(x)
        points, normals = self._nearest_on(pieces[sample], x)
        distances = np.linalg.norm(points - x, axis=1)

        is_near = to_sample < 2 * spacing
        for some in np.array_split(np.flatnonzero(is_near), 1 + is_near.sum() // CHUNK):
            reach = distances[some, None]
            point, piece = self.index.pairs(x[some] - reach, x[some] + reach)
            point = some[point]
            others, their_normals = self._nearest_on(piece, x[point])
            gaps = np.linalg.norm(others - x[point], axis=1)
            np.minimum.at(distances, point, gaps)
            is_best = gaps == distances[point]
            points[point[is_best]] = others[is_best]
            normals[point[is_best]] = their_normals[is_best]
        return points, normals, np.where(is_near, distances, to_sample - spacing)

    def facing_out(self) -> Self:
        """Return the pieces of a closed boundary, turned so that all normals point out of it."""
        points, normals = self.middles()
        return self.flipped(self.encloses(points + 1e-9 * self.size * normals))
