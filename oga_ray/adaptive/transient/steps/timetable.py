"""Where steps must end, and how long they may be, so that none passes over an event in the data."""

import bisect
from itertools import pairwise

import numpy as np

from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.steps import radau
from oga_ray.adaptive.transient.steps.knots import times_of_knots
from oga_ray.problem.inspection.data.features import SAME_PLACE

ZONE_CELLS = 8  # A step's nodes see a peak if the step is as long as so many cells of a zone.
# A step may be so many times longer than was asked, if it then reaches the next stop.
STRETCH = 1.25


class Timetable:
    """The times at which steps must end.

    The `jumps` of the data cut the span into intervals. Steps also end at the knots of tables that
    matter.
    """

    def __init__(self, evolution: Evolution, tolerance: float) -> None:
        features = evolution.problem.features
        span = evolution.span
        shares = np.union1d(features.jumps[-1], features.edges[-1])
        self._slack = SAME_PLACE * span
        steps, corners = times_of_knots(evolution, span * shares, tolerance)
        self._jumps = self._distinct(np.append(span * shares, steps), span)
        after = np.searchsorted(self._jumps, corners - self._slack).clip(max=len(self._jumps) - 1)
        is_apart = np.abs(np.array(self._jumps)[after] - corners) > 2 * self._slack
        self._stops = sorted({*self._jumps, *self._distinct(corners[is_apart], span)})
        zones = span * np.reshape(features.zones[-1], (-1, 3))
        self._zones = zones[np.argsort(zones[:, 0], kind="stable")]
        self._zone_starts = self._zones[:, 0].tolist()
        self._zone_reaches = np.maximum.accumulate(self._zones[:, 1]).tolist()

    def _distinct(self, times: np.ndarray, span: float) -> list[float]:
        """Return the first and the last time, and those between that are apart."""
        inner = np.sort(times[(times > self._slack) & (times < span - self._slack)])
        return [0.0, *inner[np.diff(inner, prepend=0.0) > self._slack].tolist(), span]

    def end_of_step(self, time: float, length: float) -> float:
        """Return the end of a step from this time, which is about as long as asked unless the data
        forbid that.
        """
        stop = self._stops[bisect.bisect_right(self._stops, time)]
        length = self._within_zones(time, length)
        if time + STRETCH * length >= stop:
            return stop
        return time + min(length, (stop - time) / 2)

    def _within_zones(self, time: float, length: float) -> float:
        """Shorten a step for the zones in which the data are rough.

        It may reach such a zone, and is short within it.
        """
        first = bisect.bisect_right(self._zone_reaches, time)
        last = bisect.bisect_left(self._zone_starts, time + STRETCH * length)
        if first >= last:
            return length
        starts, ends, widths = self._zones[first:last].T
        limits = np.maximum(starts - time, ZONE_CELLS * widths).clip(100 * self._slack)
        return float(limits[ends > time].min(initial=length))

    def following(self, time: float, end: float, count: int) -> list[np.ndarray]:
        """Return the times of the stages of so many steps from this one on, if it goes from stop to
        stop.
        """
        index = bisect.bisect_left(self._stops, time)
        if self._stops[index : index + 2] != [time, end]:
            return []
        return [self.nodes(*each) for each in pairwise(self._stops[index : index + count + 1])]

    def interval(self, time: float) -> tuple[float, float]:
        """Return the jumps before and after the step that begins at this time."""
        index = bisect.bisect_right(self._jumps, time)
        return self._jumps[index - 1], self._jumps[index]

    def nodes(self, time: float, end: float) -> np.ndarray:
        """Return the times of a step's stages.

        At a jump the last one is a little early, so that it has the data before.
        """
        times = time + (end - time) * radau.NODES
        if end == self.interval(time)[1]:
            times[-1] -= min(self._slack / 10, 1e-3 * (end - time))
        return times
