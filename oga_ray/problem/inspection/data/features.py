"""The features of a problem's data that a quadrature could miss: jumps, thin layers and narrow
peaks.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from oga_ray.problem.geometry.domain import scattered_over
from oga_ray.problem.inspection.data.datum import Datum, Kind
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.tracing import PLAIN_LINES, Trace, plain_points
from oga_ray.problem.statement.boundary import WHERE_PROBES
from oga_ray.problem.statement.conditions import FIXING
from oga_ray.problem.statement.statement import Statement

# Beyond this dimension a derived source is dear to evaluate, and is traced only if it has a peak.
MAX_TRACED_DIM = 3
NARROW_CHORD = 1 / 16  # A curved patch that is narrower than this gets cells of its own.
# A peak on a part of the boundary is narrow if it fills less than this share of it.
NARROW_PEAK = 1 / 200
# Two positions this near are the same. It is well above the error of a jump's position.
SAME_PLACE = 1e-11
# A start, an end, and the width of the cells that are needed between them.
Zone = tuple[float, float, float]


@dataclass(frozen=True)
class Spot:
    """A place at which a datum has a peak or a jump."""

    kind: Kind  # The datum's place in its problem.
    name: str  # The datum's name, for messages.
    point: tuple[float, ...]
    widths: tuple[float, ...] = ()  # The width of a peak along each axis.


@dataclass(frozen=True)
class Features:
    """The features of a problem's data and outline. All positions are in the unit box."""

    # For each axis, the positions of those that lie along a coordinate.
    jumps: Sequence[Sequence[float]]
    zones: Sequence[Sequence[Zone]]
    peaks: Sequence[Spot]  # For each datum, its highest landmark.
    interface: Spot | None  # A place where the diffusion jumps in space.
    # A narrow one on a part that is no face of the box, where no rule follows it.
    boundary_peak: Spot | None
    edges: Sequence[Sequence[float]]  # For each axis, where a cut-out box or a `where` ends.
    # For each axis, the centres and radii of those cut out.
    balls: Sequence[Sequence[tuple[float, float]]]

    def breaks(self, axis: int) -> list[float]:
        """Return the positions along an axis at which a cell should end."""
        ends = [centre + sign * radius for centre, radius in self.balls[axis] for sign in (-1, 1)]
        return _distinct([*self.jumps[axis], *self.edges[axis], *_within(ends)])

    def around_balls(self, axis: int) -> list[Zone]:
        """Return the zones around each cut-out ball.

        Near a small one, u changes on the scale of the distance to it.
        """
        reaches = (
            (centre, radius * factor)
            for centre, radius in self.balls[axis]
            for factor in (2, 8, 32)
        )
        return [(centre - reach, centre + reach, reach / 8) for centre, reach in reaches]

    def narrower_than(self, volume: float) -> Spot | None:
        """Return a peak that fills less than this share of the box, if there is one."""
        return next((peak for peak in self.peaks if math.prod(peak.widths) < volume), None)


def find_features(problem: Statement, data: Iterable[SearchedDatum]) -> Features:
    """Trace each datum along each axis, through its landmarks and a few other points."""
    dim = problem.box.dim
    found = _Tracer(problem.box.dim)
    for datum in data:
        if datum.axes and (datum.operator is None or dim <= MAX_TRACED_DIM or len(datum.landmarks)):
            found.add(datum)
    jumps = [_distinct(positions) for positions in found.jumps]
    return Features(
        jumps,
        found.zones,
        found.peaks,
        found.interface,
        _boundary_peak(problem),
        *_outline(problem),
    )


def _boundary_peak(problem: Statement) -> Spot | None:
    """Return a narrow peak of a boundary value on a sphere or a cut-out, where it
    is only sampled.
    """
    for part in problem.equation.boundary if problem.equation else ():
        if part.face is None and part.condition.value and part.surface.axes:
            own = scattered_over(part.surface.window, WHERE_PROBES)
            unit = part.surface.at(own[:, part.holds(own)])[0]
            values = part.condition.value.unchecked(problem.box.from_unit(unit)).detach()
            excess = (values - values.median()).abs()
            least = 1e-9 if part.condition.type in FIXING else 1e-3
            if (
                len(values)
                and least * values.abs().mean() < excess.mean() < NARROW_PEAK * excess.max()
            ):
                return Spot(
                    Kind.VALUE, f"value on {part.name}", tuple(unit[:, excess.argmax()].tolist())
                )
    return None


