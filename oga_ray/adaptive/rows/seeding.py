"""The first cells. They follow what the data show, as a residual on coarse cells could miss it
altogether.
"""

import math

import numpy as np

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.derivatives import VALUE, Derivative, second_along
from oga_ray.problem.geometry.cut_cells import CutCells, CutPoints
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.conditions import FIXING

HALVINGS = (3, 2, 1, 1)  # How often each axis is halved at first, by the number of axes.
MOST_CELLS = 1024  # From this number of cells on, the features of the data get no more.
ZONE_CELLS = 8  # A cell's points see a peak if it is as wide as so many cells of a zone.
# A layer that is thinner than a side over this number would be missed by the first cells.
THIN = 50.0
GRADING = 3  # The factor by which the cells shrink towards a layer.
ON_FACE = 1e-5  # A surface within this share of a cell's width from its face lies on that face.
# The length of the mean of the normals in a cell, below which the cell is split: if it is larger
# than the domain over CORNER_CELLS, and otherwise. A right angle has 0.7, and a thin wall 0.
MILD_BEND = 0.85
ONE_SIDE = 0.2
CORNER_CELLS = (1, 16, 6)  # By the number of axes of space.
FINEST_SEED = 1e-3  # The least length of a cell that is split for a bend, over the domain's size.


def first_cells(view: ProblemView, has_layers: bool = True) -> Cells:
    """Make cells with faces at the jumps of the data, and small ones at peaks and holes.

    If it `has_layers`, they get as thin at a face where u is given as the layer of a steady
    equation there.
    """
    problem = view.problem
    cells = Cells(problem.domain)
    for axis, planes in enumerate(view.materials.planes):
        for plane in (*planes, *problem.features.edges[axis]):
            cells.cut(axis, plane)
    for axis, jumps in enumerate(problem.features.jumps[: problem.box.dim]):
        for jump in jumps:
            if len(cells) < MOST_CELLS // 4:
                cells.cut(axis, jump)
    halvings = HALVINGS[problem.box.dim - 1]
    for _ in range(halvings):
        for axis in range(problem.box.dim):
            cells.split(np.flatnonzero(cells.widths[:, axis] > 1.5 / 2**halvings), axis)
    _around_spheres(problem, cells)
    if not problem.domain.suits_ridges:
        _along_surfaces(problem.domain, cells)
    is_single = problem.equation is not None and not problem.equation.is_system
    if has_layers and is_single and problem.domain.space > 1 and not problem.domain.time:
        _towards_faces(problem, cells)
    for point, widths in _peaks(problem):
        _around_peak(cells, point, widths)
    return cells


def _around_spheres(problem: Inspected, cells: Cells) -> None:
    """Split the cells on each sphere until none is much longer than its radius."""
    if problem.domain.space < 2:
        return
    for sphere in problem.domain.spheres:
        for _ in range(100):
            lengths = (cells.widths * problem.box.sides)[:, : sphere.dim]
            is_long = lengths.max(1) > 1.5 * sphere.radius
            which = np.flatnonzero(cells.crossed_by(sphere) & is_long)
            if not len(which):
                break
            cells.split(which, lengths[which].argmax(1))


def _along_surfaces(domain: Domain, cells: Cells) -> None:
    """Split the cells until each holds only one side of a part or a region, with a mild bend.

    A flat surface that lies across an axis becomes a face between cells.
    """
    space = domain.space
    sides = np.array(domain.box.sides[:space])
    origin = np.array(domain.box.lower[:space])
    while len(cells) < MOST_CELLS:
        lower = cells.lower[:, :space]
        widths = cells.widths[:, :space]
        rule = CutCells(domain, lower, lower + widths, 2)
        parts = [rule.on(number) for number in range(len(domain.surfaces))]
        x, areas, cell, normal = CutPoints.joined([*parts, rule.between_regions()])
        unit = (x - origin) / sides
        within = (unit - lower[cell]) / widths[cell]
        is_flat = np.abs(normal) > 1 - 1e-9
        is_on_face = (is_flat & (np.minimum(within, 1 - within) < ON_FACE)).any(1)

        # Of the flat surfaces in a cell, the one that halves it best is taken.
        point, axis = (is_flat & ~is_on_face[:, None]).nonzero()
        order = np.argsort(np.abs(within[point, axis] - 0.5), kind="stable")
        flat, firsts = np.unique(cell[point[order]], return_index=True)
        point = point[order[firsts]]
        axis = axis[order[firsts]]

        areas = areas * ~is_on_face
        total = np.bincount(cell, areas, len(cells))
        sums = [np.bincount(cell, areas * own, len(cells)) for own in normal.T]
        agreement = np.linalg.norm(sums, axis=0) / total.clip(1e-300)
        lengths = widths * sides
        is_large = lengths.max(1) > domain.size / CORNER_CELLS[space - 1]
        is_bent = (total > 0) & (agreement < np.where(is_large, MILD_BEND, ONE_SIDE))
        is_bent &= lengths.max(1) > FINEST_SEED * domain.size
        bent = np.setdiff1d(np.flatnonzero(is_bent), flat)
        # A tube stays as long as it is.
        squares = np.array([np.bincount(cell, areas * own**2, len(cells)) for own in normal.T]).T
        across = (lengths * (squares > 0.05 * total[:, None]))[bent].argmax(1)

        count = len(cells.parents)
        middles = lower[bent, across] + widths[bent, across] / 2
        cells.split(
            np.append(flat, bent), np.append(axis, across), np.append(unit[point, axis], middles)
        )
        if len(cells.parents) == count:
            return


