"""All features of a problem's data, in unit-box coordinates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np

from oga_ray.problems.ball import Ball
from oga_ray.problems.conditions import FIXING
from oga_ray.problems.datum import Datum
from oga_ray.problems.domain import hull_of, scattered_over
from oga_ray.problems.landmarks import landmarks
from oga_ray.problems.problem import Definition
from oga_ray.problems.tracing import PLAIN_LINES, Trace, plain_points
from oga_ray.problems.walls import WHERE_PROBES

MAX_TRACED_DIM = 3  # Beyond, a derived source is dear to evaluate, and is traced only if it has a peak.
NARROW_CHORD = 1 / 16  # A curved patch that is narrower than this gets cells of its own.
NARROW_PEAK = 1 / 200  # Of a wall.
SAME_PLACE = 1e-11  # Well above the error of a jump's position.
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
    interface: Spot | None = None  # A place where the diffusion jumps in space.
    boundary_peak: Spot | None = None  # A narrow peak on a wall that is no face of the box, where no rule follows it.
    edges: list[list[float]] = field(default_factory=list)  # For each axis, where a cut-out box or a `where` ends.
    balls: list[list[tuple[float, float]]] = field(default_factory=list)  # The centres and radii of those cut out.

    def breaks(self, axis: int) -> list[float]:
        """The positions at which a cell should end."""
        ends = [centre + sign * radius for centre, radius in self.balls[axis] for sign in (-1, 1)]
        return _distinct([*self.jumps[axis], *self.edges[axis], *_within(ends)])

    def around_balls(self, axis: int) -> list[Zone]:
        """Near a small one the solution changes on the scale of the distance to it."""
        reaches = ((centre, radius * factor) for centre, radius in self.balls[axis] for factor in (2, 8, 32))
        return [(centre - reach, centre + reach, reach / 8) for centre, reach in reaches]

    def narrower_than(self, volume: float) -> Spot | None:
        return next((peak for peak in self.peaks if math.prod(peak.widths) < volume), None)


@lru_cache(maxsize=16)
def survey(problem: Definition) -> Survey:
    dim = problem.box.dim
    found = Survey([[] for _ in range(dim)], [[] for _ in range(dim)])
    for datum in _data_of(problem):
        if datum.axes and (datum.operator is None or dim <= MAX_TRACED_DIM or len(landmarks(datum))):
            _add(found, datum)
    found.jumps = [_distinct(positions) for positions in found.jumps]
    found.boundary_peak = _boundary_peak(problem)
    found.edges, found.balls = _outline(problem)
    return found


def _boundary_peak(problem: Definition) -> Spot | None:
    for part in problem.equation.boundary if problem.equation else ():
        if part.face is None and part.condition.value and part.surface.axes:
            own = scattered_over(part.surface.window, WHERE_PROBES)
            unit = part.surface.at(own[:, part.holds(own)])[0]
            values = part.condition.value.unchecked(problem.box.from_unit(unit)).detach()
            excess, least = (values - values.median()).abs(), 1e-9 if part.condition.type in FIXING else 1e-3
            if len(values) and least * values.abs().mean() < excess.mean() < NARROW_PEAK * excess.max():
                return Spot(f"value on {part.name}", tuple(unit[:, excess.argmax()].tolist()))
    return None


def _within(positions: list[float]) -> list[float]:
    return [position for position in positions if 1e-9 < position < 1 - 1e-9]


def _outline(problem: Definition) -> tuple[list[list[float]], list[list[tuple[float, float]]]]:
    box, domain = problem.box, problem.domain
    edges: list[list[float]] = [[] for _ in range(box.dim)]
    balls: list[list[tuple[float, float]]] = [[] for _ in range(box.dim)]
    for _, shape in domain.holes:
        hull = hull_of(shape)
        for axis, ends in enumerate(zip(hull.lower, hull.upper)):
            start, end = ((each - box.lower[axis]) / box.sides[axis] for each in ends)
            if isinstance(shape, Ball):
                balls[axis].append(((start + end) / 2, (end - start) / 2))
            else:
                edges[axis] += [start, end]
    for part in problem.equation.boundary if problem.equation else ():
        if part.face and part.condition.where and part.found is not None:
            datum = Datum("where", part.condition.where, domain, part)
            through = part.surface.at(part.found[:, :PLAIN_LINES])[0].T.numpy()
            for axis in datum.axes:
                edges[axis] += Trace(datum, axis, through).jumps.tolist()
    return [_distinct(_within(own)) for own in edges], balls


def _data_of(problem: Definition) -> Iterator[Datum]:
    domain, equation = problem.domain, problem.equation
    if equation is None:
        yield from [Datum("target", problem.exact, domain, is_level=True)] if problem.exact else []
        return
    yield from equation.derived_data()
    yield from equation.data()


def _add(found: Survey, datum: Datum) -> None:
    dim, marks, plain = datum.box.dim, landmarks(datum), plain_points(datum)
    through, widths = np.concatenate([plain, marks]), np.ones(dim)
    for axis in datum.axes:
        trace = Trace(datum, axis, through)
        found.jumps[axis] += trace.jumps.tolist()
        rough = trace.rough
        if datum.reciprocal:  # A diffusion that vanishes at a wall, as in polar coordinates, is no layer.
            rough = rough[np.minimum(rough.start, 1 - rough.end) > 8 * rough.widths]
        found.zones[axis] += zip(rough.start, rough.end, rough.widths / 2)
        for point, crossings in zip(trace.through, trace.crossings):
            if not len(crossings):
                continue
            curved = crossings[~np.isin(crossings, trace.jumps)]
            found.zones[axis] += [(a, b, (b - a) / 8) for a, b in pairwise(curved) if b - a < NARROW_CHORD]
            if datum.name == "diffusion" and axis < datum.domain.space and not found.interface:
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
    return ordered[np.diff(ordered, prepend=-1) > SAME_PLACE].tolist()
