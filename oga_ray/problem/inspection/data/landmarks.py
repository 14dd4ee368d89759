"""The landmarks of a datum: points at which it stands out from its surroundings.

A datum is searched by branch and bound: boxes are split for as long as its interval bounds promise
more than its samples show. A callable gets more samples, and its bounds, if it has any, serve to
find what those have missed. Data that are derived from a manufactured solution are sampled wherever
that is narrow or steep. Only their own values count there.
"""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oga_ray.problem.inspection.data.datum import Datum
from oga_ray.problem.inspection.data.tracing import Trace, plain_points

FIRST_SAMPLES = 1 << 12  # The samples of a formula: enough to tell its common values.
BLIND_SAMPLES = 1 << 16  # The samples of a callable, which take a few milliseconds.
BEAM = 256  # The boxes that are followed at a time, the most promising first.
SPLIT = 4  # The parts into which each level splits an axis, along at most three axes.
NARROWEST = 1e-12  # The narrowest box, which is near the rounding of a coordinate.
# A value stands out if it is beyond the common ones by this share of the datum's mean size.
STANDS_OUT = 0.25
# The share of the datum's integral that is below a run's error: with up to three axes, and with
# more.
NEGLIGIBLE = (1e-7, 1e-4)
NEIGHBOURS = 16  # The samples that stand for a point's surroundings.
# The most landmarks of a datum. Each costs a line along every axis, and a rule has no room for more
# peaks.
MOST_LANDMARKS = 48


class Found(NamedTuple):
    """The result of a search, as rows of unit-box coordinates that lie far apart."""

    landmarks: np.ndarray
    hidden: np.ndarray  # Those of a callable's landmarks that no sample shows.


class SearchedDatum(Datum):
    """A datum that keeps its landmarks, once they have been asked for."""

    @cached_property
    def found(self) -> Found:
        return _search(self)

    @property
    def landmarks(self) -> np.ndarray:
        return self.found.landmarks

    @property
    def has_hidden_features(self) -> bool:
        """Whether it is a callable with a feature so narrow that only its bounds have found it."""
        return self.is_blind and len(self.found.hidden) > 0


def _search(datum: Datum) -> Found:
    dim = datum.box.dim
    none = np.empty((0, dim))
    if not datum.axes:
        return Found(none, none)
    count = BLIND_SAMPLES if datum.is_blind else FIRST_SAMPLES
    samples = datum.placed(np.random.RandomState(0).random_sample((count, dim)))
    if not datum.domain.is_box:  # Beyond the domain a datum may be anything, and often has a pole.
        if dim > 3:
            samples = datum.placed(datum.box.to_unit(datum.domain.probes()).T.numpy())
        samples = samples[datum.reaches(samples)]
        if not len(samples):
            return Found(none, none)
    values = datum(samples)
    level = float(np.abs(values).mean())
    median = float(np.median(values))
    # Beyond the common values, a narrow peak may have been hit by luck.
    common = np.quantile(values, [[0.02], [0.98]])
    sampled = _outstanding(samples[None], values[None], common, level)

    hidden = none
    if datum.operator:
        steep = _steep_places(replace(datum, operator=None, is_differentiated=True, is_level=True))
        if len(steep):
            others = _outstanding(steep[None], datum(steep)[None], common, level)
        else:
            others = none
    else:
        others = _branch_and_bound(datum, common, level, median)
    others = others[datum.reaches(others)]
    if datum.is_blind:
        others = _far_apart(others, datum, median)
        others = hidden = others[
            [_is_hidden(point, datum, samples, values, common, level) for point in others]
        ]
    return Found(_far_apart(np.concatenate([sampled, others]), datum, median), hidden)


def _is_hidden(
    point: np.ndarray,
    datum: Datum,
    samples: np.ndarray,
    values: np.ndarray,
    common: np.ndarray,
    level: float,
) -> bool:
    """Return whether a point stands out from the nearest samples, while none of those stands out
    from the common values.
    """
    distances = np.square(samples - point).sum(1)
    nearby = values[np.argpartition(distances, min(NEIGHBOURS, len(values) - 1))[:NEIGHBOURS]]
    margin = STANDS_OUT * level
    if nearby.min() < common[0, 0] - margin or nearby.max() > common[1, 0] + margin:
        return False
    return not nearby.min() - margin <= float(datum(point)) <= nearby.max() + margin


def _branch_and_bound(datum: Datum, seen: np.ndarray, level: float, median: float) -> np.ndarray:
    """Return the points that stand out, in the boxes whose bounds lie beyond the range that has
    been `seen` in them.
    """
    dim = datum.box.dim
    axes = datum.axes
    found = [np.empty((0, dim))]
    lower = datum.placed(np.zeros((1, dim)))
    widths = np.isin(np.arange(dim), axes) * 1.0
    while len(lower) and widths.max() > NARROWEST:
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

        # A child's samples are its own and its siblings'. What its bounds promise beyond those is
        # unexplained.
        lower = children.reshape(-1, dim)
        seen = np.repeat([values.min(1), values.max(1)], len(offsets), axis=1)
        low, high = datum.bounds(lower, lower + widths) or seen
        unexplained = np.maximum(seen[0] - low, high - seen[1])
        unexplained[
            ~datum.reaches(lower + widths / 2, float(np.linalg.norm(widths * datum.box.sides)) / 2)
        ] = 0
        kept = np.flatnonzero(
            unexplained > level * max(STANDS_OUT, NEGLIGIBLE[len(axes) > 3] / volume)
        )
        kept = kept[np.argsort(-unexplained[kept], kind="stable")[:BEAM]]
        lower = lower[kept]
        seen = seen[:, kept]
    return np.concatenate(found)


def _steep_places(datum: Datum) -> np.ndarray:
    """Return a datum's landmarks, and the centres of the narrowest cells that it needs along each
    axis.
    """
    places = [_search(datum).landmarks]
    through = np.concatenate([plain_points(datum), places[0]])
    for axis in datum.axes:
        trace = Trace(datum, axis, through)
        cells = trace.rough[
            np.argsort(trace.rough.widths, kind="stable")[: FIRST_SAMPLES // len(datum.axes)]
        ]
        places.append(trace.through[cells.line])
        places[-1][:, axis] = (cells.start + cells.end) / 2
    return np.concatenate(places)


def _outstanding(
    points: np.ndarray, values: np.ndarray, seen: np.ndarray, level: float
) -> np.ndarray:
    """Return the points (groups, members, dim) whose value lies well outside their group's range so
    far.
    """
    low, high = seen
    return points[np.maximum(low[:, None] - values, values - high[:, None]) > STANDS_OUT * level]


def _far_apart(points: np.ndarray, datum: Datum, median: float) -> np.ndarray:
    """Choose the highest point, and then again and again the farthest from those chosen, favouring
    high ones.
    """
    if not len(points):
        return points
    heights = np.abs(datum(points) - median)
    heights = heights / max(heights.max(), 1e-300) + 1e-3
    # NumPy is slow along short rows.
    distances = np.ones(len(points))
    columns = points[:, datum.axes].T.copy()
    chosen: list[np.ndarray] = []
    while len(chosen) < MOST_LANDMARKS and distances.any():
        chosen.append(points[np.argmax(distances * heights)])
        distances = np.minimum(distances, np.abs(columns - chosen[-1][datum.axes, None]).max(0))
    return np.array(chosen)
