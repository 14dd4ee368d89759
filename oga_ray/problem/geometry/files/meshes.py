"""The boundary of a Gmsh mesh with its physical groups, and a surface in an STL file."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from oga_ray.errors import InputError, require
from oga_ray.problem.geometry.faceted import MOST_PIECES, Faceted
from oga_ray.problem.geometry.pieces.closure import check_surface, joined_points
from oga_ray.problem.geometry.pieces.edges import Edges, as_complex, turn_through
from oga_ray.problem.geometry.pieces.triangles import Triangles

# The sides of each kind of element, by the places of its nodes. An edge has its middle node last.
SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "triangle6": [(0, 1, 3), (1, 2, 4), (2, 0, 5)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "quad8": [(0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7)],
    "quad9": [(0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
CORNERS = {"line": 2, "triangle": 3, "quad": 4}  # The corners of an element that is a side.
SAME_POINT = 1e-6  # Points of a surface are one if they agree to this share of its size.
NO_NODE = -1


def read_stl(path: Path, scale: float, label: str) -> Faceted:
    """Return what the closed surface in an STL file encloses."""
    mesh = _read(path, "stl", label)
    return _within_triangles(scale * mesh.points.astype(float), _triangles_of(mesh), label)


def read_gmsh(
    path: Path, scale: float, regions: frozenset[str], label: str
) -> tuple[Faceted, dict[str, Faceted]]:
    """Return the shape that a mesh fills, and that of each physical group among the `regions`."""
    mesh = _read(path, "gmsh", label)
    dim = max((block.dim for block in mesh.cells), default=0)
    if dim < 2:
        raise InputError(
            f"{label}: has no elements of a plane or a solid: is it in a physical group?"
        )
    points = scale * mesh.points
    sides = np.ptp(points, axis=0)
    if dim == 2 and len(sides) > 2 and sides[2] > SAME_POINT * sides.max():
        return _within_triangles(points, _triangles_of(mesh), label), {}

    groups = _groups_of(mesh)
    named: dict[frozenset[int], str] = {}
    for block, names in zip(mesh.cells, groups):
        if block.dim == dim - 1:
            corners = block.data[:, : CORNERS[block.type.rstrip("0123456789")]]
            named |= zip(map(frozenset, corners.tolist()), names)

    def shape_of(region: str | None) -> Faceted:
        parts = [
            _sides_of(
                block.type, block.data if region is None else block.data[names == region], label
            )
            for block, names in zip(mesh.cells, groups)
            if block.dim == dim
        ]
        return _within_sides(points[:, :dim], np.concatenate(parts), named, label)

    present = {n for block, own in zip(mesh.cells, groups) if block.dim == dim for n in set(own)}
    return shape_of(None), {name: shape_of(name) for name in sorted(regions & present)}


def _read(path: Path, kind: str, label: str) -> Any:
    require("meshio", f"{label}: reading a mesh", "meshio")
    import meshio  # Slow to import.

    try:
        # It prints its doubts, and overflows as it tells the two forms of STL apart.
        with contextlib.redirect_stderr(io.StringIO()), np.errstate(over="ignore"):
            return getattr(meshio, kind).read(path)
    except Exception as error:  # A damaged file can raise anything there.
        raise InputError(f"{label}: cannot be read as {kind}: {error!r}") from None


def _groups_of(mesh: Any) -> list[np.ndarray]:
    """Return the physical group of each element of each block: its name, its number, or ""."""
    names = {(tag, dim): name.strip().lower() for name, (tag, dim) in mesh.field_data.items()}
    tags = mesh.cell_data.get("gmsh:physical", [np.zeros(len(block), int) for block in mesh.cells])
    return [
        np.array([names.get((tag, block.dim), str(tag or "")) for tag in own.tolist()], object)
        for block, own in zip(mesh.cells, tags)
    ]


def _triangles_of(mesh: Any) -> np.ndarray:
    """Return the numbers of the corners of a surface's triangles. A quadrangle gives two."""
    found = [np.zeros((0, 3), int)]
    for block in mesh.cells:
        if block.dim == 2:
            found.append(block.data[:, :3])
        if block.type.startswith("quad"):
            found.append(block.data[:, [0, 2, 3]])
    return np.concatenate(found)


def _sides_of(kind: str, elements: np.ndarray, label: str) -> np.ndarray:
    """Return the nodes of all sides of some elements, filled up to four."""
    table = SIDES.get(kind) or SIDES.get(kind.rstrip("0123456789"))
    if table is None:
        raise InputError(f"{label}: has elements of the kind {kind}, which cannot be read")
    filled = np.c_[elements, np.full(len(elements), NO_NODE)]
    return np.concatenate([filled[:, [*side, -1, -1][:4]] for side in table])


def _within_sides(
    points: np.ndarray, sides: np.ndarray, named: dict[frozenset[int], str], label: str
) -> Faceted:
    """Return the shape whose boundary is made of the sides that only one element has."""
    is_plane = points.shape[1] == 2
    corners = sides[:, :2] if is_plane else sides
    _, firsts, counts = np.unique(np.sort(corners), axis=0, return_index=True, return_counts=True)
    outer = np.sort(firsts[counts == 1])
    _check_count(len(outer), label)
    sides = sides[outer]
    names = [named.get(frozenset(own) - {NO_NODE}, "") for own in corners[outer].tolist()]

    if is_plane:
        starts, ends, middles = as_complex(points[sides[:, :3]]).T
        turns = turn_through(starts, middles, ends)
        turns[(sides[:, 2] == NO_NODE) | (np.abs(turns) < 1e-9)] = 0.0
        return Faceted.within(Edges.between(starts, ends, turns), names)
    quadrangles = np.flatnonzero(sides[:, 3] != NO_NODE)
    triangles = np.concatenate([sides[:, :3], sides[quadrangles][:, [0, 2, 3]]])
    names += [names[each] for each in quadrangles]
    return Faceted.within(Triangles(points[triangles].reshape(-1, 9)), names)


def _within_triangles(points: np.ndarray, triangles: np.ndarray, label: str) -> Faceted:
    """Return what a surface encloses, once the points that differ only by rounding are joined."""
    _check_count(len(triangles), label)
    if not (len(triangles) and np.isfinite(points).all()):
        raise InputError(f"{label}: has no triangles, or coordinates that are not finite")
    numbers = joined_points(points, SAME_POINT)[triangles]
    numbers = numbers[(numbers != numbers[:, [1, 2, 0]]).all(1)]
    surface = Triangles(points[numbers].reshape(-1, 9))
    check_surface(surface, label)
    surface = surface[surface.areas > (1e-9 * surface.size) * surface.extents[:, 0]]
    return Faceted.within(surface, [""] * len(surface))


def _check_count(count: int, label: str) -> None:
    if count > MOST_PIECES:
        raise InputError(
            f"{label}: has {count:,} edges or triangles on its boundary, "
            f"and the limit is {MOST_PIECES:,}: export it more coarsely"
        )