def _within(positions: list[float]) -> list[float]:
    return [position for position in positions if 1e-9 < position < 1 - 1e-9]


def _outline(problem: Statement) -> tuple[list[list[float]], list[list[tuple[float, float]]]]:
    """Return for each axis where cut-out boxes and `where`s end, and the centres and radii of
    cut-out balls.
    """
    box = problem.box
    domain = problem.domain
    edges: list[list[float]] = [[] for _ in range(box.dim)]
    balls: list[list[tuple[float, float]]] = [[] for _ in range(box.dim)]
    for _, shape in domain.holes:
        for axis, position in domain.unit_planes(shape):
            edges[axis].append(position)
        for sphere in shape.spheres:
            for axis, centre in enumerate(sphere.centre):
                start = (centre - sphere.radius - box.lower[axis]) / box.sides[axis]
                end = (centre + sphere.radius - box.lower[axis]) / box.sides[axis]
                balls[axis].append(((start + end) / 2, (end - start) / 2))
    for part in problem.equation.boundary if problem.equation else ():
        if part.face and part.condition.where and part.found is not None:
            datum = Datum(Kind.VALUE, part.condition.where, domain, part)
            through = part.surface.at(part.found[:, :PLAIN_LINES])[0].T.numpy()
            for axis in datum.axes:
                edges[axis] += Trace(datum, axis, through).jumps.tolist()
    return [_distinct(_within(own)) for own in edges], balls


def _distinct(positions: list[float]) -> list[float]:
    ordered = np.sort(positions)
    return ordered[np.diff(ordered, prepend=-1) > SAME_PLACE].tolist()


class _Tracer:
    """Follows one datum after another along each axis, and gathers what it finds."""

    interface: Spot | None = None

    def __init__(self, dim: int) -> None:
        self.jumps = [list[float]() for _ in range(dim)]
        self.zones = [list[Zone]() for _ in range(dim)]
        self.peaks: list[Spot] = []

    def add(self, datum: SearchedDatum) -> None:
        dim = datum.box.dim
        marks = datum.landmarks
        plain = plain_points(datum)
        through = np.concatenate([plain, marks])
        widths = np.ones(dim)
        for axis in datum.axes:
            trace = Trace(datum, axis, through)
            self.jumps[axis] += trace.jumps.tolist()
            rough = trace.rough
            # A diffusion that vanishes at the boundary, as in polar coordinates, is no layer.
            if datum.reciprocal:
                rough = rough[np.minimum(rough.start, 1 - rough.end) > 8 * rough.widths]
            self.zones[axis] += zip(rough.start, rough.end, rough.widths / 2)
            for point, crossings in zip(trace.through, trace.crossings):
                if not len(crossings):
                    continue
                curved = crossings[~np.isin(crossings, trace.jumps)]
                self.zones[axis] += [
                    (a, b, (b - a) / 8) for a, b in pairwise(curved) if b - a < NARROW_CHORD
                ]
                if (
                    datum.kind == Kind.DIFFUSION
                    and axis < datum.domain.space
                    and not self.interface
                ):
                    place = tuple(np.where(np.arange(dim) == axis, crossings[0], point))
                    self.interface = Spot(datum.kind, datum.name, place)
            if len(marks):
                height = max(abs(float(datum(marks[0]))), 1e-300)
                widths[axis] = min(1.0, trace.integrals[trace.line_of[len(plain)]] / height)
        if len(marks):
            centred = np.where(
                np.isin(np.arange(dim), datum.axes), marks[0], datum.placed(np.full(dim, 0.5))
            )
            self.peaks.append(Spot(datum.kind, datum.name, tuple(centred), tuple(widths)))
