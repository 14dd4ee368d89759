"""Reads a problem's `domain`, `dim`, `time` and `coordinates`."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.box import MAX_DIM, Box, Face
from oga_ray.problem.geometry.cuboid import Cuboid
from oga_ray.problem.geometry.domain import PRINTED, Domain
from oga_ray.problem.geometry.reading import SHAPE_KEYS, ShapeReader
from oga_ray.settings import whole_number

MOST_HOLES = 1000  # The most cut-outs that a domain may have.
# The least share of the outer shape that cut-outs must leave, as points are found by rejection.
LEAST_SHARE = 1 / 500


def stated_domain(
    given: object,
    dim: int | None,
    time: object,
    label: str,
    scope: Scope,
    reader: ShapeReader,
) -> Domain:
    """Read what a user has written as `domain`, `dim` and `time`, or raise `InputError`."""
    if given is None and time is None:
        raise InputError(
            f"{label}: domain: is missing; only ordinary differential equations have `time` alone"
        )
    if dim is not None:
        whole_number("dim", dim, 1, MAX_DIM)
    span = _read_span(time, f"{label}: time", scope)
    label = f"{label}: domain"
    if given is None:
        if dim is not None:
            raise CombinationError(f"{label}: is missing, but dim is {dim}")
        return Domain(Cuboid(Box((), ())), (), span, scope.axes)
    if not isinstance(given, Mapping):
        return Domain(Cuboid.read(given, dim, label, scope), (), span, scope.axes)
    table = read_table(given, (*SHAPE_KEYS, "without"), label)
    cut_outs = read_table(table.pop("without", {}), None, f"{label}.without")
    if len(cut_outs) > MOST_HOLES:
        raise InputError(
            f"{label}.without: has {len(cut_outs)} cut-outs, and the limit is {MOST_HOLES}"
        )
    outer = reader.read(table, dim, label)
    holes = []
    for name, shape in cut_outs.items():
        own = f"{label}.without.{name}"
        if Face.named(name, scope.axes) or name in ("default", "sphere", "initial"):
            raise InputError(f"{own}: this name already has a meaning in `boundary`")
        holes.append((name, reader.read(shape, outer.dim, own)))
    domain = Domain(outer, tuple(holes), span, scope.axes)
    if len(scope.axes) in (0, outer.dim):  # Otherwise the names of the axes are refused later.
        _check(domain, label)
    return domain


def with_coordinates(domain: Domain, given: object, label: str) -> Domain:
    """Return the domain in the coordinates that a user has named, or raise `InputError`."""
    written = "cartesian" if given is None else str(given).strip().lower()
    if written == "cartesian":
        return domain
    if written != "axisymmetric":
        raise InputError(f"{label}: {unknown('kind', given, ['cartesian', 'axisymmetric'])}")
    if domain.space not in (1, 2):
        raise CombinationError(f"{label}: need a radius and perhaps a height, as the only axes")
    if domain.box.lower[0] < -PRINTED * domain.size:
        raise InputError(
            f"{label}: the first axis is a radius, but the domain reaches {domain.box.lower[0]:g}"
        )
    return replace(domain, is_axisymmetric=True)


def _check(domain: Domain, label: str) -> None:
    """Refuse cut-outs that leave too little of the domain, or that miss it."""
    if not domain.share or (domain.suits_ridges and domain.share < LEAST_SHARE):
        left = "nothing" if domain.share == 0 else f"less than {LEAST_SHARE:.1%}"
        cause = f"the cut-outs leave {left} of it" if domain.holes else "its shapes leave nothing"
        raise InputError(f"{label}: is empty: {cause}")
    by_hole = itertools.groupby(domain.surfaces, lambda surface: surface.hole)
    for hole, surfaces in by_hole:
        if hole is not None and not any(map(domain.touches, surfaces)):
            name, _ = domain.holes[hole]
            raise InputError(
                f"{label}.without.{name}: misses the domain, or lies within other cut-outs"
            )


def _read_span(time: object, label: str, scope: Scope) -> Box | None:
    """Read the first and the last time, as a box with one axis. A steady problem has none."""
    if time is None:
        return None
    if np.array(time, dtype=object).shape != (2,):
        raise InputError(f"{label}: must be [first, last], not {time!r}")
    return Box.read(time, 1, label, scope)
