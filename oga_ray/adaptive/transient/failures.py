"""Why a march cannot reach the end of its span."""

import bisect
from enum import Enum, auto

import numpy as np

from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.space.on_cells import OnCells, features_at
from oga_ray.adaptive.transient.steps.step import Step
from oga_ray.problem.derivatives import Derivative

RECENT = 0.99  # Of the elapsed time: from when on a blow-up must have doubled the largest value.
COLLAPSED = 1e-6  # A step over the time since the last jump in the data, at which a blow-up on a domain is believed.
MOST_FORCED = 10  # Of about the last hundred steps, those that were forced across a jump of the equation in u.
STEEPEST = 1000.0, 100.0  # The slope of a shock, and of a jump in a linear equation: so many ranges of u in a side.


class Failure(Enum):
    BLOW_UP = auto()  # The solution grows without bound.
    JUMP = auto()  # It has a shock, or carries a jump along.
    CHATTER = auto()  # It stays at a jump of the equation, or at the end of the range in which that has a solution.
    NO_STEP = auto()  # Newton's method fails, however short the step.


class Watch:
    """Follows the steps of a march for signs that they will never reach the end."""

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
        peaks = np.array([np.abs(lines.values(ends, unknown)[0]).max() for unknown in range(len(step.scale))])
        self._times.append(step.end)
        self._peaks.append(np.maximum(peaks, self._peaks[-1]) if self._peaks else peaks)
        self._forced = 0.99 * self._forced + step.is_forced
        if self._forced > MOST_FORCED:
            return Failure.BLOW_UP if self._is_soaring() else Failure.CHATTER
        # An ODE can afford to go on until its steps are lost in rounding, and may have a spike that is this sudden.
        if self._evolution.space and step.length < COLLAPSED * (step.end - last_jump) and self._is_soaring():
            return Failure.BLOW_UP
        return None

    def cause_of_standstill(self) -> Failure:
        """That of a march for which no further step has been found."""
        return Failure.BLOW_UP if self._is_soaring() else Failure.NO_STEP

    def _is_soaring(self) -> bool:
        """Whether an unknown with a derivative in time has lately doubled its largest size, and still rises."""
        if len(self._times) < 10:
            return False
        earlier = self._peaks[max(bisect.bisect_left(self._times, RECENT * self._times[-1]) - 1, 0)]
        latest = self._peaks[-1]
        return bool(((latest > 2 * earlier) & (latest > self._peaks[-3]) & (self._evolution.orders > 0)).any())


def jump_in(step: Step, lines: OnCells) -> tuple[float, ...] | None:
    """The place in the unit box at which u jumps at the end of a step, in equations of first order in space.

    Nothing smooths such a jump, and no neurons that stand still can follow it.
    """
    evolution = lines.equations.evolution
    if evolution.equation.order != 1:
        return None
    sites = lines.rows.blocks[0].sides[0].sites
    for unknown in np.flatnonzero(evolution.orders).tolist():
        spread = max(float(np.ptp(lines.values(step.function[0, -1:], unknown)[0])), step.scale[unknown])
        for axis, side in enumerate(sites.sides):
            numbers, slopes = features_at(sites, lines.basis.neurons, Derivative((axis,), unknown=unknown))
            steepness = np.abs(step.function[0, -1, numbers] @ slopes) * side
            if steepness.max() > STEEPEST[evolution.problem.traits.linear] * spread:
                return tuple(sites.points[steepness.argmax()].tolist())
    return None
