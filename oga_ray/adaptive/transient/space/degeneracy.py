"""A diffusion that vanishes at some value of u, as that of a porous medium does at 0.

The solution never passes that value, but a network does by its error. There the diffusion would be
negative, and would make that error grow at once. So the equation takes its coefficients at a value
that stays a little short of it. That also rounds the kink at the front. The distance goes with a
march's tolerance, so two marches show what it does.
"""

from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.problem.derivatives import LAPLACIAN, Derivative
from oga_ray.problem.inspection.problem import Inspected

POINTS = 16  # The points at which the diffusion is tried.
# How far beyond the data it is tried, as shares of their range.
MARGINS = np.geomspace(1e-3, 0.2, 12)


@dataclass(frozen=True)
class Degeneracy:
    """The `level` beside the data of a single equation, beyond which its diffusion
    turns negative.
    """

    level: float
    sign: float  # 1 if the data lie above the level, and -1 if below.
    distance: float

    @classmethod
    def of(cls, problem: Inspected, tolerance: float) -> "Degeneracy | None":
        equation = problem.require_equation()
        if (
            equation.is_system
            or problem.traits.linear
            or equation.order != 2
            or equation.orders.time != (1,)
        ):
            return None
        spread = float(np.ptp(problem.traits.levels))
        for sign, end in ((1.0, min(problem.traits.levels)), (-1.0, max(problem.traits.levels))):
            beyond = end - sign * spread * MARGINS
            turned = beyond[_is_negative(problem, beyond)]
            if len(turned) and not _is_negative(problem, np.array([end]))[0]:
                return cls(_last_sound(problem, end, turned[0]), sign, tolerance * spread)
        return None

    def limited(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at which the coefficients are taken, and their slopes by u."""
        height = self.sign * (u - self.level) / self.distance
        softened = np.logaddexp(height, 0.0)
        return self.level + self.sign * self.distance * softened, -np.expm1(-softened)


def _is_negative(problem: Inspected, values: np.ndarray) -> np.ndarray:
    """Return for each of these values of u whether the diffusion is negative at all points."""
    operator = problem.require_equation().operator
    space = problem.domain.space
    x = problem.domain.probes()[:POINTS].repeat(len(values), 1)
    jet = operator.constant_jet(x, torch.from_numpy(values).repeat_interleave(POINTS))
    slopes = dict(zip(operator.terms, operator.tangent(x, x, jet)[1].numpy()))
    second = sum(
        slopes.get(term, 0.0)
        for term in (LAPLACIAN, *(Derivative((axis, axis)) for axis in range(space)))
    )
    return (
        (second * slopes.get(Derivative((space,)), np.zeros(len(x))) > 0)
        .reshape(len(values), POINTS)
        .all(1)
    )


def _last_sound(problem: Inspected, sound: float, turned: float) -> float:
    """Find the level by bisection, between a value with a diffusion that is not negative and one
    with a negative one.
    """
    for _ in range(40):
        middle = (sound + turned) / 2
        if _is_negative(problem, np.array([middle]))[0]:
            turned = middle
        else:
            sound = middle
    return sound
