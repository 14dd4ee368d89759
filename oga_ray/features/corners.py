"""Edges of the domain at which the solution is singular: re-entrant ones, and those where conditions contradict."""

import itertools
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from oga_ray.features.solution import known_solution
from oga_ray.features.survey import survey
from oga_ray.problems.ball import Ball
from oga_ray.problems.box import Box, Face
from oga_ray.problems.conditions import WEAK_TYPES
from oga_ray.problems.fields import Field
from oga_ray.problems.problem import Definition
from oga_ray.problems.walls import Wall

POINTS = 16  # On each edge.
STEP = 1e-6  # Of a finite difference along the edge's faces.
MISMATCH = 1e-3  # Relative to the conditions' own size.


Plane = tuple[int, float]  # An axis, and a position on it in the unit box.
Corner = tuple[Plane, Plane]


@lru_cache(maxsize=16)
def singular_corners(problem: Definition) -> list[Corner]:
    """Where u jumps, or its gradient is unbounded. Milder ones are everywhere, and do little harm."""
    if problem.equation is None:
        return []
    if solution := known_solution(problem):
        return [corner for corner in _of_outline(problem) if _is_steep_at(problem, solution, corner)]
    return list(dict.fromkeys([*_of_outline(problem), *_contradictions(problem)]))


def _of_outline(problem: Definition) -> Iterator[Corner]:
    """Those of the boxes that are cut out, and the ends of a `where` on a face."""
    box, edges = problem.box, survey(problem).edges
    for _, shape in problem.domain.holes:
        if isinstance(shape, Box):
            ends = (np.array([shape.lower, shape.upper]) - box.lower[: shape.dim]) / box.sides[: shape.dim]
            planes = [(axis, at) for axis, both in enumerate(ends.T.tolist()) for at in both if 1e-9 < at < 1 - 1e-9]
            yield from (pair for pair in itertools.combinations(planes, 2) if pair[0][0] != pair[1][0])
    for wall in problem.equation.walls if problem.equation else ():
        if (face := wall.face) and wall.condition.where:
            own = ((axis, at) for axis in range(box.dim) if axis != face.axis for at in edges[axis])
            yield from (((face.axis, float(face.upper)), plane) for plane in own)


def _is_steep_at(problem: Definition, solution: Field, corner: Corner) -> bool:
    """Whether the gradient grows towards it."""
    axes, places = [axis for axis, _ in corner], [at for _, at in corner]
    unit, slopes = problem.box.to_unit(problem.domain.probes()[: 4 * POINTS]).clone(), []
    angles = torch.linspace(0.1, 6.2, unit.shape[1], dtype=torch.float64, device="cpu")
    for distance in (1e-2, 1e-8):
        unit[axes] = unit.new_tensor(places)[:, None] + distance * torch.stack([angles.cos(), angles.sin()])
        x = problem.box.from_unit(unit[:, problem.domain.contains(unit)])
        slopes.append(float(solution.with_gradient(x)[1:].abs().max()) if len(x) else 0.0)
    return slopes[1] > 3 * slopes[0]


def _contradictions(problem: Definition) -> Iterator[Corner]:
    equation, box = problem.equation, problem.box
    assert equation is not None
    inside = torch.from_numpy(np.random.RandomState(3).random_sample((box.dim, POINTS)))
    kinds = WEAK_TYPES if problem.elliptic else ("dirichlet",)
    walls = {wall: wall.face for wall in equation.walls if wall.face and wall.condition.type in kinds}
    size = max((float(_pull(problem, wall, *wall.probes()).abs().max()) for wall in walls), default=0.0)
    for (fixed, one), (other, face) in itertools.permutations(walls.items(), 2):
        if one.axis == face.axis or fixed.condition.type != "dirichlet":
            continue
        edge = _onto(_onto(inside, one, 0), face)
        if not (edge := edge[:, fixed.holds(edge[fixed.surface.axes]) & other.holds(edge[other.surface.axes])]).numel():
            continue
        x, condition = box.from_unit(edge), other.condition
        u = equation.boundary_value(fixed, x)
        defect = u - equation.boundary_value(other, x)
        if condition.type != "dirichlet" and problem.elliptic:
            near = box.from_unit(_onto(edge, face, STEP))
            slope, diffusion = (u - equation.boundary_value(fixed, near)) / STEP, problem.elliptic.diffusion(near)
            transfer = condition.coefficient(x) * u if condition.coefficient else 0.0
            defect = slope + (transfer - equation.boundary_value(other, x)) * box.sides[face.axis] / diffusion
        if defect.abs().max() > MISMATCH * size:
            yield (one.axis, float(one.upper)), (face.axis, float(face.upper))


def clearance(problem: Definition, unit: Tensor) -> Tensor:
    """Each point's distance from the nearest singular corner or centre of a hole, over the box's shortest side."""
    box, space = problem.box, problem.domain.space
    x, stretch = box.from_unit(unit), [side / min(box.sides[:space]) for side in box.sides[:space]] + [1.0]
    nearest = torch.full_like(unit[0], torch.inf)
    for corner in singular_corners(problem):
        nearest = torch.minimum(nearest, torch.hypot(*((unit[axis] - at) * stretch[axis] for axis, at in corner)))
    for _, shape in problem.domain.holes:
        if isinstance(shape, Ball):
            nearest = torch.minimum(nearest, (shape.radius - shape.depth(x)) / min(box.sides[:space]))
    return nearest


def _onto(unit: Tensor, face: Face, depth: float = 1e-12) -> Tensor:
    moved = unit.clone()
    moved[face.axis] = 1 - depth if face.upper else depth
    return moved


def _pull(problem: Definition, wall: Wall, x: Tensor, normal: Tensor) -> Tensor:
    """A condition's values in the units of u."""
    assert problem.equation and wall.face
    values = problem.equation.boundary_value(wall, x, normal)
    if wall.condition.type == "dirichlet" or not problem.elliptic:
        return values
    side = problem.box.sides[wall.face.axis]
    return values * side / problem.elliptic.diffusion(x - 1e-12 * side * normal)
