"""What a run that adapts is expected to cost. That is not known before it starts, so this is a typical figure."""

from oga_ray.adaptive.growth import CANDIDATES, MOST_ADDED, MOST_NEURONS, MOST_POINTS
from oga_ray.greedy.cost import Cost, Stage

SECONDS = (0.4, 1.5, 7.0, 50.0)  # On one core at a tolerance of 1e-3, by dimension.
BY_TOLERANCE = 0.2  # The power of the tolerance by which they grow.
TRANSIENT = 1.7  # The factor for time.
LONGEST = 600.0  # The seconds at which the work runs out.
BY_UNKNOWNS = 1.5  # The power of the number of unknowns.
INVERSE = 3.0  # The factor for observations.
ROWS_PER_POINT = 1.6  # With those on the boundary, the means, and Tikhonov's.


class AdaptiveCost(Cost):
    """A step is a stage. No part of it can be shared among actors."""

    partial_sums = 0
    STAGES = 30

    def seconds(self) -> float:
        by_tolerance = (1e-3 / (self.settings.tolerance or 1e-3)) ** BY_TOLERANCE
        by_kind = SECONDS[self.problem.box.dim - 1] * (TRANSIENT if self.problem.domain.time else 1)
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
        return (min(self.settings.neurons, MOST_NEURONS) + CANDIDATES * MOST_ADDED) * ROWS_PER_POINT * MOST_POINTS
