"""One step in time with its errors, and the state of a march between two steps."""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.steps import radau
from oga_ray.adaptive.transient.steps.yardstick import Moments, Yardstick

# The error of a step, over the gap between its start and what its stages extrapolate to.
OF_GAP = 0.2
# The error of an algebraic unknown, over the last Legendre coefficient of its stages.
OF_LAST_TERM = 0.2
OF_RATE = 0.1  # The share of a step for which an error in a rate is taken to last.
# The error of a layer at the start, over the geometric mean of the gap and that last coefficient.
OF_LAYER = 1.5


@dataclass(frozen=True)
class Position:
    """The state of a march between two steps."""

    time: float
    steps: int  # Taken so far.
    length: float  # Of the next step to try.
    last_length: float
    start: np.ndarray  # The coefficients, and in an equation of second order their rates, as rows.
    # Likewise: first the error that is carried along, then the derivative by each parameter.
    tangents: np.ndarray
    yardstick: Yardstick
    sizes: np.ndarray  # Of the unknowns, by which the rows are weighted.
    longest: float = math.inf  # Of the next step, as Newton's method has failed for longer ones.


@dataclass(frozen=True)
class TimeProfile:
    """How a step's stages run in time.

    Arrays have an entry for each unknown, but the `gap` one for each neuron.
    """

    moments: Moments
    gap: np.ndarray  # The coefficients of the start, less those that the stages extrapolate to.
    through_start: np.ndarray  # The error of the polynomial through the start and the stages.
    through_stages: np.ndarray  # The error of that through the stages alone.

    @classmethod
    def of(
        cls, lines: Lines, start: np.ndarray, function: np.ndarray, length: float
    ) -> "TimeProfile":
        """Estimate a step's errors in time by its gap, which is the highest coefficient of the
        polynomial through the start.

        But a start that contradicts a constraint or a stiff term leaves a gap however short the
        step is. What is wrong with it is gone after a thin layer, and the stages alone are then
        smooth.
        """
        orders = lines.equations.evolution.orders
        changes = function[0] - start[0]
        gap = -radau.AT_START @ changes
        of_rate = (len(start) - 1) * OF_RATE * length * (start[-1] - radau.AT_START @ function[1])
        means, squares = lines.moments(
            np.vstack([function[0], gap, of_rate, radau.THROUGH_STAGES[-2:] @ changes])
        )
        of_value, of_rate, before_last, last = np.sqrt(squares[-4:] + np.square(means[-4:]))
        last = np.hypot(last, before_last / 10)  # One coefficient may vanish by symmetry.
        through_start = np.where(
            orders > 0, OF_GAP * np.hypot(of_value, of_rate * (orders > 1)), math.inf
        )
        layer = np.where(orders > 1, math.inf, OF_GAP * OF_LAYER * np.sqrt(of_value * last))
        through_stages = np.where(orders > 0, layer, OF_LAST_TERM * last)
        return cls(
            Moments.of_step(length, means[:-4], squares[:-4]), gap, through_start, through_stages
        )


@dataclass(frozen=True)
class Step:
    """The stages of a step from a position, with its errors.

    Arrays have an entry for each unknown.
    """

    position: Position
    end: float
    times: np.ndarray
    function: np.ndarray  # The coefficients and their derivatives in time, at the stages.
    moments: Moments
    gap: np.ndarray  # The coefficients of the start, less those that the stages extrapolate to.
    yardstick: Yardstick  # It includes this step.
    scale: np.ndarray  # What errors are measured against.
    floor: np.ndarray  # The scale of an unknown that is constant.
    allowed: np.ndarray
    is_continuous: np.ndarray  # Whether the polynomial goes through the start.
    in_time: np.ndarray  # The error in time.
    in_space: np.ndarray  # The error in space.
    fitted: float  # The norm of the weighted rows, which are relative to the `sizes`.
    sizes: np.ndarray
    is_solved: bool  # Whether Newton's method has done enough.
    is_hard: bool  # Whether it has needed more than one Jacobian.
    is_forced: bool = False  # Whether it was taken though its equations may have no solution.

    @property
    def length(self) -> float:
        return self.end - self.position.time

    @property
    def shortfall(self) -> float:
        """The error in space over the allowed one."""
        return float((self.in_space / self.allowed).max())
