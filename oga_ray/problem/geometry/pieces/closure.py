"""Whether pieces make a closed boundary. If they do not, the message names the place."""

from collections.abc import Iterable

import numpy as np

from oga_ray.errors import InputError
from oga_ray.problem.geometry.pieces.edges import Edges, as_complex
from oga_ray.problem.geometry.pieces.triangles import Triangles

CHORDS = 16  # A short arc is tested as so many straight lines.


def words_for(point: complex | Iterable[float]) -> str:
    """Write a point for a message."""
    coordinates = [point.real, point.imag] if isinstance(point, complex) else point
    return f"({', '.join(f'{each + 0.0:.6g}' for each in coordinates)})"


def check_outline(edges: Edges, label: str) -> None:
    """Raise `InputError` unless the edges form closed loops that neither cross nor overlap."""
    import shapely  # A problem with none of these shapes needs no Shapely.

    ends = _as_chords(edges.divided()[0])
    chords = shapely.linestrings(ends)
    first, second = shapely.STRtree(chords).query(chords, "intersects")
    is_pair = first < second
    first = first[is_pair]
    second = second[is_pair]

    points, counts = np.unique(as_complex(ends), return_counts=True)
    is_joint = shapely.relate_pattern(chords[first], chords[second], "FF*F*****")
    if not is_joint.all():
        crossing = shapely.intersection(chords[first[~is_joint][0]], chords[second[~is_joint][0]])
        place = shapely.get_coordinates(crossing)[0]
        raise InputError(f"{label}: the outline crosses or touches itself at {words_for(place)}")
    if (counts == 1).any():
        raise InputError(f"{label}: the outline is open at {words_for(points[counts == 1][0])}")
    if (counts > 2).any():
        place = points[counts > 2][0]
        raise InputError(f"{label}: the outline crosses or touches itself at {words_for(place)}")


def _as_chords(edges: Edges) -> np.ndarray:
    """Return the ends (chords, 2, 2) of straight lines that follow the edges."""
    arcs = np.flatnonzero(edges.turns)
    shares = np.tile(np.linspace(0, 1, CHORDS + 1), len(arcs))
    points = edges.at(arcs.repeat(CHORDS + 1), shares[:, None])[0].reshape(-1, CHORDS + 1, 2)
    points[:, -1] = edges.corners[arcs, 1]
    of_arcs = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    return np.concatenate([edges.corners[edges.turns == 0], of_arcs])


def check_surface(triangles: Triangles, label: str) -> None:
    """Raise `InputError` unless each side of a triangle is shared with another."""
    ends, of_triangles = triangles.sides()
    is_open = np.bincount(of_triangles.ravel()) % 2 == 1
    if is_open.any():
        raise InputError(
            f"{label}: the surface has a hole at {words_for(ends[is_open][0].mean(0))}: "
            f"{is_open.sum()} side(s) of its triangles have no neighbour"
        )


def joined_points(points: np.ndarray, gap: float) -> np.ndarray:
    """Return for each point the first that is linked to it by steps within a share of
    their size.
    """
    from scipy.sparse import coo_array  # Slow to import.
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    pairs = KDTree(points).query_pairs(gap * np.ptp(points, axis=0).max(), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    _, groups = connected_components(graph, directed=False)
    _, firsts = np.unique(groups, return_index=True)
    return firsts[groups]
