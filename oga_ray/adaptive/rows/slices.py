"""Quadrature over space, for conditions on integrals.

A transient has a slice at each of several times.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.geometry.domain import Domain
from oga_ray.ridges.quadrature.measures import cut_rule
from oga_ray.ridges.quadrature.unit_box import gauss_nodes, gauss_weights

# The extra Gauss points along each axis of a cell, as an error here shifts the whole solution.
MORE_POINTS = 3
# The most slabs of time. Each has as many slices as a cell has points along an axis.
MOST_SLABS = 8
# The cells along each axis of a curved domain, by its dimension: if steady, and in time.
CUT_CELLS = {2: (24, 8), 3: (6, 3)}
SliceRule = tuple[np.ndarray, np.ndarray]  # Points (m, axes) of the unit box, and their weights.


def slices(
    view: ProblemView, cells: Cells, count: int, random: np.random.Generator | None
) -> Iterator[SliceRule]:
    """Yield points (m, dim) with weights in the user's units.

    The times are Gauss points, or `random`.
    """
    domain = view.problem.domain
    order = count + MORE_POINTS
    space = domain.space
    volume = np.prod(domain.box.sides[: domain.space])
    is_curved = space > 1 and domain.is_curved
    for time in _times(cells, count, random) if domain.time else [None]:
        if is_curved:
            points, weights = _cut(
                replace(domain, time=None), CUT_CELLS[space][time is not None], order
            )
        else:
            if time is None:
                met = np.ones(len(cells), bool)
            else:
                met = (cells.lower[:, -1] <= time) & (time < cells.upper[:, -1])
            points, weights = _on_boxes(cells.lower[met, :space], cells.widths[met, :space], order)
        yield (
            points if time is None else np.c_[points, np.full(len(points), time)],
            volume * weights,
        )


def _times(cells: Cells, count: int, random: np.random.Generator | None) -> list[float]:
    edges = np.union1d(cells.lower[:, -1], cells.upper[:, -1])
    edges = edges[np.unique(np.linspace(0, len(edges) - 1, MOST_SLABS + 1).round().astype(int))]
    if random:
        within = (np.arange(count) + random.random(count)) / count
    else:
        within = np.array(gauss_nodes(count))
    return (edges[:-1, None] + np.diff(edges)[:, None] * within).ravel().tolist()


def _on_boxes(lower: np.ndarray, widths: np.ndarray, order: int) -> SliceRule:
    dim = lower.shape[1]
    place = np.indices((order,) * dim).reshape(dim, -1).T
    points = lower[:, None] + widths[:, None] * np.array(gauss_nodes(order))[place]
    shares = gauss_weights(order)[place].prod(1)
    return points.reshape(-1, dim), np.outer(widths.prod(1), shares / shares.sum()).ravel()


@lru_cache(maxsize=4)
def _cut(domain: Domain, count: int, order: int) -> SliceRule:
    """Return a rule that is cut to a curved domain.

    It does not follow the cells, as clipping takes too long to repeat at every stage.
    """
    points, weights = cut_rule(domain, [np.linspace(0, 1, count + 1)] * domain.space, order)
    return np.ascontiguousarray(points.T), weights
