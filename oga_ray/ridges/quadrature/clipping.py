"""Gauss's rule on a part of a box, line by line.

Each line is cut where it enters or leaves the part.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from oga_ray.numerics.gauss import gauss_nodes, gauss_weights

# A function from points (dim, m) to whether each belongs to the part.
Keep = Callable[[np.ndarray], np.ndarray]
# From the first coordinates (k, lines) to where each ball begins and ends along the next axis (2,
# lines, balls).
Tangents = Callable[[np.ndarray], np.ndarray]
BISECTIONS = 44  # The steps of bisection, which place a cut to about rounding.
# The distance of a sample from a cell's edge. On the edge, it could fall on either side of a cut.
INSET = 1e-10
# The lines that look for flat faces. More would find smaller faces, and each costs a search.
PROBING_LINES = 48


def clipped(
    edges: Sequence[np.ndarray],
    order: int,
    keep: Keep,
    marks: np.ndarray,
    tangents: Tangents | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return points (dim, m) and their weights, on cells with these `edges` along each axis.

    A cut is found if the samples on either side of it differ. The `marks` (dim, count) are sampled
    too.
    """
    points = np.empty((0, 1))
    weights = np.ones(1)
    for axis, own in enumerate(edges):
        is_last = axis == len(edges) - 1
        count = len(weights)
        bends = np.empty((2, count, 0)) if is_last or tangents is None else tangents(points)
        if is_last:
            found, cuts = _cuts(
                np.vstack([points, np.zeros(count)]), axis, _samples(own, marks[axis]), keep
            )
        else:
            own = np.union1d(own, _aligned_cuts(edges, axis, keep, marks))
            is_inside = (own[0] < bends) & (bends < own[-1])
            found = np.nonzero(is_inside)[1]
            cuts = bends[is_inside]
        line = np.r_[np.arange(count).repeat(len(own)), found]
        ends = np.r_[np.tile(own, count), cuts]
        by_place = np.lexsort((ends, line))
        line = line[by_place]
        ends = ends[by_place]
        is_piece = (np.diff(line) == 0) & (np.diff(ends) > 4 * INSET)
        line = line[:-1][is_piece]
        start = ends[:-1][is_piece]
        width = np.diff(ends)[is_piece]
        if is_last:
            is_kept = keep(np.vstack([points[:, line], start + width / 2]))
            line = line[is_kept]
            start = start[is_kept]
            width = width[is_kept]
        opens, closes = (
            (np.abs(bends[k, line] - (start + k * width)[:, None]) < 8 * INSET).any(1)
            for k in (0, 1)
        )
        fractions, shares = (table[opens + 2 * closes] for table in _bent_rules(order))
        points = np.vstack(
            [points[:, line.repeat(order)], (start[:, None] + width[:, None] * fractions).ravel()]
        )
        weights = ((weights[line] * width)[:, None] * shares).ravel()
    return points, weights


def _bent_rules(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for a piece whose integrand has a square root at neither end, the
    first, the last, or both.
    """
    t = np.array(gauss_nodes(order))
    nodes = [t, t**2, 1 - (1 - t) ** 2, t**2 * (3 - 2 * t)]
    slopes = [t**0, 2 * t, 2 * (1 - t), 6 * t * (1 - t)]
    return np.array(nodes), np.array(slopes) * gauss_weights(order) if order > 1 else np.ones(
        (4, 1)
    )


def _samples(edges: np.ndarray, marks: np.ndarray) -> np.ndarray:
    inside = marks[(edges[0] < marks) & (marks < edges[-1])]
    return np.unique(np.r_[edges[:-1] + INSET, edges[1:] - INSET, inside])


def _cuts(
    through: np.ndarray, axis: int, samples: np.ndarray, keep: Keep
) -> tuple[np.ndarray, np.ndarray]:
    """Find where lines along an axis enter or leave the part.

    Return each cut's line and position.
    """

    def kept_at(lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
        points = through[:, lines]
        points[axis] = positions
        return keep(points)

    count = through.shape[1]
    kept = kept_at(np.arange(count).repeat(len(samples)), np.tile(samples, count)).reshape(
        count, -1
    )
    line, index = np.nonzero(kept[:, 1:] != kept[:, :-1])
    before = samples[index]
    after = samples[index + 1]
    first = kept[line, index]
    for _ in range(BISECTIONS if len(line) else 0):
        middle = (before + after) / 2
        is_same = kept_at(line, middle) == first
        before = np.where(is_same, middle, before)
        after = np.where(is_same, after, middle)
    return line, (before + after) / 2


def _aligned_cuts(
    edges: Sequence[np.ndarray], axis: int, keep: Keep, marks: np.ndarray
) -> np.ndarray:
    """Find the positions on an axis at which several lines are cut, as they are by a flat face.

    The lines along the last axis run parallel to such a face, and would miss it.
    """
    random = np.random.RandomState(0)
    through = np.array([random.uniform(own[0], own[-1], PROBING_LINES) for own in edges])
    beside = marks + math.sqrt(INSET) * random.uniform(-1, 1, marks.shape)
    cuts = np.sort(
        _cuts(np.hstack([through, marks, beside]), axis, _samples(edges[axis], marks[axis]), keep)[
            1
        ]
    )
    return np.unique(cuts[1:][np.diff(cuts) < 1e-12].round(13))
