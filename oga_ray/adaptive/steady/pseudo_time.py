"""Pseudo-transient continuation: implicit Euler steps for m u_t + F(u) = 0, with one Newton
step each.

They follow the way in which a stable solution would come about. Newton's method alone may end at an
unstable one, or at a minimum of the residual that is no solution, such as a flow that has hardly
started.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from oga_ray.adaptive.steady.projection import Iterate, StageProjection
from oga_ray.problem.inspection.magnitudes import strengths
from oga_ray.problem.inspection.problem import Inspected

MOST_STAGES = 12  # The stages after which Newton's method takes over in any case.
# The most steps in one stage: if they are as long as the reaction allows, and otherwise.
MOST_LONG_STEPS = 12
MOST_SHORT_STEPS = 3
AT_REST = 0.01  # A long step that changes u by less than this share of its range is the last.
FIRST_RATE = 0.2  # m/Δt of the first short step, over what the equation makes of a long wave.
LEAST_FALL = 0.6  # From one stage to the next, it keeps at least this share.
LAST_RATE = 0.2  # The share of that at which Newton's method takes over.
RUNAWAY = 5  # The steps lead nowhere if the residual has only risen over so many stages.


@dataclass
class PseudoTime:
    """The steps of one run.

    Where a reaction pushes u away, a step is always so short that it pulls back as strongly.
    """

    # m/Δt for each unknown in the first stage. With zeros, the steps are as long as that allows.
    first_shifts: np.ndarray
    residuals: list[float] = field(default_factory=list)  # One for each stage so far.
    is_at_rest: bool = False

    @classmethod
    def with_long_steps(cls, problem: Inspected) -> "PseudoTime":
        return cls(np.zeros(len(problem.names)))

    @classmethod
    def with_short_steps(cls, problem: Inspected) -> "PseudoTime":
        """Begin with steps in which the equation moves a wave by about the size of the domain."""
        equation = problem.require_equation()
        if problem.magnitudes:
            levels = (problem.traits.typical + problem.magnitudes.expected).tolist()
        else:
            levels = [max(problem.traits.levels, key=abs)]
        x = problem.domain.probes()
        shifts = []
        for unknown, index in enumerate(equation.orders.own):
            operator = equation.inside[index]
            _, slopes = operator.tangent(x, x, operator.level_jet(x, levels), equation.admissible)
            shifts.append(FIRST_RATE * strengths(operator, slopes.numpy(), equation)[unknown])
        return cls(np.array(shifts))

    @property
    def has_short_steps(self) -> bool:
        return bool(self.first_shifts.any())

    @property
    def _rate(self) -> float:
        """Return 1/Δt over the first. It falls with the residual (Mulder and van Leer, 1985)."""
        rate = 1.0
        for before, after in pairwise(self.residuals):
            rate *= min(max(after / before, LEAST_FALL), 1.0)
        return rate

    @property
    def shifts(self) -> np.ndarray:
        """Return m/Δt for each unknown in the next stage."""
        return self._rate * self.first_shifts

    @property
    def is_over(self) -> bool:
        """Return whether Newton's method should take over."""
        last = self.residuals[-RUNAWAY:]
        runs_away = len(last) == RUNAWAY and bool((np.diff(last) > 0).all())
        is_long_enough = self.has_short_steps and self._rate < LAST_RATE
        return self.is_at_rest or is_long_enough or runs_away or len(self.residuals) > MOST_STAGES

    def advance(self, projection: StageProjection) -> Iterate:
        """Take the steps of one stage. The first has been factorised with these `shifts`."""
        for step in range(MOST_SHORT_STEPS if self.has_short_steps else MOST_LONG_STEPS):
            if step:
                projection.factorise(self.shifts)
            before = projection.values()
            fit = projection.go_to_solution()
            self.is_at_rest = not self.has_short_steps and _is_same(before, projection.values())
            if self.is_at_rest:
                break
        self.residuals.append(fit.residual)
        return Iterate(fit, is_settled=self.is_at_rest)


def _is_same(before: list[np.ndarray], after: list[np.ndarray]) -> bool:
    """Return whether no unknown has changed by much of its range."""
    pairs = zip(before, after)
    return not any(np.abs(new - old).max() > AT_REST * np.ptp(new) for old, new in pairs)