def _steady_layer(problem: Inspected, axis: int, outward: float) -> float:
    """Return the thickness of the layer that convection and reaction leave at a face, or inf if it
    is not thin.

    Least squares that sees only a part of it gives up the boundary values, and then has no reason
    to refine there.
    """
    equation = problem.require_equation()
    x = problem.domain.probes()
    operator = equation.operator
    found = operator.tangent(x, x, operator.constant_jet(x, equation.typical), equation.admissible)[
        1
    ]
    slopes = dict(zip(operator.terms, found.detach().numpy()))
    zero = np.zeros(len(x))
    diffusion = -zero - second_along(slopes, axis)
    drift = outward * slopes.get(Derivative((axis,)), zero) / diffusion / 2
    reaction = slopes[VALUE] / diffusion
    rate = float(np.quantile(np.nan_to_num(drift + np.sqrt(drift**2 + reaction), posinf=0.0), 0.75))
    return 2 / rate if rate * problem.box.sides[axis] > THIN else math.inf


def _towards_faces(problem: Inspected, cells: Cells) -> None:
    """Grade the cells towards each flat face on which u is given, down to the layer's thickness."""
    boundary = problem.require_equation().boundary
    parts = [part for part in boundary if part.condition.type in FIXING and not part.is_initial]
    for surface in dict.fromkeys(part.surface for part in parts):
        if surface.plane is None or not (surface.face or problem.domain.suits_ridges):
            continue
        axis, position, outward = surface.plane
        thinnest = max(_steady_layer(problem, axis, outward) / problem.box.sides[axis], 1e-9)
        while len(cells) < 2 * MOST_CELLS:
            widths = cells.widths[:, axis]
            which = np.flatnonzero(cells.on_plane(axis, position, outward) & (widths > thinnest))
            if not len(which):
                break
            cells.split(which, axis, position - outward * widths[which] / GRADING)


def _around_peak(cells: Cells, point: np.ndarray, widths: np.ndarray) -> None:
    """Split the cells around a point until they are no wider than this."""
    while len(cells) < MOST_CELLS:
        reach = cells.widths / 4
        excess = cells.widths / widths
        is_near = ~((point < cells.lower - reach) | (cells.upper + reach < point)).any(1)
        which = np.flatnonzero(is_near & (excess.max(1) > 1))
        if not len(which):
            break
        cells.split(which, excess[which].argmax(1))


def _peaks(problem: Inspected) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each landmark of the data, with the widths of cells that it needs.

    NaN stands for anywhere.
    """
    found = []
    for datum in problem.all_data:
        for point in datum.landmarks:
            widths = np.full(len(point), np.inf)
            for axis in datum.axes:
                zones = problem.features.zones[axis]
                near = (
                    width
                    for start, end, width in zones
                    if start - 2 * width <= point[axis] <= end + 2 * width
                )
                widths[axis] = max(ZONE_CELLS * min(near, default=np.inf), 1e-9)
            is_fixed = [
                axis in datum.axes or bool(datum.face and datum.face.axis == axis)
                for axis in range(len(point))
            ]
            dim = problem.box.dim  # The data of a section have one axis more.
            found.append((np.where(is_fixed, point, np.nan)[:dim], widths[:dim]))
    return found
