"""A front that invades an unstable state u = 0, as in Fisher's equation.

Ahead of it any error grows at the rate g of the reaction, for as long as the front takes to arrive.
The front itself is pulled by its tail, which falls like exp(-λ x) with λ² = g / D (Kolmogorov,
Petrovsky and Piskunov, 1937). An error that falls as steeply stays the same share of the tail. So
ahead of the front the rows are divided by the envelope of u that has this slope, and the neurons
keep the tail to a relative accuracy, over dozens of decades.
"""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.problem.derivatives import VALUE, Derivative, second_along
from oga_ray.problem.inspection.problem import Inspected

# So many e-foldings need no care, whether of an error within the span or of the tail across the
# domain.
HARMLESS = 5.0
# The most e-foldings of the envelope. The squares of its weights must not overflow.
DEEPEST = 180.0
E_FOLDINGS = 1.5  # The most e-foldings of the reaction in one step, while there is a front.
TILE = 1 << 20  # The most entries of a temporary matrix.


@dataclass(frozen=True)
class Envelope:
    """The least function above u whose logarithm has a slope of at most λ."""

    stretch: np.ndarray  # λ times the sides of the box.
    points: np.ndarray  # In the unit box.
    depths: np.ndarray  # At each, the e-foldings by which u is below its largest value.
    deepest: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the factor for the rows at these points: the largest value of u over the envelope
        there.
        """
        from scipy.spatial.distance import cdist  # Slow to import.

        parts = np.array_split(
            points * self.stretch, math.ceil(len(points) * len(self.points) / TILE) or 1
        )
        depths = np.concatenate(
            [(cdist(part, self.points * self.stretch) + self.depths).min(1) for part in parts]
        )
        return np.exp(depths.clip(0.0, self.deepest))


@dataclass(frozen=True)
class Invasion:
    """An equation for which u = 0 is an unstable solution."""

    growth: float  # g.
    stretch: np.ndarray  # λ times the sides of the box.

    @classmethod
    def of(cls, problem: Inspected) -> "Invasion | None":
        """Return the invasion of a problem in which errors could grow by much where the solution is
        0, and else None.
        """
        equation = problem.require_equation()
        space = problem.domain.space
        if (
            equation.is_system
            or problem.traits.linear
            or equation.order != 2
            or equation.orders.time != (1,)
        ):
            return None
        x = problem.domain.probes()
        operator = equation.operator
        values, found = operator.tangent(x, x, operator.constant_jet(x))
        slopes = dict(zip(operator.terms, found.numpy()))
        if (values - operator.right(x, x)).any() or Derivative((space,)) not in slopes:
            return None
        capacity = slopes[Derivative((space,))]
        growth = float(np.max(-slopes[VALUE] / capacity))
        along_axes = [second_along(slopes, axis) for axis in range(space)]
        diffusion = np.array([np.max(-each / capacity) for each in along_axes])
        if not (growth * problem.box.sides[-1] > HARMLESS and (diffusion > 0).all()):
            return None
        stretch = np.sqrt(growth / diffusion) * problem.box.sides[:-1]
        return cls(growth, stretch) if np.linalg.norm(stretch) > HARMLESS else None

    @property
    def longest_step(self) -> float:
        return E_FOLDINGS / self.growth

    def envelope(
        self, points: np.ndarray, values: np.ndarray, length: float, remaining: float
    ) -> Envelope | None:
        """Return the envelope at the end of a step of this `length`, from u at its start, or None
        if no front is left.
        """
        sizes = np.abs(values)
        if not sizes.max() > 0:
            return None
        deepest = min(self.growth * remaining, DEEPEST)
        # The tail grows at 2 g.
        depths = np.log(sizes.max() / sizes.clip(1e-300)) - 2 * self.growth * length
        is_source = depths < deepest
        envelope = Envelope(self.stretch, points[is_source], depths[is_source], deepest)
        return envelope if envelope(points).max() > 2 else None
