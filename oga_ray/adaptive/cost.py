"""What a run that adapts is expected to cost. That is not known before it starts, so this is a typical figure."""

from oga_ray.adaptive.steady.growth import CANDIDATES, MOST_ADDED, MOST_NEURONS, MOST_POINTS
from oga_ray.adaptive.transient import enrichment
from oga_ray.adaptive.transient.space.evolution import can_be_marched
from oga_ray.ridges.greedy.cost import Cost, Stage

SECONDS = (0.4, 1.5, 7.0, 50.0)  # On one core at a tolerance of 1e-3, by dimension.
MARCHED_SECONDS = (0.2, 0.8, 8.0, 30.0)  # Likewise for a transient, by the axes of space.
BY_TOLERANCE = 0.2  # The power of the tolerance by which they grow.
LONGEST = 600.0  # The seconds at which the work runs out.
BY_UNKNOWNS = 1.5  # The power of the number of unknowns.
INVERSE = 3.0  # The factor for observations.
MATRICES = 5  # That a step in time holds at once.
ROWS_PER_POINT = 1.6  # With those on the boundary, the means, and Tikhonov's.


class AdaptiveCost(Cost):
    """A step is a stage. No part of it can be shared among actors."""

    partial_sums = 0
    STAGES = 30

    def seconds(self) -> float:
        by_tolerance = (1e-3 / (self.settings.tolerance or 1e-3)) ** BY_TOLERANCE
        is_marched = can_be_marched(self.problem)
        by_kind = MARCHED_SECONDS[self.problem.domain.space] if is_marched else SECONDS[self.problem.box.dim - 1]
        equation = self.problem.equation
        by_kind *= len(self.problem.names) ** BY_UNKNOWNS * (INVERSE if equation and equation.observations else 1)
        return float(min(by_kind * by_tolerance, LONGEST))

    def step(self) -> tuple[float, float]:
        return 0.0, self.seconds() / self.STAGES

    def stages(self) -> list[Stage]:
        return [Stage(self.settings.neurons, 0.0, self.seconds(), 0.0)]

    def launches(self) -> tuple[int, int]:
        return 60, 12

    def arrays(self) -> float:
        if can_be_marched(self.problem):
            neurons = min(self.settings.neurons, enrichment.MOST_NEURONS)
            return MATRICES * neurons * ROWS_PER_POINT * enrichment.MOST_POINTS
        return (min(self.settings.neurons, MOST_NEURONS) + CANDIDATES * MOST_ADDED) * ROWS_PER_POINT * MOST_POINTS
