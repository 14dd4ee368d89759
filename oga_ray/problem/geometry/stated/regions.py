"""The regions of a domain, and the values that the parameters have in each."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.formulas.parameters import parameters_with, read_overrides
from oga_ray.problem.formulas.positional import ByRegion, Constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.cut_cells import CutCells
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.geometry.pieces.closure import words_for
from oga_ray.problem.geometry.reading import SHAPE_KEYS, ShapeReader

MOST_REGIONS = 100  # The most regions of one problem.
CHECKED_CELLS = (0, 1, 16, 6)  # The cells along each axis on which a region is looked for.


def without_shapes(regions: object, label: str) -> frozenset[str]:
    """Return the names of the regions that have no shape, and so take it from a file."""
    tables = _tables(regions, label)
    return frozenset(name for name, table in tables.items() if table.keys() <= {"parameters"})


def _tables(regions: object, label: str) -> dict[str, dict[str, Any]]:
    entries = read_table(regions or {}, None, label)
    if len(entries) > MOST_REGIONS:
        raise InputError(f"{label}: there are {len(entries)}, and the limit is {MOST_REGIONS}")
    return {
        name: read_table(entry, (*SHAPE_KEYS, "parameters"), f"{label}.{name}")
        for name, entry in entries.items()
    }


def with_regions(
    domain: Domain, regions: object, stated: object, label: str, scope: Scope, reader: ShapeReader
) -> Domain:
    """Return the domain with its regions, and let the scope's parameters differ between them.

    `stated` is the user's table of parameters.
    """
    tables = _tables(regions, label)
    if not tables:
        return domain
    if not 1 <= domain.space <= 3:
        raise CombinationError(f"{label}: need a domain with one, two or three axes")

    shapes = []
    for name, table in tables.items():
        own = {key: value for key, value in table.items() if key != "parameters"}
        if any(surface.name == name for surface in domain.surfaces):
            raise InputError(f"{label}.{name}: a part of the boundary has this name already")
        if not own and name not in reader.regions:
            raise InputError(
                f"{label}.{name}: needs a shape, or a file with a layer or a group of that name"
            )
        shape = reader.read(own, domain.space, f"{label}.{name}") if own else reader.regions[name]
        shapes.append((name, shape))
    domain = replace(domain, regions=tuple(shapes))

    present = _present(domain)
    for number, (name, shape) in enumerate(shapes, start=1):
        if number not in present:
            lower, upper = map(words_for, (shape.hull.lower, shape.hull.upper))
            raise InputError(
                f"{label}.{name}: between {lower} and {upper}, "
                "it lies outside the domain or under later regions"
            )
    overrides = {
        name: read_overrides(table.get("parameters"), name, f"{label}.{name}.parameters", scope)
        for name, table in tables.items()
    }
    _vary(domain, overrides, 0 in present, stated, label, scope)
    return domain


def _present(domain: Domain) -> set[int]:
    """Return the numbers of the regions that have some of the domain, and 0 if any is in none."""
    rule = CutCells.on_grid(domain, CHECKED_CELLS[domain.space], 2)
    inside = rule.inside().x
    between = rule.between_regions()
    x = np.vstack([inside, between.x - domain.aside * between.normal])
    return set(domain.region_at(x).tolist())


def _vary(
    domain: Domain,
    overrides: Mapping[str, dict[str, Constant]],
    has_rest: bool,
    stated: object,
    label: str,
    scope: Scope,
) -> None:
    """Give the scope each parameter that the `overrides` of some region change.

    Unless the domain `has_rest` outside all regions, a parameter needs no value of its own.
    """
    for region, own in overrides.items():
        for name in own.keys() - scope.parameters.keys():
            if has_rest or not all(name in other for other in overrides.values()):
                advice = "each needs a value in `parameters` for the rest of the domain"
                words = unknown("parameter", name, scope.parameters) if scope.parameters else name
                raise InputError(f"{label}.{region}.parameters: {words}; {advice}")
            scope.parameters[name] = own[name]

    tables: list[dict[str, Any]] = [dict(scope.parameters)]
    tables += [parameters_with(own, stated, scope) for own in overrides.values()]
    for name in tables[0]:
        constants = tuple(table[name] for table in tables)
        if len(set(constants)) > 1:
            scope.parameters[name] = ByRegion(name, constants, domain.space, domain.region_around)
