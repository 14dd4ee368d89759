"""All features of a problem's data, in unit-box coordinates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np

from oga_ray.features.tracing import Trace
from oga_ray.problems.datum import Datum
from oga_ray.problems.landmarks import landmarks
from oga_ray.problems.problem import Definition

PLAIN_LINES = 4  # Traced besides those through the landmarks.
NARROW_CHORD = 1 / 16  # A curved patch that is narrower than this gets cells of its own.
Zone = tuple[float, float, float]  # From, to, and the width of the cells that are needed there.


@dataclass(frozen=True)
class Spot:
    name: str  # Of the datum.
    point: tuple[float, ...]
    widths: tuple[float, ...] = ()  # Of a peak, along each axis.


@dataclass
class Survey:
    jumps: list[list[float]]  # For each axis, the positions of those that lie along a coordinate.
    zones: list[list[Zone]]
    peaks: list[Spot] = field(default_factory=list)  # For each datum, its highest landmark.
    interface: Spot | None = None  # A place where the diffusion jumps.

    def narrower_than(self, volume: float) -> Spot | None:
        return next((peak for peak in self.peaks if math.prod(peak.widths) < volume), None)


@lru_cache(maxsize=16)
def survey(problem: Definition) -> Survey:
    dim = problem.box.dim
    found = Survey([[] for _ in range(dim)], [[] for _ in range(dim)])
    for datum in _data_of(problem):
        if datum.axes:
            _add(found, datum)
    found.jumps = [_distinct(positions) for positions in found.jumps]
    return found


def _data_of(problem: Definition) -> Iterator[Datum]:
    box, equation = problem.box, problem.equation
    if equation is None:
        yield from [Datum("target", problem.exact, box)] if problem.exact else []
        return
    if problem.exact and equation.derives_data:
        yield Datum("solution `exact`", problem.exact, box, is_differentiated=True)
    yield from equation.data(box)


def _add(found: Survey, datum: Datum) -> None:
    dim, marks = datum.box.dim, landmarks(datum)
    plain = datum.placed(np.random.RandomState(1).random_sample((PLAIN_LINES, dim)))
    through, widths = np.concatenate([plain, marks]), np.ones(dim)
    for axis in datum.axes:
        trace = Trace(datum, axis, through)
        found.jumps[axis] += trace.jumps.tolist()
        rough = trace.rough
        if datum.reciprocal:  # A diffusion that vanishes at a wall, as in polar coordinates, is no layer.
            rough = rough[np.minimum(rough.start, 1 - rough.end) > 8 * rough.widths]
        found.zones[axis] += zip(rough.start, rough.end, rough.widths / 2)
        for point, crossings in zip(trace.through, trace.crossings):
            curved = crossings[~np.isin(crossings, trace.jumps)]
            found.zones[axis] += [(a, b, (b - a) / 8) for a, b in pairwise(curved) if b - a < NARROW_CHORD]
            if datum.name == "diffusion" and len(crossings) and not found.interface:
                found.interface = Spot(datum.name, tuple(np.where(np.arange(dim) == axis, crossings[0], point)))
        if len(marks):
            widths[axis] = min(
                1.0, trace.integrals[trace.line_of[len(plain)]] / max(abs(float(datum(marks[0]))), 1e-300)
            )
    if len(marks):
        centred = np.where(np.isin(np.arange(dim), datum.axes), marks[0], datum.placed(np.full(dim, 0.5)))
        found.peaks.append(Spot(datum.name, tuple(centred), tuple(widths)))


def _distinct(positions: list[float]) -> list[float]:
    ordered = np.sort(positions)
    return ordered[np.diff(ordered, prepend=-1) > 1e-11].tolist()
