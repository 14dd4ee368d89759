"""The subdomains between the planes at which the diffusion jumps.

The gradient of u jumps there too.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.positional import remembering
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.data.features import SAME_PLACE
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.tracing import Trace, plain_points

MOST_SUBDOMAINS = 64  # The most subdomains that cells can follow.
MAX_CELL_SPACE = 3  # Beyond so many axes of space, no cells follow the solution or an interface.


@dataclass(frozen=True)
class Materials:
    """The boxes of a grid, and within each the domain's regions. Positions are in the unit box.

    They are numbered with the region fastest, and then the last axis.
    """

    planes: tuple[tuple[float, ...], ...]  # For each axis of space.
    domain: Domain

    @classmethod
    def of(cls, data: Iterable[SearchedDatum], domain: Domain) -> "Materials | None":
        """Find the planes, or return None if an interface is curved or moves, or if there are too
        many.
        """
        space = domain.space
        planes: list[list[float]] = [[] for _ in range(space)]
        for datum in (datum for datum in data if datum.kind == Kind.DIFFUSION):
            for axis in (axis for axis in datum.axes if axis < space):
                trace = Trace(datum, axis, np.concatenate([plain_points(datum), datum.landmarks]))
                if not np.isin(np.concatenate(trace.crossings), trace.jumps).all():
                    return None
                planes[axis] += trace.jumps.tolist()
        ordered = (np.sort(own) for own in planes)
        found = cls(
            tuple(tuple(own[np.diff(own, prepend=-1) > SAME_PLACE].tolist()) for own in ordered),
            domain.in_space,
        )
        return found if math.prod(found._shape[:-1]) <= MOST_SUBDOMAINS else None

    @property
    def _shape(self) -> list[int]:
        return [*(len(own) + 1 for own in self.planes), len(self.domain.regions) + 1]

    @property
    def count(self) -> int:
        return math.prod(self._shape)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the subdomain of each of the points (m, dim)."""
        index = np.zeros(len(points), int)
        for axis, own in enumerate(self.planes):
            index = index * (len(own) + 1) + (np.searchsorted(own, points[:, axis]) if own else 0)
        if self.domain.regions:
            x = self._in_space(points).numpy()
            index = index * self._shape[-1] + remembering(self.domain.region_around, x)
        return index

    def beyond(self, points: np.ndarray, subdomains: np.ndarray) -> np.ndarray:
        """Return at least how far each point lies outside its subdomain, in the user's units."""
        *places, regions = np.unravel_index(subdomains, self._shape)
        found = -self.domain.depth_in(self._in_space(points), regions)
        for x, side, own, place in zip(points.T, self.domain.box.sides, self.planes, places):
            ends = np.array([-np.inf, *own, np.inf])
            found = np.maximum(found, side * np.maximum(ends[place] - x, x - ends[place + 1]))
        return found

    def _in_space(self, points: np.ndarray) -> Tensor:
        return self.domain.box.from_unit(torch.from_numpy(points[:, : self.domain.space]).T)
