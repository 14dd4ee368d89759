"""Quadrature over space, for conditions on integrals.

A transient has a slice at each of several times.
"""

from collections.abc import Iterator

import numpy as np

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.numerics.gauss import gauss_nodes, gauss_weights
from oga_ray.problem.geometry.cut_cells import CutCells

# The extra Gauss points along each axis of a cell, as an error here shifts the whole solution.
MORE_POINTS = 3
# The most slabs of time. Each has as many slices as a cell has points along an axis.
MOST_SLABS = 8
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
    for time in _times(cells, count, random) if domain.time else [None]:
        met = np.ones(len(cells), bool)
        if time is not None:
            met = (cells.lower[:, -1] <= time) & (time < cells.upper[:, -1])
        lower = cells.lower[met, :space]
        if domain.suits_ridges and (space == 1 or not domain.is_curved):
            points, shares = _on_boxes(lower, cells.widths[met, :space], order)
            weights = volume * shares
        else:
            rule = CutCells(domain, lower, cells.upper[met, :space], order).inside()
            points = (rule.x - domain.box.lower[:space]) / domain.box.sides[:space]
            weights = rule.weights * domain.swept(rule.x)
        if time is not None:
            points = np.c_[points, np.full(len(points), time)]
        yield points, weights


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
