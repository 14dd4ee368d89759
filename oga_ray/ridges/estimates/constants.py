"""A constant solution has no variation to measure an error against, so its norm stands in."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from oga_ray.problem.inspection.constants import ROUNDING
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.equation import Placed
from oga_ray.ridges.estimates.estimate import Estimate

NEARLY_CONSTANT = 0.1  # The data are asked if the variation is below this share of the norm.
# The Newton steps on a constant. From the mean of a good network, they reach rounding.
NEWTON_STEPS = 5


@dataclass(frozen=True)
class ConstantCheck:
    """Asks the data whether a constant solves a problem.

    A network cannot tell: by its values, a constant with an error looks like a small variation that
    was missed.
    """

    problem: Inspected

    def __call__(self, estimate: Estimate) -> Estimate:
        """Return the estimate, with the norm in place of the variation if the solution is a
        constant.
        """
        is_constant = estimate.variation < NEARLY_CONSTANT * estimate.norm and self._has_solution(
            estimate.mean
        )
        return replace(estimate, variation=estimate.norm) if is_constant else estimate

    @cached_property
    def _equations(self) -> tuple[list[Placed], Tensor]:
        """The operators that act on a constant, at their probes; and their right sides, which are
        dear to derive.
        """
        equation = self.problem.require_equation()
        x = self.problem.domain.probes()
        placed = equation.on_boundary()
        right = torch.cat(
            [operator.right(*at).detach() for operator, *at in [(equation.operator, x, x), *placed]]
        )
        inside = equation.divergence.reaction_operator if equation.divergence else equation.operator
        return [(inside, x, x), *placed], right

    def _has_solution(self, near: float) -> bool:
        if self.problem.features.peaks or self.problem.features.boundary_peak:
            return False
        level = near
        placed, right = self._equations
        for _ in range(NEWTON_STEPS):
            tangents = [
                operator.tangent(x, normal, operator.constant_jet(x, level))
                for operator, x, normal in placed
            ]
            left, slopes = torch.cat(
                [torch.stack([values, slopes[0]]) for values, slopes in tangents], dim=1
            )
            if (
                (left - right).abs()
                <= ROUNDING * (left.abs() + right.abs() + (slopes * level).abs())
            ).all():
                return abs(level - near) < NEARLY_CONSTANT * abs(near)
            steps = ((left - right) / slopes)[slopes != 0]
            level -= float(steps.median()) if len(steps) else 0.0
        return False
