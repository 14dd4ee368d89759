"""An axis whose cells follow a problem's data: an edge at each jump, and small cells where they are
needed.
"""

import math
from collections.abc import Sequence

import numpy as np

from oga_ray.kernels.points import Axis
from oga_ray.problem.inspection.data.features import SAME_PLACE, Zone

GRADING_DEPTH = 32  # The most halvings of a cell towards a jump.
# The share of an axis's cells that the thinnest layer between jumps gets. Kinks inside it need
# points too.
LAYER_SHARE = 1 / 16


def fitted_axis(
    cells: int, nodes: tuple[float, ...], jumps: Sequence[float], zones: Sequence[Zone], spare: int
) -> Axis:
    """Make an axis of so many equal `cells`, and up to `spare` more for the jumps and zones.

    If those are too few, the zones are coarsened.
    """
    if not (len(jumps) <= spare):
        jumps = []
    least = max(1, min(math.ceil(LAYER_SHARE * cells), spare // (len(jumps) + 1)))
    zones = [zone for zone in zones if zone[2] < 1 / cells]
    if not (len(jumps) or zones):
        return Axis(cells, nodes)
    for coarsening in (1, 2, 4, 8, math.inf):
        edges, counts = _pieces(
            cells, jumps, [(a, b, size * coarsening) for a, b, size in zones], least
        )
        if counts.sum() <= cells + spare:
            break
    numbers = counts.cumsum()
    if numbers[-1] == cells and np.abs(numbers / cells - edges[1:]).max() < SAME_PLACE:
        return Axis(cells, nodes)
    return Axis(int(numbers[-1]), nodes, tuple(zip(numbers[:-1].tolist(), edges[1:-1].tolist())))


def _pieces(
    cells: int, jumps: Sequence[float], zones: Sequence[Zone], least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges between which the cells are equal, and their number in each piece."""
    fixed = np.array([0.0, *jumps, 1.0])
    table = np.array([zone for zone in zones if zone[2] < 1 / cells]).reshape(-1, 3)
    # Each zone is widened to whole cells of a size that is a power of two, so that neighbours
    # merge.
    sizes = np.minimum(2.0 ** np.round(np.log2(table[:, 2])), 1 / cells)
    starts = np.floor(table[:, 0] / sizes + 1e-6) * sizes
    ends = np.ceil(table[:, 1] / sizes - 1e-6) * sizes
    # An edge there keeps the nodes off it, where data are often singular.
    centre = [0.5] if len(table) else []
    edges = np.unique(np.r_[starts, ends, centre].clip(0, 1))
    edges = np.union1d(edges[np.abs(edges[:, None] - fixed).min(1) > SAME_PLACE], fixed)
    middles = (edges[1:] + edges[:-1]) / 2
    widths = np.full(len(edges) - 1, 1 / cells)
    for size in np.unique(sizes)[::-1]:
        opened, closed = (
            np.searchsorted(np.sort(side[sizes == size]), middles) for side in (starts, ends)
        )
        widths[opened > closed] = size
    is_new = np.r_[True, widths[1:] != widths[:-1]] | np.isin(edges[:-1], [*fixed, *centre])
    edges = np.append(edges[:-1][is_new], 1.0)
    widths = widths[is_new]
    is_layer = np.isin(edges[:-1], fixed) & np.isin(edges[1:], fixed) & (len(jumps) > 0)
    return edges, np.maximum(
        np.round(np.diff(edges) / widths), np.where(is_layer, least, 1)
    ).astype(int)


def graded(axis: Axis, places: Sequence[float], spare: int) -> Axis:
    """Return the axis with up to `spare` more cells, which shrink geometrically towards each of the
    `places`.
    """
    levels = min(GRADING_DEPTH, spare // max(1, 2 * len(places)))
    if not (len(places) and levels):
        return axis
    reaches = 2.0 ** -np.linspace(0, min(GRADING_DEPTH, 3 * levels), levels + 1)[1:] / axis.cells
    added = (np.array(places)[:, None] + np.r_[-reaches, reaches]).ravel()
    edges = np.union1d(axis.edges(), added[(added > 0) & (added < 1)])
    edges = edges[np.r_[np.diff(edges) > 1e-14, True]]
    return Axis(len(edges) - 1, axis.nodes, tuple(enumerate(edges.tolist()))[1:-1])
