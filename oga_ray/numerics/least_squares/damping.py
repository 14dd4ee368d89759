"""The two ways to shorten a Gauss-Newton step that goes too far: a line search, and damping."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")  # An iterate, of whatever kind the caller works with.


def backtrack(
    lengths: Iterable[float], attempt: Callable[[float], T | None]
) -> tuple[float, T | None]:
    """Try ever shorter shares of a step, and return the first that succeeds with its iterate.

    `attempt` returns the iterate at a share of the step, or None if that is no improvement. If no
    share succeeds, the result is 0 and None.
    """
    for length in lengths:
        iterate = attempt(length)
        if iterate is not None:
            return length, iterate
    return 0.0, None


@dataclass(frozen=True)
class DampedStep(Generic[T]):
    """What has come of a damped step."""

    iterate: T | None = None  # It is None if the step was no improvement.
    factor: float = 4.0  # The factor by which the damping should change.


@dataclass
class LevenbergMarquardt:
    """Keeps the damping from step to step, and raises it until a step is an improvement."""

    damping: float
    trials: int  # The most attempts at one step.

    def step(self, attempt: Callable[[float], DampedStep[T]]) -> T | None:
        """Return the first iterate that `attempt` finds for a damping, or None if it finds none."""
        for _ in range(self.trials):
            outcome = attempt(self.damping)
            self.damping *= outcome.factor
            if outcome.iterate is not None:
                return outcome.iterate
        return None
