"""The table of all shapes, by which they are read from a problem and from a stored network."""

from collections.abc import Mapping
from typing import Any

from oga_ray.errors import InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.cuboid import Cuboid
from oga_ray.problem.geometry.shape import Shape

SHAPES: dict[str, type[Shape]] = {Cuboid.KEY: Cuboid, Ball.KEY: Ball}


def read_shape(table: object, dim: int | None, label: str, scope: Scope) -> Shape:
    """Read a shape from a user's table, which must have exactly one key of a shape."""
    table = read_table(table, tuple(SHAPES), label)
    if len(table) != 1:
        raise InputError(f"{label}: needs either a {' or a '.join(SHAPES)}")
    ((key, given),) = table.items()
    return SHAPES[key].read(given, dim, f"{label}.{key}", scope)


def stored_shape(facts: Mapping[str, Any]) -> Shape | None:
    """Make the shape whose key stands among these stored facts. Return None if none does."""
    for key, kind in SHAPES.items():
        if key in facts:
            return kind.from_facts(facts[key])
    return None
