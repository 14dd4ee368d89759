"""How fast an equation lets errors grow or decay. Rates are per length of the problem's span of time."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from oga_ray.adaptive.growth import Growth
from oga_ray.derivatives import LAPLACIAN, VALUE, Derivative


@dataclass(frozen=True)
class Rates:
    growth: float = 0.0  # Of a disturbance, by the reaction, where that is fastest.
    damping: float = 0.0  # Of the latest error, by diffusion.

    @classmethod
    def of(cls, growth: Growth) -> "Rates":
        """At the values of the latest network, but without its derivatives: a steep front amplifies nothing."""
        problem, block, shape = growth.window.problem, growth.survey.rows.blocks[0], growth.stages[-1].error.shape
        operator, x, space, span = block.operator, block.sides[0].x, problem.domain.space, problem.box.sides[-1]
        in_time = [term for term in operator.terms if set(term.axes) == {space} and not term.laplacians]
        if not (in_time and problem.equation):
            return cls()
        level = operator.constant_jet(x, torch.from_numpy(growth.survey.tangent.values))
        slopes = operator.tangent(x, x, level, problem.equation.admissible)[1].detach().numpy()
        ratios = np.nan_to_num(-slopes / slopes[operator.terms.index(in_time[-1])], posinf=0.0, neginf=0.0)
        ratio, order, damping = dict(zip(operator.terms, ratios)), in_time[-1].order, 0.0
        if order == 1 and shape and (last := growth.samples()[1]):
            terms = VALUE, *(Derivative((axis,)) for axis in range(space))
            value, *gradient = map(last.norm, shape(replace(last.sites, terms=terms)))
            for axis, slope in enumerate(gradient):
                diffusion = np.median(ratio.get(LAPLACIAN, 0.0) + ratio.get(Derivative((axis, axis)), 0.0))
                damping += max(0.0, float(diffusion)) * float(np.square(slope / max(value, 1e-150)))
        return cls(max(0.0, float(ratio[VALUE].max())) ** (1 / order) * span, float(np.nan_to_num(damping * span)))
