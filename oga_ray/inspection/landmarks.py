"""The landmarks of a datum: points at which it stands out from its surroundings.

A formula is searched by branch and bound: boxes are split for as long as its interval bounds promise more than its
samples show. A callable has no bounds, so it gets more samples and no guarantee. Data that are derived from a
manufactured solution are sampled wherever that is narrow or steep. Only their own values count there.
"""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np

from oga_ray.inspection.data import Datum
from oga_ray.inspection.tracing import Trace, plain_points

FIRST_SAMPLES = 1 << 12  # Enough to tell the datum's common values.
BLIND_SAMPLES = 1 << 16  # A few milliseconds.
BEAM = 256  # Boxes that are followed at a time, the most promising first.
SPLIT = 4  # Per axis and level, along at most three axes.
NARROWEST = 1e-12  # Near the rounding of a coordinate.
STANDS_OUT = 0.25  # Of the datum's mean size.
NEGLIGIBLE = (1e-7, 1e-4)  # Of the datum's integral, with up to three axes and with more: below a run's error.
MOST_LANDMARKS = 48  # Each costs a line along every axis, and a rule has no room for more peaks.


class SearchedDatum(Datum):
    """A datum that keeps its landmarks, once they have been asked for."""

    @cached_property
    def landmarks(self) -> np.ndarray:
        return _search(self)


def _search(datum: Datum) -> np.ndarray:
    """The landmarks, as rows of unit-box coordinates that lie far apart."""
    dim, axes = datum.box.dim, datum.axes
    if not axes:
        return np.empty((0, dim))
    count = BLIND_SAMPLES if datum.is_blind else FIRST_SAMPLES
    points = datum.placed(np.random.RandomState(0).random_sample((count, dim)))
    if not datum.domain.is_box:  # Beyond the domain a datum may be anything, and often has a pole.
        points = datum.placed(datum.box.to_unit(datum.domain.probes()).T.numpy()) if dim > 3 else points
        if not len(points := points[datum.reaches(points)]):
            return points
    values = datum(points)
    level, median = float(np.abs(values).mean()), float(np.median(values))
    # Beyond the common values, a narrow peak may have been hit by luck.
    seen = np.quantile(values, [[0.02], [0.98]])
    found = [_outstanding(points[None], values[None], seen, level)]
    if datum.operator:
        solution = replace(datum, operator=None, is_differentiated=True, is_level=True)
        if len(points := _steep_places(solution)):
            found.append(_outstanding(points[None], datum(points)[None], seen, level))

    lower, widths = datum.placed(np.zeros((1, dim))), np.isin(np.arange(dim), axes) * 1.0
    while len(lower) and widths.max() > NARROWEST and datum.field.term is not None and not datum.operator:
        split = np.argsort(-widths, kind="stable")[: min(3, len(axes))]
        widths[split] /= SPLIT
        offsets = np.zeros((SPLIT ** len(split), dim))
        offsets[:, split] = list(itertools.product(range(SPLIT), repeat=len(split)))
        children = lower[:, None] + offsets * widths
        centres = children + widths / 2
        values = np.where(datum.reaches(centres), datum(centres), median)
        found.append(_outstanding(centres, values, seen, level))
        volume = float(np.prod(widths[axes]))
        level = max(level, volume * float(np.abs(values).sum()))

        # A child's samples are its own and its siblings'. What its bounds promise beyond those is unexplained.
        lower = children.reshape(-1, dim)
        seen = np.repeat([values.min(1), values.max(1)], len(offsets), axis=1)
        low, high = datum.bounds(lower, lower + widths) or seen
        unexplained = np.maximum(seen[0] - low, high - seen[1])
        unexplained[~datum.reaches(lower + widths / 2, float(np.linalg.norm(widths * datum.box.sides)) / 2)] = 0
        kept = np.flatnonzero(unexplained > level * max(STANDS_OUT, NEGLIGIBLE[len(axes) > 3] / volume))
        kept = kept[np.argsort(-unexplained[kept], kind="stable")[:BEAM]]
        lower, seen = lower[kept], seen[:, kept]
    points = np.concatenate(found)
    return _far_apart(points[datum.reaches(points)], datum, median)


def _steep_places(datum: Datum) -> np.ndarray:
    """A datum's landmarks, and the centres of the narrowest cells that it needs along each axis."""
    places = [_search(datum)]
    through = np.concatenate([plain_points(datum), places[0]])
    for axis in datum.axes:
        trace = Trace(datum, axis, through)
        cells = trace.rough[np.argsort(trace.rough.widths, kind="stable")[: FIRST_SAMPLES // len(datum.axes)]]
        places.append(trace.through[cells.line])
        places[-1][:, axis] = (cells.start + cells.end) / 2
    return np.concatenate(places)


def _outstanding(points: np.ndarray, values: np.ndarray, seen: np.ndarray, level: float) -> np.ndarray:
    """The points (groups, members, dim) whose value lies well outside their group's range so far."""
    low, high = seen
    return points[np.maximum(low[:, None] - values, values - high[:, None]) > STANDS_OUT * level]


def _far_apart(points: np.ndarray, datum: Datum, median: float) -> np.ndarray:
    """The highest point, then again and again the one that is farthest from those chosen, favouring high ones."""
    if not len(points):
        return points
    heights = np.abs(datum(points) - median)
    heights = heights / max(heights.max(), 1e-300) + 1e-3
    distances, columns = np.ones(len(points)), points[:, datum.axes].T.copy()  # NumPy is slow along short rows.
    chosen: list[np.ndarray] = []
    while len(chosen) < MOST_LANDMARKS and distances.any():
        chosen.append(points[np.argmax(distances * heights)])
        distances = np.minimum(distances, np.abs(columns - chosen[-1][datum.axes, None]).max(0))
    return np.array(chosen)
