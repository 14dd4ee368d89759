"""Points that integrate over a problem's domain, and over each part of its boundary.

They are in unit coordinates.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.points import Axis, CutGrid, Points, Scattered, TensorGrid
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.ridges.quadrature import unit_box
from oga_ray.ridges.quadrature.cells import graded
from oga_ray.ridges.quadrature.clipping import clipped
from oga_ray.ridges.quadrature.scattered import sobol
from oga_ray.settings import Rule

LEAST_ARCS = 16  # The fewest cells around a sphere.
# The most points that are drawn for one part of the boundary, of which a `where` may keep few.
MOST_DRAWS = 1 << 18
# The least share of a grid that must lie in the domain for the grid's kernels to pay.
LEAST_KEPT = 0.1
MARKS = 8  # The number of a condition's known points that guide the search for its outline.


def in_domain(
    problem: Inspected, rule: Rule, device: torch.device, stream: int = 0
) -> tuple[Points, Tensor]:
    """Return the rule's points in the domain, with weights that add up to the domain's share of its
    box.
    """
    domain = problem.domain
    dim = problem.box.dim
    features = problem.features if rule.cells else None
    if domain.is_box:
        return unit_box.build(rule, dim, device, None, stream, features)
    if rule.cells:
        return on_axes(problem, unit_box.gauss_axes(rule, dim, features), device)
    drawn = math.ceil(rule.points / domain.share)
    unit = domain.spread(torch.from_numpy(sobol(drawn, dim + 1, stream).T))
    kept = unit[:, domain.contains(unit)].numpy()
    return _scattered(kept, np.full(kept.shape[1], domain.outer_share / drawn), device)


def on_axes(
    problem: Inspected, axes: Sequence[Axis], device: torch.device
) -> tuple[Points, Tensor]:
    """Return the Gauss rule on these cells, cut to the domain."""
    if problem.domain.is_box:
        return unit_box.on_grid(axes, device)
    unit, weights = cut_rule(problem.domain, [axis.edges() for axis in axes], len(axes[0].nodes))

    # The points of the cells that are whole are those of the grid.
    grid = TensorGrid(axes, device)
    nodes = [axis.coordinates() for axis in axes]
    index = [np.searchsorted(own, x - 1e-14).clip(max=len(own) - 1) for own, x in zip(nodes, unit)]
    is_node = np.all([np.abs(own[i] - x) < 1e-14 for own, i, x in zip(nodes, index, unit)], axis=0)
    is_node[-1] = False  # A kernel needs at least one point.
    if is_node.sum() < LEAST_KEPT * grid.count:
        return _scattered(unit, weights, device)
    kept = np.ravel_multi_index([i[is_node] for i in index], [len(own) for own in nodes])
    rest, shares = _scattered(unit[:, ~is_node], weights[~is_node], device)
    points = CutGrid(grid, torch.as_tensor(kept, device=device), rest)
    return points, torch.cat([torch.as_tensor(weights[is_node], device=device), shares])


def cut_rule(
    domain: Domain, edges: Sequence[np.ndarray], order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return points (dim, m) and their weights: the Gauss rule on the cells with these edges, cut
    to the domain.
    """
    hulls = [shape.hull.times(domain.time) for shape in domain.shapes]
    middles = torch.from_numpy(np.mean([(hull.lower, hull.upper) for hull in hulls], axis=1))
    tangents = partial(_tangents, domain) if domain.spheres else None
    centres = domain.box.to_unit(middles).numpy()
    return clipped(
        edges, order, lambda x: domain.contains(torch.from_numpy(x)).numpy(), centres, tangents
    )


def _tangents(domain: Domain, first: np.ndarray) -> np.ndarray:
    """Find where each sphere begins and ends along the next axis, or NaN where a line misses it.

    The lines have these `first` coordinates.
    """
    axis = len(first)
    lower = np.array(domain.box.lower)
    sides = np.array(domain.box.sides)
    x = lower[:axis] + sides[:axis] * first.T
    ends = []
    for sphere in domain.spheres:
        # Where a face on a later axis cuts the sphere, the circle of that cut has tangents too.
        offsets = [at - sphere.centre[other] for other, at in domain.outer.planes if other > axis]
        cuts = [0.0, *(offset**2 for offset in offsets if 0 < abs(offset) < sphere.radius)]
        for cut in cuts:
            squares = sphere.radius**2 - cut - ((x - sphere.centre[:axis]) ** 2).sum(1)
            reach = np.sqrt(np.where(squares > 0, squares, np.nan))
            ends.append(
                (sphere.centre[axis] + np.outer([-1, 1], reach) - lower[axis]) / sides[axis]
            )
    return np.stack(ends, axis=2)


def for_mean(problem: Inspected, rule: Rule, device: torch.device) -> tuple[Points, Tensor]:
    """Return points for the mean of a smooth network, with weights that add up to 1."""
    if problem.domain.is_box:
        return in_domain(problem, rule, device)
    axes = [
        Axis(2 * (rule.cells or 1), unit_box.gauss_nodes(8 if problem.box.dim < 3 else 4))
    ] * problem.box.dim
    if rule.cells:
        points, shares = on_axes(problem, axes, device)
    else:
        points, shares = in_domain(problem, rule, device)
    return points, shares / shares.sum()


