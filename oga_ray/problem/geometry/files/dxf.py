"""The outlines in a DXF drawing. Text, dimensions, hatches and lines that are not solid are left
out.
"""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oga_ray.errors import InputError, require, unknown
from oga_ray.problem.geometry.faceted import MOST_PIECES, Faceted
from oga_ray.problem.geometry.pieces.closure import check_outline, joined_points
from oga_ray.problem.geometry.pieces.edges import Edges, as_points, turn_through

GAP = 1e-5  # Ends within this share of the drawing's size are joined.
SPLINE_ERROR = 1e-6  # Arcs follow a spline or an ellipse to this share of its size.
DEEPEST = 20  # The deepest nesting of blocks.
# The layers that by their names hold notes on a part. They are read only if they are asked for.
NOTES = re.compile(r"defpoints|dim|text|note|anno|cent(er|re)|constr|hatch|title|frame|border|bend")


class _Edge(NamedTuple):
    start: complex
    end: complex
    turn: float
    layer: str


def read_dxf(
    path: Path, scale: float, layers: list[str] | None, regions: frozenset[str], label: str
) -> tuple[Faceted | None, dict[str, Faceted]]:
    """Return what the loops on these `layers` enclose, apart from those that are `regions`."""
    require("ezdxf", f"{label}: reading a drawing", "oga-ray[cad]")
    import ezdxf  # It is an extra.

    try:
        document = ezdxf.readfile(path)
    except (ezdxf.DXFError, OSError, StopIteration) as error:
        raise InputError(f"{label}: is no drawing that can be read: {error}") from None

    edges = []
    for edge in _edges_of(document.modelspace(), document, "0", 0):
        edges.append(edge._replace(start=scale * edge.start, end=scale * edge.end))
        if len(edges) > MOST_PIECES:
            raise InputError(f"{label}: has more than the limit of {MOST_PIECES:,} edges")
    present = list(dict.fromkeys(edge.layer for edge in edges))
    for layer in layers or ():
        if layer not in present:
            raise InputError(f"{label}: {unknown('layer', layer, present)}")
    if layers is None:
        layers = [each for each in present if not NOTES.search(each)] or present

    found = {}
    for name in regions.intersection(present):
        own = [edge._replace(layer="0") for edge in edges if edge.layer == name]
        found[name] = _enclosed(own, f"{label}: layer {name}")
    rest = [edge for edge in edges if edge.layer in layers and edge.layer not in found]
    if not (rest or found):
        raise InputError(f"{label}: has no solid lines, arcs or curves")
    return _enclosed(rest, label) if rest else None, dict(sorted(found.items()))


def _edges_of(entities: Iterable[Any], document: Any, layer: str, depth: int) -> Iterator[_Edge]:
    """Yield the edges of some entities. In a block, those on layer 0 take its `layer`."""
    for entity in entities:
        own = entity.dxf.get("layer", "0").strip().lower()
        if own == "0":
            own = layer
        kind = entity.dxftype()
        if not _is_drawn(entity, own, document):
            continue
        if kind == "INSERT" and depth < DEEPEST:
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield from _edges_of(copy.virtual_entities(), document, own, depth + 1)
        elif kind in ("LWPOLYLINE", "POLYLINE"):
            yield from _edges_of(entity.virtual_entities(), document, own, depth)
        elif kind == "LINE":
            yield _Edge(_in_plane(entity.dxf.start), _in_plane(entity.dxf.end), 0.0, own)
        elif kind in ("ARC", "CIRCLE"):
            yield from _arcs_through(_on_circle(entity), own)
        elif kind in ("SPLINE", "ELLIPSE"):
            yield from _arcs_through(_on_curve(entity), own)


