"""From the pieces in a file to a shape, with the regions that the file names."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from oga_ray.errors import InputError
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.combined import Union
from oga_ray.problem.geometry.faceted import Faceted
from oga_ray.problem.geometry.files.dxf import read_dxf
from oga_ray.problem.geometry.files.meshes import read_gmsh, read_stl
from oga_ray.problem.geometry.shape import Shape
from oga_ray.problem.geometry.sheet import UNNAMED, faces_under

OPTIONS = ("scale", "layers")  # The keys that may stand beside `file`.


@dataclass(frozen=True)
class Mentions:
    """The names that a problem uses, which settle what a layer or a group of a file stands for."""

    parts: frozenset[str] = frozenset()
    regions: frozenset[str] = frozenset()  # Those that have no shape of their own.


def read_file(
    table: Mapping[str, Any], mentions: Mentions, label: str, scope: Scope
) -> tuple[Shape, dict[str, Shape]]:
    """Read the shape in the table's `file`, and those of its regions that are mentioned."""
    if not isinstance(table["file"], str | os.PathLike):
        raise InputError(f"{label}.file: must be a path, not {table['file']!r}")
    path = Path(table["file"]).expanduser()
    scale = constant(table.get("scale", 1), f"{label}.scale", scope)
    if not scale > 0:
        raise InputError(f"{label}.scale: is {scale:g}, but it must be positive")
    own = f"{label}: {path.name}"
    suffix = path.suffix.lower()
    if suffix not in (".dxf", ".msh", ".stl"):
        raise InputError(f"{own}: must be a drawing (.dxf), a mesh (.msh) or a surface (.stl)")
    if "layers" in table and suffix != ".dxf":
        raise InputError(f"{label}.layers: only a drawing has layers")
    if not path.is_file():
        raise InputError(f"{own}: there is no such file")

    regions: dict[str, Faceted] = {}
    if suffix == ".dxf":
        rest, regions = read_dxf(path, scale, _layers(table), mentions.regions, own)
        bodies = [*filter(None, [rest]), *regions.values()]
    elif suffix == ".msh":
        whole, regions = read_gmsh(path, scale, mentions.regions, own)
        bodies = [whole]
    else:
        bodies = [read_stl(path, scale, own)]

    hull = Union(tuple((UNNAMED, body) for body in bodies)).hull
    members = [_with_faces(body, hull, mentions, scope.axes) for body in bodies]
    shape = members[0] if len(members) == 1 else Union(tuple((UNNAMED, each) for each in members))
    return shape, dict(regions)


def _layers(table: Mapping[str, Any]) -> list[str] | None:
    given = table.get("layers")
    if given is None:
        return None
    names = given if isinstance(given, list | tuple) else [given]
    return [str(name).strip().lower() for name in names]


def _with_faces(body: Faceted, hull: Box, mentions: Mentions, axes: tuple[str, ...]) -> Faceted:
    """Let a piece be x_min or the like, if the problem mentions that name and not the piece's own.

    A whole outline is often on one layer, whose name the user never meant as that of a part.
    """
    names = list(body.names)
    for index, face in enumerate(faces_under(body.pieces.corners, hull)):
        if face is None or face.axis >= (len(axes) or 3):
            continue
        if face.name(axes) in mentions.parts and names[index] not in mentions.parts:
            names[index] = ""
    return replace(body, names=tuple(names))
