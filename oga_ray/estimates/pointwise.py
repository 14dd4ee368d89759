"""A smooth network's residual at single points. Unlike the weak one, its quadrature error shrinks with it."""

from functools import partial

import torch
from torch import Tensor

from oga_ray.kernels import rows
from oga_ray.kernels.activations import Activation
from oga_ray.kernels.rows.operators import LAPLACIAN, VALUE, Derivative, Symbols
from oga_ray.problems.box import Face
from oga_ray.problems.fields import sample
from oga_ray.problems.problem import Definition

Network = tuple[Activation, Tensor, Tensor]


def _derivatives(problem: Definition, unit: Tensor, terms: list[Derivative], network: Network) -> Tensor:
    return rows.derivatives(unit, Symbols(terms, 1 / unit.new_tensor(problem.box.sides)), *network)


def inside(problem: Definition, unit: Tensor, network: Network) -> tuple[Tensor, Tensor]:
    """u, and the equation's left side without its source."""
    equation, x = problem.equation, problem.box.from_unit(unit)
    assert equation is not None
    gradient = [Derivative((axis,)) for axis in range(len(unit))]
    values = _derivatives(problem, unit, [VALUE, *gradient, LAPLACIAN], network)
    drift = sample(equation.convection, x) - sample(equation.diffusion_gradient, x)
    transport = (drift * values[1:-1]).sum(0) - sample(equation.diffusion, x) * values[-1]
    return values[0], transport + sample(equation.reaction, x, values[0])


def flux_defect(problem: Definition, face: Face, unit: Tensor, network: Network) -> Tensor:
    """Of a Neumann or Robin condition."""
    equation, x = problem.equation, problem.box.from_unit(unit)
    assert equation is not None
    u, slope = _derivatives(problem, unit, [VALUE, Derivative((face.axis,))], network)
    diffusion = sample(equation.diffusion, problem.box.from_unit(unit.clamp(1e-15, 1 - 1e-15)))
    coefficient = equation.conditions[face].coefficient
    transfer = sample(coefficient, x) * u if coefficient else torch.zeros_like(u)
    return diffusion * face.normal * slope + transfer - sample(partial(equation.boundary_value, face), x)
