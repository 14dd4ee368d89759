"""Where the residual form's rows lie, and what share of the domain or of its boundary each stands
for.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.ridges.quadrature.measures import MOST_DRAWS
from oga_ray.ridges.quadrature.scattered import crowded, sobol

# The highest dimension in which points are found by rejection. Beyond, a ball fills too little of
# its box.
MAX_REJECTED_DIM = 3
# A small part counts as this much of a face: a pinhole still sets the level of u around it.
LEAST_MEASURE = 0.2


class PartPoints(NamedTuple):
    """The collocation points on one part of the boundary."""

    part: BoundaryPart
    unit: Tensor  # (dim, count)
    normal: Tensor  # (count, dim)
    shares: Tensor  # They add up to about 1 for a face of a box.


def inside(problem: Inspected, count: int, stream: int) -> tuple[Tensor, np.ndarray]:
    """Return about `count` points (dim, count) inside the domain, and factors (count, dim).

    The product of a point's factors is its share of the domain, times `count`.
    """
    domain = problem.domain
    dim = problem.box.dim
    if domain.is_box:
        points, spread = crowded(problem, sobol(count, dim, stream))
        return torch.from_numpy(points.T), spread
    is_round = not domain.outer.fills_hull and domain.space > MAX_REJECTED_DIM
    drawn = math.ceil(1.2 * count / domain.share / (1 if is_round else domain.outer_share))
    while True:
        if is_round:
            unit = domain.spread(torch.from_numpy(sobol(drawn, dim + 1, stream).T))
            spread = np.ones((drawn, dim))
        else:
            points, spread = crowded(problem, sobol(drawn, dim, stream))
            unit = torch.from_numpy(points.T)
        kept = domain.contains(unit).nonzero()[:count, 0]
        if len(kept) == count:
            spread = spread[kept.numpy()]
            return unit[:, kept], spread / spread.prod(1).mean() ** (1 / dim)
        drawn *= 2


def on_boundary(problem: Inspected, count: int, stream: int) -> Iterator[PartPoints]:
    """Yield about `count` points in all, on the parts of the boundary that have a condition."""
    parts = [part for part, own in problem.require_equation().operators.items() if own]
    dim = problem.box.dim
    if problem.domain.is_box and all(part.found is None for part in parts):
        each = 1 if dim == 1 else max(1, count // max(1, len(parts)))
        points, spread = crowded(problem, sobol(max(1, len(parts) * each), dim, stream))
        for part, own, thinning in zip(
            parts, *(np.split(table, max(1, len(parts))) for table in (points, spread))
        ):
            unit, normal = part.surface.at(torch.from_numpy(own[:, part.surface.axes].T))
            yield PartPoints(
                part, unit, normal, torch.from_numpy(thinning[:, part.surface.axes].prod(1) / each)
            )
        return
    measures = np.array([max(_measure(part), LEAST_MEASURE) for part in parts])
    for index, (part, measure) in enumerate(zip(parts, measures)):
        own, spread = _on_part(
            problem, part, math.ceil(count * measure / measures.sum()), stream + 4 * index
        )
        yield PartPoints(
            part, *part.surface.at(own), torch.from_numpy(measure * spread / spread.sum())
        )


def _measure(part: BoundaryPart) -> float:
    """Return the area of a part of the boundary, where the box's side across it and the domain's
    volume count as 1.
    """
    sides = part.domain.box.sides
    across = sum(sides[axis] for axis in part.surface.normal_axes) / len(part.surface.normal_axes)
    return part.area * across / part.domain.volume


def _on_part(
    problem: Inspected, part: BoundaryPart, count: int, stream: int
) -> tuple[Tensor, np.ndarray]:
    """Return up to `count` points in the surface's own coordinates, and their relative shares."""
    if problem.box.dim == 1:
        return torch.zeros(0, 1, dtype=torch.float64, device="cpu"), np.ones(1)
    if part.is_initial:
        unit, spread = inside(problem, count, stream)
        return unit[:-1], spread[:, :-1].prod(1)
    drawn = min(math.ceil(1.5 * count / part.share), MOST_DRAWS)
    points, spread = crowded(problem, sobol(drawn, len(part.surface.axes), stream), part.surface)
    own = torch.from_numpy(points.T)
    kept = part.holds(own).nonzero()[:count, 0]
    if not len(kept) and part.found is not None:
        return part.found, np.ones(part.found.shape[1])
    return own[:, kept], spread[kept.numpy()].prod(1)
