"""Why a march cannot reach the end of its span."""

import bisect
from enum import Enum, auto

import numpy as np

from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.space.on_cells import OnCells, features_at
from oga_ray.adaptive.transient.steps.step import Step
from oga_ray.numerics.algebra import times_matrix
from oga_ray.problem.derivatives import Derivative

RECENT = 0.99  # A blow-up must have doubled the largest value since this share of the elapsed time.
# A blow-up on a domain is believed once a step is this share of the time since the last jump in the
# data.
COLLAPSED = 1e-6
# The most of about the last hundred steps that may be forced across a jump of the equation in u.
MOST_FORCED = 10
# The slope that counts as a shock, and as a jump in a linear equation, in ranges of u per side.
SHOCK_SLOPE = 1000.0
JUMP_SLOPE = 100.0


class Failure(Enum):
    BLOW_UP = auto()  # The solution grows without bound.
    JUMP = auto()  # It has a shock, or carries a jump along.
    # It stays at a jump of the equation, or at the end of the range in which that has a solution.
    CHATTER = auto()
    NO_STEP = auto()  # Newton's method fails, however short the step.


class FailureWatch:
    """The signs, in the steps of a march so far, that they will never reach the end."""

    def __init__(self, evolution: Evolution) -> None:
        self._evolution = evolution
        self._times: list[float] = []
        self._peaks: list[np.ndarray] = []  # The largest size that each unknown has had until then.
        self._forced = 0.0

    def after(self, step: Step, lines: Lines, last_jump: float) -> Failure | None:
        """Take note of a step. The data have had their `last_jump` at this time."""
        if self._evolution.problem.traits.linear:
            return None
        ends = step.function[0, -1:]
        peaks = np.array(
            [np.abs(lines.values(ends, unknown)[0]).max() for unknown in range(len(step.scale))]
        )
        self._times.append(step.end)
        self._peaks.append(np.maximum(peaks, self._peaks[-1]) if self._peaks else peaks)
        self._forced = 0.99 * self._forced + step.is_forced
        if self._forced > MOST_FORCED:
            return Failure.BLOW_UP if self._is_soaring() else Failure.CHATTER
        # An ODE can afford to go on until its steps are lost in rounding, and may have a spike that
        # is this sudden.
        if (
            self._evolution.space
            and step.length < COLLAPSED * (step.end - last_jump)
            and self._is_soaring()
        ):
            return Failure.BLOW_UP
        return None

    def cause_of_standstill(self) -> Failure:
        """Return why a march has found no further step."""
        return Failure.BLOW_UP if self._is_soaring() else Failure.NO_STEP

    def _is_soaring(self) -> bool:
        """Return whether an unknown with a derivative in time has lately doubled its largest size,
        and still rises.
        """
        if len(self._times) < 10:
            return False
        earlier = self._peaks[max(bisect.bisect_left(self._times, RECENT * self._times[-1]) - 1, 0)]
        latest = self._peaks[-1]
        return bool(
            (
                (latest > 2 * earlier) & (latest > self._peaks[-3]) & (self._evolution.orders > 0)
            ).any()
        )


def jump_in(step: Step, lines: OnCells) -> tuple[float, ...] | None:
    """Return the place in the unit box at which u jumps at the end of a step, in equations of first
    order in space.

    Nothing smooths such a jump, and no neurons that stand still can follow it.
    """
    evolution = lines.equations.evolution
    if evolution.equation.order != 1:
        return None
    sites = lines.rows.blocks[0].sides[0].sites
    steepest = JUMP_SLOPE if evolution.problem.traits.linear else SHOCK_SLOPE
    for unknown in np.flatnonzero(evolution.orders).tolist():
        spread = max(
            float(np.ptp(lines.values(step.function[0, -1:], unknown)[0])), step.scale[unknown]
        )
        for axis, side in enumerate(sites.sides):
            numbers, slopes = features_at(
                sites, lines.basis.neurons, Derivative((axis,), unknown=unknown)
            )
            steepness = np.abs(times_matrix(step.function[0, -1:][:, numbers], slopes)[0]) * side
            if steepness.max() > steepest * spread:
                return tuple(sites.points[steepness.argmax()].tolist())
    return None
