"""The reaction, continued linearly beyond the range of u in which it has a meaning.

A small network overshoots. Beyond a pole, or where u⁴ rises again, it would settle on a solution that is none
of the user's problem. A run checks at its end that the solution lies inside the range.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from oga_ray.problems.fields import Field, derivative


@dataclass(frozen=True)
class Reaction:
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
        values, is_outside = self.field.unchecked(x, inside), inside != u
        if not is_outside.any():
            return values
        excess = (u - inside)[is_outside] * self.slope(x[is_outside], u[is_outside])
        return values + torch.zeros_like(u).masked_scatter(is_outside, excess)

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        inside = u.clamp(self.lowest, self.highest)
        values, slopes = values_and_slopes(self.field, x, inside)
        slopes = slopes.masked_fill((inside == 0) & ~slopes.isfinite(), 0.0)  # A cusp, like that of √|u|.
        if not self.is_cut:
            return slopes
        # The continuation never falls. It turns u back, unless the reaction pulls it out, as an attracting pole
        # does: a false solution just beyond the cut would be easy to overlook.
        pulls_out = values * (u - inside) < 0
        return torch.where(inside == u, slopes, torch.where(pulls_out, slopes.clamp_min(0), slopes.abs()))


def values_and_slopes(field: Field, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        u = u.detach().requires_grad_()
        values = field.unchecked(x, u)
        return values.detach(), derivative(values, u)
