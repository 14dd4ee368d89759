"""The reaction, continued linearly beyond the range of u in which it has a meaning.

A small network overshoots. Beyond a pole, or where u⁴ rises again, it would settle on a solution
that is none of the user's problem. A run checks at its end that the solution lies inside the range.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from oga_ray.problem.formulas.fields import Field, derivative

# A reaction that is so much stiffer at u = 0 than at the solution is in kelvin, or the like.
FAR_STIFFER = 1e3


@dataclass(frozen=True)
class Reaction:
    """The reaction c(x, u) between `lowest` and `highest`, and its linear continuation beyond."""

    field: Field
    lowest: float = -math.inf
    highest: float = math.inf
    typical: float = 1.0  # A value within the range, of the size of the data.

    @cached_property
    def is_cut(self) -> bool:
        return math.isfinite(self.lowest) or math.isfinite(self.highest)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.is_cut:
            return self.field.unchecked(x, u)
        inside = u.clamp(self.lowest, self.highest)
        values = self.field.unchecked(x, inside)
        is_outside = inside != u
        if not is_outside.any():
            return values
        excess = (u - inside)[is_outside] * self.slope(x[is_outside], u[is_outside])
        return values + torch.zeros_like(u).masked_scatter(is_outside, excess)

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        """Return ∂c/∂u, or the slope of the continuation where u is beyond the range."""
        inside = u.clamp(self.lowest, self.highest)
        values, slopes = values_and_slopes(self.field, x, inside)
        # A cusp, like that of √|u|.
        slopes = slopes.masked_fill((inside == 0) & ~slopes.isfinite(), 0.0)
        if not self.is_cut:
            return slopes
        # The continuation never falls. It turns u back, unless the reaction pulls it out, as an
        # attracting pole does: a false solution just beyond the cut would be easy to overlook.
        pulls_out = values * (u - inside) < 0
        return torch.where(
            inside == u, slopes, torch.where(pulls_out, slopes.clamp_min(0), slopes.abs())
        )


def distant_balance(field: Field, x: Tensor, source: Tensor) -> Iterator[float]:
    """Yield the constant at which the reaction balances the source, if the reaction is far stiffer
    at u = 0 than there.
    """

    def at(level: float) -> tuple[float, float]:
        values, slopes = values_and_slopes(field, x, torch.full_like(source, level))
        return float((values - source.detach()).mean().clamp(-1e300, 1e300)), float(
            slopes.abs().max()
        )

    excess, stiffness = at(0.0)
    ends = (-math.copysign(2.0**power, excess) for power in range(30))
    if stiffness > FAR_STIFFER and (
        end := next((end for end in ends if at(end)[0] * excess < 0), None)
    ):
        from scipy.optimize import bisect  # Slow to import.

        with contextlib.suppress(ValueError):  # The reaction is NaN on the way.
            level = bisect(lambda u: at(u)[0], 0.0, end, disp=False)
            if FAR_STIFFER * at(level)[1] < stiffness:
                yield level


def values_and_slopes(field: Field, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        u = u.detach().requires_grad_()
        values = field.unchecked(x, u)
        return values.detach(), derivative(values, u)
