"""A constant solution has no variation to measure an error against, so its norm stands in."""

from dataclasses import replace

import torch
from torch import Tensor

from oga_ray.estimates.estimate import Estimate
from oga_ray.inspection.problem import Inspected

NEARLY_CONSTANT = 0.1  # The variation over the norm, below which the data are asked.
NEWTON_STEPS = 5  # From the mean of a good network, they reach rounding.
ROUNDING = 1e-12  # Of the terms of an operator.


def with_floor(problem: Inspected, estimate: Estimate) -> Estimate:
    """The estimate, with the norm in place of the variation if a constant solves the problem.

    The data decide that. By its values, a constant with an error looks like a small variation that was missed.
    """
    if estimate.variation < NEARLY_CONSTANT * estimate.norm and _is_solved_by_constant(problem, estimate.mean):
        return replace(estimate, variation=estimate.norm)
    return estimate


def _is_solved_by_constant(problem: Inspected, near: float) -> bool:
    if problem.features.peaks or problem.features.boundary_peak:
        return False
    level = near
    for _ in range(NEWTON_STEPS):
        left, slopes, right = _on_constant(problem, level)
        if ((left - right).abs() <= ROUNDING * (left.abs() + right.abs() + (slopes * level).abs())).all():
            return abs(level - near) < NEARLY_CONSTANT * abs(near)
        steps = ((left - right) / slopes)[slopes != 0]
        level -= float(steps.median()) if len(steps) else 0.0
    return False


def _on_constant(problem: Inspected, level: float) -> Tensor:
    """The left side of every operator at its probes, its slope by u, and the right side."""
    equation, inside, tables = problem.require_equation(), problem.domain.probes(), []
    reaction = equation.divergence and equation.divergence.reaction_operator
    for operator, x, normal in [(equation.operator, inside, inside), *equation.on_boundary()]:
        acting = reaction if reaction and operator is equation.operator else operator
        left, slopes = acting.tangent(x, normal, acting.constant_jet(x, level))
        tables.append(torch.stack([left, slopes[0], operator.right(x, normal).detach()]))
    return torch.cat(tables, dim=1)
