"""The lengths that an equation's coefficients give to its solution."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from oga_ray.problems.problem import Definition
from oga_ray.problems.traits import Probes

STEP = 1e-5  # Of a finite difference.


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


@lru_cache(maxsize=16)
def wave_number(problem: Definition) -> float:
    """In the unit box: that of the equation's own waves, or the mean one of the target, `exact` or the source."""
    box, equation = problem.box, problem.equation
    own = max(box.sides) / scales_of(problem).wave if equation else 0.0
    datum = problem.exact or (equation.source if equation else None)
    if datum is None:
        return own
    random = np.random.RandomState(2)
    unit = random.uniform(0.01, 0.99, (box.dim, 2048))
    moved = unit + STEP * random.choice([-1, 1], unit.shape)
    here, there = (datum(box.from_unit(torch.from_numpy(points))).detach().numpy() for points in (unit, moved))
    # Medians, which a peak or a jump does not move. For a wave their ratio is about that of the mean squares.
    rise, height = (float(np.median(np.abs(values))) for values in ((there - here) / STEP, here - np.median(here)))
    return max(own, rise / height if height > 1e-12 * np.abs(here).max() else 0.0)