def _scattered(
    unit: np.ndarray, weights: np.ndarray, device: torch.device
) -> tuple[Scattered, Tensor]:
    order = unit_box.spatial_order(unit)
    return Scattered(torch.as_tensor(unit[:, order], device=device)), torch.as_tensor(
        weights[order], device=device
    )


def on_part(
    problem: Inspected, part: BoundaryPart, rule: Rule, device: torch.device, stream: int
) -> tuple[Points, Tensor, Tensor]:
    """Return the rule's points on a part of the boundary, weights that add up to its area, and the
    outward normals.
    """
    dim = problem.box.dim
    features = problem.features if rule.cells else None
    if part.face and part.found is None:
        points, shares = unit_box.build(rule, dim, device, part.face, stream, features)
        return points, shares * part.surface.area, part.normal(points.coordinates.T)
    if rule.cells or dim == 1:
        return part_on_axes(part, unit_box.gauss_axes(rule, dim, features), device)
    drawn = min(
        math.ceil(max(1, rule.points // unit_box.SOBOL_FACE_SHARE) / part.share), MOST_DRAWS
    )
    lower, upper = part.surface.window
    uniform = sobol(drawn, len(part.surface.axes), stream)
    own = torch.from_numpy((lower + uniform * (upper - lower)).T)
    held = part.holds(own)
    if held.any() or part.found is None:
        own = own[:, held]
    else:
        own = part.found[:, :1]
    return _placed(
        part, own, own.new_full(own.shape[1:], float(np.prod(upper - lower)) / drawn), device
    )


def part_on_axes(
    part: BoundaryPart, axes: Sequence[Axis], device: torch.device
) -> tuple[Points, Tensor, Tensor]:
    """Return the Gauss rule on a part of the boundary, with the box's cells.

    Around a ball they are about as long.
    """
    surface = part.surface
    box = part.domain.box
    edges = []
    for axis, (lower, upper) in zip(surface.axes, surface.window.T):
        if axis is None:
            hull = surface.hull
            ends = [(end - box.lower[0]) / box.sides[0] for end in (hull.lower[0], hull.upper[0])]
            across = int(np.diff(np.searchsorted(axes[0].edges(), ends))[0])
            edges.append(
                np.linspace(lower, upper, 1 + max(LEAST_ARCS, across * (4 if box.dim == 2 else 2)))
            )
        else:
            edges.append(np.union1d(axes[axis].edges().clip(lower, upper), [lower, upper]))
    if len(edges) == 2 and part.found is not None and part.share < 1:
        # A curved outline costs accuracy where the lines touch it, so they are close together.
        first, last = map(float, part.found[0].aminmax())
        lines = np.linspace(
            first - (last - first) / 16, last + (last - first) / 16, 2 * LEAST_ARCS + 5
        )
        edges[0] = np.union1d(edges[0], lines.clip(edges[0][0], edges[0][-1]))
    marks = np.empty((len(edges), 0)) if part.found is None else part.found[:, :MARKS].numpy()
    own, weights = clipped(
        edges, len(axes[0].nodes), lambda x: part.holds(torch.from_numpy(x)).numpy(), marks
    )
    return _placed(part, torch.from_numpy(own), torch.from_numpy(weights), device)


def _placed(
    part: BoundaryPart, own: Tensor, weights: Tensor, device: torch.device
) -> tuple[Points, Tensor, Tensor]:
    unit, normal = part.surface.at(own)
    return Scattered(unit.to(device)), (weights * part.surface.area).to(device), normal.to(device)


def held_samples(
    problem: Inspected, device: torch.device, independent: bool
) -> tuple[Points, Tensor, Tensor]:
    """Return the points, weights and values of the held-out samples if `independent`, and else of
    those that are fitted.
    """
    assert problem.samples is not None
    part = problem.samples.held_out == independent
    box = problem.box
    x, values, weights = (
        torch.as_tensor(array[part], device=device) for array in problem.samples.columns
    )
    order = torch.as_tensor(unit_box.spatial_order(box.to_unit(x).cpu().numpy()), device=device)
    return Scattered(box.to_unit(x[order])), weights[order] / weights.sum(), values[order]


def interior_points(
    problem: Inspected, rule: Rule, device: torch.device, independent: bool
) -> tuple[Points, Tensor]:
    """Return the rule's points in the domain, with weights that add up to its volume."""
    points, shares = in_domain(problem, rule, device, independent)
    return points, shares * problem.box.volume


def graded_points(problem: Inspected, rule: Rule, device: torch.device) -> tuple[Points, Tensor]:
    """Return points and weights whose cells shrink towards jumps and ends, where a network can be
    very steep.
    """
    if not rule.cells:
        return interior_points(problem, rule, device, independent=True)
    dim = problem.box.dim
    features = problem.features
    ends = [0.0, 1.0] if dim == 1 else []
    spare = unit_box.spare_cells(dim) // min(dim, 2)
    places = zip(unit_box.gauss_axes(rule, dim, features), features.jumps, features.edges)
    axes = [
        graded(axis, [*jumps, *(edges if dim < 3 else ()), *ends], spare)
        for axis, jumps, edges in places
    ]
    points, shares = on_axes(problem, axes, device)
    return points, shares * problem.box.volume
