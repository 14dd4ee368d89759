"""What a run that adapts is expected to cost.

That is not known before it starts, so this is a typical figure.
"""

import math

from oga_ray.adaptive.steady.growth import (
    CANDIDATES_PER_NEURON,
    MOST_ADDED,
    MOST_NEURONS,
    MOST_POINTS,
)
from oga_ray.adaptive.transient import enrichment
from oga_ray.adaptive.transient.space.evolution import can_be_marched
from oga_ray.ridges.greedy.cost import Cost, Doubling

# The typical seconds of a steady run on one core at a tolerance of 1e-3, by the number of axes.
SECONDS = (0.4, 1.5, 7.0, 50.0)
# The typical seconds of a transient on one core at 1e-3, by the number of axes of space.
MARCHED_SECONDS = (0.2, 0.8, 8.0, 30.0)
BY_TOLERANCE = 0.2  # The seconds grow with this power of one over the tolerance.
LONGEST = 600.0  # The seconds after which a run has done all the work that it may.
BY_UNKNOWNS = 1.5  # The seconds grow with this power of the number of unknowns.
# The seconds that stay with one core of the host, over the root of a run's seconds on one core.
SERIAL = 0.8
INVERSE = 3.0  # The factor by which observations lengthen a run.
MATRICES = 5  # The number of matrices that a step in time holds at once.
# The rows for each point inside, with those on the boundary, the means and Tikhonov's.
ROWS_PER_POINT = 1.6


class AdaptiveCost(Cost):
    """The cost of a run of `auto`. Its steps are stages, and actors cannot share them."""

    partial_sums = 0
    STAGES = 30

    def seconds(self) -> float:
        by_tolerance = (1e-3 / (self.settings.tolerance or 1e-3)) ** BY_TOLERANCE
        is_marched = can_be_marched(self.problem)
        if is_marched:
            by_kind = MARCHED_SECONDS[self.problem.domain.space]
        else:
            by_kind = SECONDS[min(self.problem.box.dim, len(SECONDS)) - 1]
        equation = self.problem.equation
        by_kind *= len(self.problem.names) ** BY_UNKNOWNS * (
            INVERSE if equation and equation.observations else 1
        )
        if modes := self.problem.modes:
            by_kind *= math.sqrt(modes.count)
        return float(min(by_kind * by_tolerance, LONGEST))

    def serial_seconds(self) -> float:
        """Return the seconds of the work on cells, points and formulas, which no GPU takes over."""
        return min(SERIAL * math.sqrt(self.seconds()), self.seconds())

    def step(self) -> tuple[float, float]:
        return 0.0, self.seconds() / self.STAGES

    def stages(self) -> list[Doubling]:
        return [Doubling(self.settings.neurons, 0.0, self.seconds(), 0.0)]

    def launches(self) -> tuple[int, int]:
        return 1500, 120

    def arrays(self) -> float:
        if can_be_marched(self.problem):
            neurons = min(self.settings.neurons, enrichment.MOST_NEURONS)
            return MATRICES * neurons * ROWS_PER_POINT * enrichment.MOST_POINTS
        return (
            (min(self.settings.neurons, MOST_NEURONS) + CANDIDATES_PER_NEURON * MOST_ADDED)
            * ROWS_PER_POINT
            * MOST_POINTS
        )
