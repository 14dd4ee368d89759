"""Reads every shape: from a user's table, and from what is stored with a network."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.combined import Intersection, Union
from oga_ray.problem.geometry.cuboid import Cuboid
from oga_ray.problem.geometry.ellipsoid import Ellipsoid
from oga_ray.problem.geometry.extrusion import Cylinder, Extrusion
from oga_ray.problem.geometry.faceted import Faceted
from oga_ray.problem.geometry.files.drawing import OPTIONS, Mentions, read_file
from oga_ray.problem.geometry.polygon import read_polygon
from oga_ray.problem.geometry.shape import Shape

MOST_MEMBERS = 200  # The most shapes of one union.
FARTHEST = 200_000  # How far an outline may reach from the origin, over its least width.
_PLAIN: dict[str, Callable[[object, int | None, str, Scope], Shape]] = {
    "box": Cuboid.read,
    "ball": Ball.read,
    "polygon": read_polygon,
    "ellipse": Ellipsoid.read,
    "cylinder": Cylinder.read,
}
SHAPES = (*_PLAIN, "extrude", "union", "file")
SHAPE_KEYS = (*SHAPES, "within", "z", *OPTIONS)  # All that the table of a shape may have.


class ShapeReader:
    """Reads the shapes of one problem, and keeps the `regions` that their files have."""

    def __init__(self, scope: Scope, mentions: Mentions) -> None:
        self._scope = scope
        self._mentions = mentions
        self.regions: dict[str, Shape] = {}

    def read(self, given: object, dim: int | None, label: str) -> Shape:
        """Read a table that has exactly one key of a shape, or raise `InputError`."""
        table = read_table(given, SHAPE_KEYS, label)
        keys = [key for key in SHAPES if key in table]
        if len(keys) != 1:
            raise InputError(f"{label}: needs exactly one of {', '.join(SHAPES)}")
        (key,) = keys
        for option, owner in {"z": "extrude", **dict.fromkeys(OPTIONS, "file")}.items():
            if option in table and key != owner:
                raise InputError(f"{label}.{option}: goes only with `{owner}`")

        own = f"{label}.{key}"
        if key == "file":
            shape = self._file(table, dim, label)
        elif key == "extrude":
            shape = self._extrusion(table, dim, own)
        elif key == "union":
            shape = self._union(table[key], dim, own)
        else:
            shape = _PLAIN[key](table[key], dim, own, self._scope)
        if key in ("polygon", "file"):
            _check_distance(shape.hull, own)
        if "within" in table:
            return self._cut(shape, table["within"], f"{label}.within")
        return shape

    def _file(self, table: dict[str, Any], dim: int | None, label: str) -> Shape:
        shape, regions = read_file(table, self._mentions, label, self._scope)
        if dim not in (None, shape.dim):
            raise CombinationError(f"{label}.file: has {shape.dim} axes, but dim is {dim}")
        self.regions |= regions
        return shape

    def _extrusion(self, table: dict[str, Any], dim: int | None, label: str) -> Shape:
        """Read an extrusion, whose `z` stands in the table of its base or beside that."""
        if dim not in (None, 3):
            raise CombinationError(f"{label}: has three axes, but dim is {dim}")
        of_base = read_table(table["extrude"], SHAPE_KEYS, label)
        heights = of_base.pop("z", table.get("z"))
        if np.array(heights, dtype=object).shape != (2,):
            raise InputError(f"{label}.z: must be [first, last], not {heights!r}")
        box = Box.read(heights, 1, f"{label}.z", self._scope)
        span = box.lower[0] + 0.0, box.upper[0] + 0.0
        in_plane = ShapeReader(self._scope, self._mentions)
        base = in_plane.read(of_base, 2, label)
        self.regions |= {name: Extrusion(own, span) for name, own in in_plane.regions.items()}
        return Extrusion(base, span)

    def _union(self, given: object, dim: int | None, label: str) -> Shape:
        table = read_table(given, None, label)
        if not 1 <= len(table) <= MOST_MEMBERS:
            raise InputError(f"{label}: needs 1 to {MOST_MEMBERS} shapes, and has {len(table)}")
        members = []
        for name, entry in table.items():
            members.append((name, self.read(entry, dim, f"{label}.{name}")))
            dim = members[-1][1].dim
        if dim == 1:
            raise CombinationError(
                f"{label}: needs two axes: on a line, cut a box `without` others"
            )
        return Union(tuple(members))

    def _cut(self, shape: Shape, given: object, label: str) -> Shape:
        found = Intersection(shape, self.read(given, shape.dim, label))
        if not min(found.hull.sides) > 0:
            raise InputError(f"{label}: has nothing in common with the shape, so that is empty")
        return Cuboid(found.hull) if shape.fills_hull and found.limit.fills_hull else found


def _check_distance(hull: Box, label: str) -> None:
    """Refuse a shape so far from the origin that rounding would blur its edges."""
    distance = np.abs([hull.lower, hull.upper]).max()
    if distance > FARTHEST * min(hull.sides):
        raise InputError(
            f"{label}: reaches {distance:g} from the origin, which is over {FARTHEST:,} times "
            f"its least width of {min(hull.sides):g}: move it to the origin"
        )


def stored_shape(facts: Mapping[str, Any]) -> Shape | None:
    """Make the shape whose key stands among these stored facts. Return None if none does."""
    for kind in (Cuboid, Ball, Ellipsoid, Faceted):
        if kind.KEY in facts:
            return kind.from_facts(facts[kind.KEY])
    if own := facts.get(Cylinder.KEY):
        return Cylinder.between(own["ends"], own["radius"])
    if own := facts.get(Extrusion.KEY):
        return Extrusion(shape_in(own), tuple(own["z"]))
    if own := facts.get(Union.KEY):
        return Union(tuple((name, shape_in(member)) for name, member in own))
    if own := facts.get(Intersection.KEY):
        return Intersection(*map(shape_in, own))
    return None


def shape_in(facts: Mapping[str, Any]) -> Shape:
    """Make the shape that stored facts must have, or raise `InputError`."""
    shape = stored_shape(facts)
    if shape is None:
        raise InputError(f"the shape {', '.join(facts)} is of a later kind: upgrade oga-ray")
    return shape
