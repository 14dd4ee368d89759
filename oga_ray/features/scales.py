"""The lengths that an equation's coefficients give to its solution."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from oga_ray.problems.problem import Definition
from oga_ray.problems.traits import Probes


@dataclass(frozen=True)
class Scales:
    """In the user's units. Infinite where the term is absent."""

    outflow: tuple[float, ...]  # Along each axis: diffusion over convection.
    decay: float  # Of a layer in which a rising reaction balances diffusion.
    wave: float  # A wavelength over 2π, where the reaction falls.


@lru_cache(maxsize=16)
def scales_of(problem: Definition) -> Scales:
    equation, x = problem.equation, Probes.of(problem.box).x
    assert equation is not None
    diffusion = equation.diffusion(x)

    def least(strengths: torch.Tensor) -> float:
        """A quantile, as the diffusion may vanish at a wall."""
        strength = float(np.quantile((strengths / diffusion).detach().nan_to_num(0.0, 0.0, 0.0).numpy(), 0.9))
        return 1 / strength if strength > 0 else math.inf

    slopes = [equation.reaction.slope(x, torch.full_like(diffusion, u)) for u in problem.traits.levels]
    return Scales(
        tuple(least(component.abs()) for component in equation.convection(x)),
        min(least(slope) for slope in slopes) ** 0.5,
        min(least(-slope) for slope in slopes) ** 0.5,
    )
