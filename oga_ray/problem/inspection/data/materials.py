"""The subdomains between the planes at which the diffusion jumps.

The gradient of u jumps there too.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.data.features import SAME_PLACE
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.tracing import Trace, plain_points

MOST_SUBDOMAINS = 64  # The most subdomains that cells can follow.
MAX_CELL_SPACE = 3  # Beyond so many axes of space, no cells follow the solution or an interface.


@dataclass(frozen=True)
class Materials:
    """The boxes of a grid, numbered with the last axis fastest. Positions are in the unit box."""

    planes: tuple[tuple[float, ...], ...]  # For each axis of space.

    @classmethod
    def of(cls, data: Iterable[SearchedDatum], space: int) -> "Materials | None":
        """Find the planes, or return None if an interface is curved or moves, or if there are too
        many.
        """
        planes: list[list[float]] = [[] for _ in range(space)]
        for datum in (datum for datum in data if datum.kind == Kind.DIFFUSION):
            for axis in (axis for axis in datum.axes if axis < space):
                trace = Trace(datum, axis, np.concatenate([plain_points(datum), datum.landmarks]))
                if not np.isin(np.concatenate(trace.crossings), trace.jumps).all():
                    return None
                planes[axis] += trace.jumps.tolist()
        ordered = (np.sort(own) for own in planes)
        found = cls(
            tuple(tuple(own[np.diff(own, prepend=-1) > SAME_PLACE].tolist()) for own in ordered)
        )
        return found if found.count <= MOST_SUBDOMAINS else None

    @property
    def count(self) -> int:
        return math.prod(len(own) + 1 for own in self.planes)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the subdomain of each of the points (m, dim)."""
        index = np.zeros(len(points), int)
        for axis, own in enumerate(self.planes):
            index = index * (len(own) + 1) + (np.searchsorted(own, points[:, axis]) if own else 0)
        return index
