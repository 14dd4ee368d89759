"""Edges of the box at which two conditions contradict each other, so that the solution is singular there."""

import itertools
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from oga_ray.problems.box import Face
from oga_ray.problems.problem import Definition

POINTS = 16  # On each edge.
STEP = 1e-6  # Of a finite difference along the edge's faces.
MISMATCH = 1e-3  # Relative to the conditions' own size.


@lru_cache(maxsize=16)
def has_singular_corner(problem: Definition) -> bool:
    """Where u jumps, or its gradient is unbounded. Milder ones are everywhere, and do little harm."""
    equation, box = problem.equation, problem.box
    if equation is None or problem.exact:
        return False
    inside = torch.from_numpy(np.random.RandomState(3).random_sample((box.dim, POINTS)))
    size = max(float(_pull(problem, face, _onto(inside, face)).abs().max()) for face in box.faces)
    for fixed, other in itertools.permutations(box.faces, 2):
        if fixed.axis == other.axis or equation.conditions[fixed].type != "dirichlet":
            continue
        edge = _onto(_onto(inside, fixed, 0), other)
        x, condition = box.from_unit(edge), equation.conditions[other]
        u = equation.boundary_value(fixed, x)
        defect = u - equation.boundary_value(other, x)
        if condition.type != "dirichlet":
            near = box.from_unit(_onto(edge, other, STEP))
            slope, diffusion = (u - equation.boundary_value(fixed, near)) / STEP, equation.diffusion(near)
            transfer = condition.coefficient(x) * u if condition.coefficient else 0.0
            defect = slope + (transfer - equation.boundary_value(other, x)) * box.sides[other.axis] / diffusion
        if defect.abs().max() > MISMATCH * size:
            return True
    return False


def _onto(unit: Tensor, face: Face, depth: float = 1e-12) -> Tensor:
    moved = unit.clone()
    moved[face.axis] = 1 - depth if face.upper else depth
    return moved


def _pull(problem: Definition, face: Face, unit: Tensor) -> Tensor:
    """A condition's values in the units of u."""
    assert problem.equation is not None
    x = problem.box.from_unit(unit)
    values, is_fixed = problem.equation.boundary_value(face, x), problem.equation.conditions[face].type == "dirichlet"
    return values if is_fixed else values * problem.box.sides[face.axis] / problem.equation.diffusion(x)
