"""The first cells. They follow what the data show, as a residual on coarse cells could miss it
altogether.
"""

import math

import numpy as np

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.derivatives import VALUE, Derivative, second_along
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.conditions import FIXING

HALVINGS = (3, 2, 1, 1)  # How often each axis is halved at first, by the number of axes.
MOST_CELLS = 1024  # From this number of cells on, the features of the data get no more.
ZONE_CELLS = 8  # A cell's points see a peak if it is as wide as so many cells of a zone.
# A layer that is thinner than a side over this number would be missed by the first cells.
THIN = 50.0
GRADING = 3  # The factor by which the cells shrink towards a layer.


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
        if surface.plane is None:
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
