"""The interface of all schemes. A scheme is what is done to reach a tolerance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.solution import NoSolution, Solution
from oga_ray.numerics.device import device_scale
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop

# The floating-point operations that one scheme may do: about five minutes on two cores.
MOST_WORK = 1e13
NEAR_ROUNDING = 1e-11  # A residual below this share of the norm of u is close to rounding.


@dataclass(frozen=True)
class Softness:
    """What is known of the largest amplification of an equation."""

    amplification: float
    # If not, it is only a lower bound, and no residual says how large the error is.
    is_bounded: bool


class Scheme(ABC):
    """Makes ever better `solutions`, step by step, with at `most` so many neurons, until it has a
    reason to `stop`.
    """

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.aim = tolerance  # The error at which it stops. A quantity may need a smaller one.
        self.most = most
        self.seed = seed
        self.random = np.random.default_rng(seed)
        self.solutions: list[Solution] = []
        self.stop: Stop | None = None
        # Another scheme, to which this one has handed the problem over.
        self.successor: Scheme | None = None

    @abstractmethod
    def step(self) -> None:
        """Do one piece of work, after which the run can be stored, shown or interrupted."""

    def go_on_to(self, aim: float) -> None:
        """Go on after the tolerance has been met, until the error is within a smaller `aim`."""
        self.aim = aim
        self.stop = None

    def interrupt(self, reason: Stop) -> None:
        """Stop with the solutions that there are."""
        self.stop = reason

    @property
    def latest(self) -> Solution:
        """Return the solution that is being worked on, which may be incomplete."""
        return self.solutions[-1] if self.solutions else NoSolution.of(self.problem)

    @property
    def history(self) -> list[Solution]:
        """Return the solutions that have led to the best one, by the same method."""
        return self.solutions

    @property
    def softness(self) -> Softness | None:
        """Return what is known of the equation's softest mode, if that has been looked for."""
        return None

    @property
    def is_singular(self) -> bool:
        """Whether the equation has a mode whose amplification has been found to have no bound."""
        return self.softness is not None and not self.softness.is_bounded

    @property
    def best(self) -> Solution:
        """Return the most accurate solution, or the latest if none is complete."""
        return min(reversed(self.solutions), key=lambda each: each.centred, default=self.latest)


def most_work() -> float:
    """Return the operations that a scheme may do on the current device, with its larger limits."""
    return MOST_WORK * device_scale() ** 3


def has_stalled(values: list[float], count: int, fall: float = 1.3) -> bool:
    """Return whether the last `count` values are below all those before by less than this factor.

    The first two values say little, and are left out.
    """
    return len(values) > count + 2 and not min(values[-count:]) < min(values[2:-count]) / fall


def is_full(neurons: int, most: int) -> bool:
    """Return whether a network is within a few neurons of the `most` that it may have."""
    return neurons + 0.1 * min(most, 120) >= most
