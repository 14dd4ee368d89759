"""Edges of the domain at which the solution is singular: re-entrant ones, and those where conditions contradict."""

import itertools
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from oga_ray.features.survey import survey
from oga_ray.problems.box import Face
from oga_ray.problems.conditions import WEAK_TYPES
from oga_ray.problems.problem import Definition
from oga_ray.problems.walls import Wall

POINTS = 16  # On each edge.
STEP = 1e-6  # Of a finite difference along the edge's faces.
MISMATCH = 1e-3  # Relative to the conditions' own size.


@lru_cache(maxsize=16)
def has_singular_corner(problem: Definition) -> bool:
    """Where u jumps, or its gradient is unbounded. Milder ones are everywhere, and do little harm."""
    equation, box = problem.equation, problem.box
    if equation is None or problem.exact:
        return False
    if box.dim > 1 and any(survey(problem).edges):
        return True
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
            return True
    return False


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
