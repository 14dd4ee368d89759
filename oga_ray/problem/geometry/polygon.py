"""Reads a polygon, whose edges may be named or be arcs, and whose corners may be rounded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.faceted import MOST_PIECES, Faceted
from oga_ray.problem.geometry.pieces.closure import check_outline, words_for
from oga_ray.problem.geometry.pieces.edges import Edges, as_complex, turn_through

SAME_CORNER = 1e-9  # Two corners are one if they are within this share of the polygon's size.


@dataclass(frozen=True)
class _Corner:
    """A corner, with the edge that leads to it."""

    place: complex
    name: str = ""
    through: complex | None = None
    fillet: float = 0.0


def read_polygon(given: object, dim: int | None, label: str, scope: Scope) -> Faceted:
    """Read a list of corners, or raise `InputError`."""
    if dim not in (None, 2):
        raise CombinationError(f"{label}: lies in a plane, but dim is {dim}: see `extrude`")
    if not isinstance(given, list | tuple | np.ndarray):
        raise InputError(f"{label}: must be a list of corners, not {given!r}")
    if len(given) > MOST_PIECES:
        raise InputError(f"{label}: has {len(given):,} corners, and the limit is {MOST_PIECES:,}")
    corners = [_read_corner(each, f"{label}[{j + 1}]", scope) for j, each in enumerate(given)]
    corners = _without_repeats(corners)
    if len(corners) < 3 and not (len(corners) == 2 and any(c.through is not None for c in corners)):
        raise InputError(f"{label}: needs three corners, or two and an arc")

    ends = np.array([corner.place for corner in corners])
    starts = np.roll(ends, 1)
    turns = np.zeros(len(corners))
    for index, corner in enumerate(corners):
        if corner.through is not None:
            turns[index] = turn_through(starts[index], np.array(corner.through), ends[index])
            if not abs(turns[index]) < math.tau - 1e-6:
                raise InputError(f"{label}: no arc leads through {words_for(corner.through)}")
    edges, names = _rounded(Edges.between(starts, ends, turns), corners, label)
    check_outline(edges, label)
    return Faceted.within(edges, names)


def _read_corner(entry: object, label: str, scope: Scope) -> _Corner:
    if not isinstance(entry, Mapping):
        return _Corner(_read_point(entry, label, scope))
    table = read_table(entry, ("to", "name", "through", "fillet"), label)
    corner = _Corner(
        place=_read_point(table.get("to"), f"{label}.to", scope),
        name=str(table.get("name", "")).strip().lower(),
        fillet=constant(table.get("fillet", 0), f"{label}.fillet", scope),
    )
    if corner.fillet < 0:
        raise InputError(f"{label}.fillet: is {corner.fillet:g}, but a radius cannot be negative")
    if "through" in table:
        return replace(corner, through=_read_point(table["through"], f"{label}.through", scope))
    return corner


def _read_point(given: object, label: str, scope: Scope) -> complex:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"{label}: must be a point [x, y], not {given!r}")
    return complex(*(constant(each, label, scope) for each in given))


def _without_repeats(corners: list[_Corner]) -> list[_Corner]:
    """Join each corner with any repeats that follow it. The last may repeat the first."""
    size = max((abs(corner.place - corners[0].place) for corner in corners), default=0.0)

    def is_same(first: _Corner, second: _Corner) -> bool:
        return abs(first.place - second.place) <= SAME_CORNER * size

    kept: list[_Corner] = []
    for corner in corners:
        if kept and is_same(kept[-1], corner):
            kept[-1] = replace(kept[-1], fillet=max(kept[-1].fillet, corner.fillet))
        else:
            kept.append(corner)
    if len(kept) > 1 and is_same(kept[0], kept[-1]):
        last = kept.pop()
        kept[0] = replace(last, place=kept[0].place, fillet=max(kept[0].fillet, last.fillet))
    return kept


def _rounded(edges: Edges, corners: list[_Corner], label: str) -> tuple[Edges, list[str]]:
    """Put the fillets between the edges. One has a name if both its edges have the same."""
    count = len(corners)
    first = np.zeros(count)  # The share of each edge at which it now begins.
    last = np.ones(count)
    bends = np.zeros(count)
    for index, corner in enumerate(corners):
        if corner.fillet:
            after = (index + 1) % count
            last[index], first[after], bends[index] = _fillet(edges, index, after, corner.fillet)
    fits = (first >= 0) & (first <= last + SAME_CORNER) & (last <= 1)
    if not fits.all():
        index = int(fits.argmin())
        corner = corners[index] if corners[index].fillet else corners[index - 1]
        raise InputError(f"{label}: the fillet at {words_for(corner.place)} does not fit its edges")

    numbers = np.arange(count)
    starts = as_complex(edges.at(numbers, first[:, None])[0])
    ends = np.where(last == 1, edges.ends, as_complex(edges.at(numbers, last[:, None])[0]))
    is_left = last - first > SAME_CORNER
    ends = np.where(is_left, ends, starts)
    shortened = Edges.between(starts, ends, edges.turns * (last - first))
    fillets = Edges.between(ends, np.roll(starts, -1), bends)

    names = [corner.name for corner in corners]
    shared = [name if name == after else "" for name, after in zip(names, [*names[1:], names[0]])]
    kept = np.flatnonzero(np.append(is_left, bends != 0))
    both = Edges(np.vstack([shortened.table, fillets.table]))
    return both[kept], np.array([*names, *shared])[kept].tolist()


def _fillet(edges: Edges, before: int, after: int, radius: float) -> tuple[float, float, float]:
    """Return the shares of two edges at which a fillet touches them, and the angle that
    it turns.
    """
    from scipy.optimize import fsolve  # Slow to import.

    both = np.array([before, after])

    def at(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, normals = edges.at(both, shares[:, None])
        return points, as_complex(normals)

    def bend_at(shares: np.ndarray) -> float:
        normals = at(shares)[1]
        return float(np.angle(normals[1] / normals[0]))

    def gap(shares: np.ndarray) -> list[float]:
        points, normals = at(shares)
        centres = as_complex(points) - math.copysign(radius, bend) * normals
        difference = (centres[1] - centres[0]) / radius
        return [difference.real, difference.imag]

    bend = bend_at(np.array([1.0, 0.0]))
    if abs(bend) < 1e-6:
        return 1.0, 0.0, 0.0
    reach = radius * math.tan(abs(bend) / 2) / edges.areas[both]
    shares, *_ = fsolve(gap, [1 - reach[0], reach[1]], xtol=1e-13, full_output=True)
    if not np.abs(gap(shares)).max() < 1e-8:
        return math.nan, math.nan, bend
    return float(shares[0]), float(shares[1]), bend_at(shares)
