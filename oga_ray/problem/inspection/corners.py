"""Edges of the domain at which the solution may be singular, as far as the outline and the data
tell.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.geometry.box import Face
from oga_ray.problem.inspection.data.features import Features
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES, BoundaryPart
from oga_ray.problem.statement.conditions import WEAK_TYPES
from oga_ray.problem.statement.statement import Statement

POINTS = 16  # The points on each edge.
STEP = 1e-6  # The step of a finite difference along an edge's faces.
MISMATCH = 1e-3  # Two conditions contradict each other if they differ by this share of their size.
# The share of a size which, times MISMATCH, is well above the rounding of a finite difference.
ROUNDING = 1e-5


AxisPlane = tuple[int, float]  # An axis, and a position on it in the unit box.
Corner = tuple[AxisPlane, AxisPlane]


def find_singular_corners(problem: Statement, features: Features) -> list[Corner]:
    """Return the edges where u jumps, or where its gradient is unbounded unless the data happen to
    fit.
    """
    return list(dict.fromkeys([*_of_outline(problem, features), *_contradictions(problem)]))


def _of_outline(problem: Statement, features: Features) -> Iterator[Corner]:
    """Yield the edges of the boxes that are cut out, and the ends of a `where` on a face."""
    box = problem.box
    edges = features.edges
    for _, shape in problem.domain.holes:
        planes = [
            (axis, at) for axis, at in problem.domain.unit_planes(shape) if 1e-9 < at < 1 - 1e-9
        ]
        for first, second in itertools.combinations(planes, 2):
            if first[0] != second[0]:
                yield first, second
    for part in problem.equation.boundary if problem.equation else ():
        face = part.face
        if face and part.condition.where:
            own = ((axis, at) for axis in range(box.dim) if axis != face.axis for at in edges[axis])
            yield from (((face.axis, float(face.upper)), plane) for plane in own)


def _contradictions(problem: Statement) -> Iterator[Corner]:
    """Yield the edges where a face with given values meets one whose condition those values do not
    satisfy.
    """
    equation = problem.require_equation()
    box = problem.box
    inside = torch.from_numpy(np.random.RandomState(3).random_sample((box.dim, POINTS)))
    kinds = WEAK_TYPES if problem.elliptic else ("dirichlet",)
    parts = {
        part: part.face for part in equation.boundary if part.face and part.condition.type in kinds
    }
    size = _size_of_data(problem, list(parts))
    for (fixed, one), (other, face) in itertools.permutations(parts.items(), 2):
        if one.axis == face.axis or fixed.condition.type != "dirichlet":
            continue
        if other.condition.type == "dirichlet" and _is_same(
            *(equation.operators[p][0].given for p in (fixed, other))
        ):
            continue  # That spares 40,000 edges in 100 dimensions.
        edge = _onto(_onto(inside, one, 0), face)
        edge = edge[
            :, fixed.holds(edge[fixed.surface.axes]) & other.holds(edge[other.surface.axes])
        ]
        if not edge.numel():
            continue
        x = box.from_unit(edge)
        condition = other.condition
        u = equation.boundary_value(fixed, x)
        defect = u - equation.boundary_value(other, x)
        is_obtuse = False
        if condition.type != "dirichlet" and problem.elliptic:
            near = box.from_unit(_onto(edge, face, STEP))
            conormal = problem.elliptic.diffusion.times(near, other.normal(near)) * face.normal
            slope = (u - equation.boundary_value(fixed, near)) / STEP
            diffusion = conormal[:, face.axis]
            transfer = condition.coefficient(x) * u if condition.coefficient else 0.0
            defect = (
                slope
                + (transfer - equation.boundary_value(other, x)) * box.sides[face.axis] / diffusion
            )
            # With cross terms the flux has a slope that the values leave free, so nothing
            # contradicts. But in the coordinates that make the diffusion isotropic the angle θ is
            # no right one, and u goes as r^(π/2θ).
            cross = conormal / diffusion[:, None]
            cross[:, face.axis] = 0
            defect = defect * (cross.abs().amax(1) < MISMATCH)
            is_obtuse = bool((cross[:, one.axis] * one.normal * face.normal > MISMATCH).any())
        if is_obtuse or defect.abs().max() > MISMATCH * size:
            yield (one.axis, float(one.upper)), (face.axis, float(face.upper))


def _is_same(one: Field | None, other: Field | None) -> bool:
    """Return whether two faces take their values from one function.

    Without a field, that is `exact` or 0.
    """
    return one is other or bool(one and other and one.term is not None and one.term == other.term)


def clearance(problem: Statement, corners: Sequence[Corner], unit: Tensor) -> Tensor:
    """Return each point's distance from the nearest singular corner or centre of a hole.

    It is in units of the box's shortest side.
    """
    box = problem.box
    space = problem.domain.space
    x = box.from_unit(unit)
    stretch = [side / min(box.sides[:space]) for side in box.sides[:space]] + [1.0]
    nearest = torch.full_like(unit[0], torch.inf)
    for corner in corners:
        nearest = torch.minimum(
            nearest, torch.hypot(*((unit[axis] - at) * stretch[axis] for axis, at in corner))
        )
    for _, shape in problem.domain.holes:
        for sphere in shape.spheres:
            from_centre = sphere.radius - sphere.depth(x)
            nearest = torch.minimum(nearest, from_centre / min(box.sides[:space]))
    return nearest


def _onto(unit: Tensor, face: Face, depth: float = 1e-12) -> Tensor:
    moved = unit.clone()
    moved[face.axis] = 1 - depth if face.upper else depth
    return moved


def _size_of_data(problem: Statement, parts: list[BoundaryPart]) -> float:
    """Return how much the conditions make u vary.

    An offset and the source count only by their rounding errors.
    """
    equation = problem.require_equation()
    terms = problem.elliptic
    sides = problem.box.sides
    values = {part: equation.boundary_value(part, *part.probes()) for part in parts}
    fixed = [values.pop(part) for part in parts if part.condition.type == "dirichlet"]
    if not fixed:
        return 0.0
    lowest, highest = map(float, torch.cat(fixed).detach().aminmax())
    sizes = [highest - lowest, ROUNDING * max(-lowest, highest)]
    if terms:
        x = problem.domain.probes()[:BOUNDARY_PROBES]
        sizes.append(
            ROUNDING
            * float((terms.source(x) / terms.diffusion(x)).detach().abs().mean())
            * min(sides) ** 2
        )
        for part, flux in values.items():
            x, normal = part.probes()
            side = sides[part.surface.normal_axes[0]]
            if part.condition.coefficient:
                flux = flux - part.condition.coefficient(x) * lowest
            sizes.append(
                float(
                    (flux * side / terms.diffusion(x - 1e-12 * side * normal)).detach().abs().max()
                )
            )
    return max(sizes)