def _is_drawn(entity: Any, layer: str, document: Any) -> bool:
    """Return whether an entity is visible, and has a solid line."""
    style = entity.dxf.get("linetype", "BYLAYER")
    if document.layers.has_entry(layer):
        settings = document.layers.get(layer)
        if settings.is_off() or settings.is_frozen():
            return False
        if style.upper() == "BYLAYER":
            style = settings.dxf.linetype
    is_broken = re.search("CENTER|DASH|HIDDEN|PHANTOM|DOT|DIVIDE|BORDER|ACAD_ISO", style.upper())
    return not (is_broken or entity.dxf.get("invisible", 0))


def _in_plane(point: Any) -> complex:
    return complex(point[0], point[1])


def _on_circle(entity: Any) -> np.ndarray:
    """Return five points at equal steps along a circle or an arc."""
    first = 0.0
    span = 360.0
    if entity.dxftype() == "ARC":
        first = entity.dxf.start_angle
        span = (entity.dxf.end_angle - first) % 360 or 360.0
    return np.array([_in_plane(each) for each in entity.vertices(first + np.linspace(0, span, 5))])


def _on_curve(entity: Any) -> np.ndarray:
    """Return points on a spline or an ellipse, such that arcs through three at a time follow it."""
    curve = entity.construction_tool()
    if entity.dxftype() == "SPLINE":
        marks = np.unique(curve.knots()[curve.degree : -curve.degree])
        evaluate = curve.points
    else:
        marks = curve.start_param + np.linspace(0, curve.param_span or math.tau, 5)
        evaluate = curve.vertices

    while True:
        quarters = np.linspace(marks[:-1], marks[1:], 5, axis=1)
        points = np.array([_in_plane(each) for each in evaluate(quarters.ravel().tolist())])
        size = np.abs(points - points[0]).max()
        start, early, middle, late, end = points.reshape(-1, 5).T
        turns = turn_through(start, middle, end)
        errors = [np.abs(turn_through(start, each, end) - turns) for each in (early, late)]
        is_off = np.abs(end - start) * np.max(errors, axis=0) / 8 > SPLINE_ERROR * size
        is_off |= (np.abs(turns) > 1) & (np.abs(middle - start) > SPLINE_ERROR * size)
        if not is_off.any():
            return np.append(np.c_[start, middle].ravel(), end[-1])
        marks = np.union1d(marks, quarters[is_off, 2])


def _arcs_through(points: np.ndarray, layer: str) -> Iterator[_Edge]:
    """Yield an arc through the first three points, one through the third to the fifth,
    and so on.
    """
    starts = points[:-2:2]
    ends = points[2::2]
    turns = turn_through(starts, points[1::2], ends)
    for start, end, turn in zip(starts.tolist(), ends.tolist(), turns.tolist()):
        yield _Edge(start, end, turn if abs(turn) > 1e-9 else 0.0, layer)


def _enclosed(found: list[_Edge], label: str) -> Faceted:
    """Join loose edges at their ends, and return what they enclose.

    An edge that is drawn twice counts once, and has the name of a layer if either is on one.
    """
    found = sorted(found, key=lambda edge: edge.layer == "0")
    ends = np.array([(edge.start, edge.end) for edge in found]).ravel()
    ends = ends[joined_points(as_points(ends), GAP)].reshape(-1, 2)
    edges = Edges.between(ends[:, 0], ends[:, 1], np.array([edge.turn for edge in found]))
    is_backwards = np.argsort(ends, axis=1)[:, 0] == 1
    _, kept = np.unique(edges.flipped(is_backwards).table.round(12), axis=0, return_index=True)
    kept = np.sort(kept[ends[kept, 0] != ends[kept, 1]])
    if not len(kept):
        raise InputError(f"{label}: has no outline")

    try:
        check_outline(edges[kept], label)
    except InputError as error:
        layers = dict.fromkeys(edge.layer for edge in found)
        if len(layers) == 1:
            raise
        raise InputError(f"{error}; `layers` can choose among {', '.join(layers)}") from None
    names = ["" if found[each].layer == "0" else found[each].layer for each in kept]
    return Faceted.within(edges[kept], names)
