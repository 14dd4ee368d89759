"""Steps in time with fixed neurons.

Each is as long as its error in time allows, and reports its error in space.
"""

import math
from dataclasses import replace

import numpy as np

from oga_ray.adaptive.rows.sizes import DRIFT
from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.adaptive.transient.space.equations import Instants
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.space.on_cells import OnCells
from oga_ray.adaptive.transient.steps import newton, radau, tangents
from oga_ray.adaptive.transient.steps.hidden import hidden_change
from oga_ray.adaptive.transient.steps.stages import StageSolver
from oga_ray.adaptive.transient.steps.step import Position, Step, TimeProfile
from oga_ray.adaptive.transient.steps.timetable import Timetable
from oga_ray.adaptive.transient.steps.yardstick import Moments, Yardstick

# The share of the allowed error that Newton's method may leave, if it stalls.
UNCONVERGED_SHARE = 0.1
# A step that changes less than this share of the allowed error may be taken without a solution.
FORCED = 1e-5
# So may one that changes less than this share of an unknown's size, as rounding allows no shorter
# step.
LEAST_FORCED = 1e-12
BELOW_FAILURE = 0.6  # After Newton's method has failed, at most this share of that length is tried.
RECOVERY = 1.05  # The factor by which that limit rises after a step that was hard.
MOST_FAILURES = 2  # After so many failures of Newton's method in a row, more neurons are tried.
RESIZINGS = 3  # How often an attempt is repeated with new sizes of the unknowns.
ROUNDING = 2e-15  # The least error that is asked for, as a share of an unknown's size.
# The relative error that a step may make in a disturbance that grows, as a share of the tolerance.
GROWTH_SHARE = 0.01
FEWEST_STEPS = 50  # The error of an algebraic unknown is shared among at least so many steps.
MOST_LENGTHENING = 3.0  # The largest factor from one step's length to the next.
LEAST_LENGTHENING = 1.3  # A smaller factor does not pay for the new factorisations.
# Soon after a jump, errors die out and may be larger: by the share of the time to minus this power.
BRIEF = 0.45
SHORTEST = 1e-14  # The shortest step, as a share of the elapsed time.
SHORTEST_FIRST = 1e-20  # The shortest first step, as a share of the span.
# No step is shortened below this share of the elapsed time for the sake of a small unknown.
FINEST_FOLLOWED = 1e-8


class Stuck(Exception):
    """No step from a position can be solved, however short."""


class Unsolved(Exception):
    """Newton's method has failed for ever shorter steps.

    The neurons leave a large residual, and may be at fault.
    """

    def __init__(self, step: Step) -> None:
        self.step = step


class Stepper:
    """The control of the steps' lengths. `parameters` are the values of the unknown ones."""

    def __init__(
        self,
        lines: Lines,
        timetable: Timetable,
        tolerance: float,
        parameters: np.ndarray,
    ) -> None:
        self.lines = lines
        self.solver = StageSolver(lines, timetable, tolerance)
        self._evolution = lines.equations.evolution
        self._timetable = timetable
        self._tolerance = tolerance
        self._parameters = parameters
        self._most_growth = radau.e_foldings_within(GROWTH_SHARE * tolerance)

    def advance(self, position: Position) -> tuple[Step, tangents.Tangents, Position]:
        """Return the longest step that is accurate in time and follows any growth, its tangents,
        and the next position.
        """
        while True:
            step, instants, length = self._accurate_step(position)
            system = self.solver.system
            carried = tangents.carry(
                system, instants, step.function, position.tangents, step.length, self._parameters
            )
            growth = carried.growth(self.lines, step.scale) * step.length
            if not growth > self._most_growth:
                break
            position = replace(
                step.position, length=step.length * max(0.6 * self._most_growth / growth, 0.1)
            )
        if growth > 0:
            length = min(length, step.length * max(1.0, 0.7 * self._most_growth / growth))
        added = tangents.LASTING * step.gap + tangents.EPSILON * step.function[0, -1]
        if not self.lines.basis.envelope:
            # The first neurons are the constants.
            added[: len(step.scale)] += tangents.LASTING * step.in_space
        return step, carried, _after(step, length, carried.ends(added, self.lines, step.scale))

    def look_ahead(self, position: Position) -> tuple[Step, Position]:
        """Return the longest step that is accurate in time, and the position after it, with no
        tangents.
        """
        step, _, length = self._accurate_step(position)
        return step, _after(step, length, position.tangents)

    def _accurate_step(self, position: Position) -> tuple[Step, Instants, float]:
        """Return the step, the equations at its stages, and the length for the next one."""
        length = min(position.length, position.longest)
        if self._evolution.invasion and self.lines.basis.envelope:
            length = min(length, self._evolution.invasion.longest_step)
        rejections = 0
        failures = 0
        while length > (SHORTEST * position.time or SHORTEST_FIRST * self._evolution.span):
            end = self._timetable.end_of_step(position.time, length)
            length = end - position.time
            instants = Instants(self.lines.equations, self._timetable.nodes(position.time, end))
            step = self._attempt(position, end, instants)
            # Stages that were hard to find may owe their residual to the step's length rather than
            # to the neurons.
            if (
                step is None
                or not step.is_solved
                or (step.is_hard and step.shortfall > 1 and not failures)
            ):
                if step and failures >= MOST_FAILURES and step.shortfall > 1:
                    raise Unsolved(step)
                failures += 1
                rejections += 1
                position = replace(position, longest=BELOW_FAILURE * length)
                length /= 2 if rejections < 3 else 4
                continue
            excess = self._excess(step)
            factor = 0.85 * max(excess, 1e-9) ** (-1 / radau.STAGES)
            if excess <= 1:
                return step, instants, _next_length(step, factor, rejections)
            rejections += 1
            position = replace(
                step.position, yardstick=position.yardstick.after_trial(step.moments)
            )
            length *= max(factor, 0.2) / min(rejections, 3)
        raise Stuck

    def _excess(self, step: Step) -> float:
        """Return the error in time over the allowed one.

        Shorter steps are of no use while that in space is larger.
        """
        # An error in a constraint kicks an algebraic unknown the harder, the shorter the next step
        # is. But it leaves no trace there, so a step that is far shorter than the others may have a
        # larger one.
        kick = max(1.0, step.position.last_length / step.length) ** 2
        brevity = math.sqrt(
            self._evolution.span / step.length / (FEWEST_STEPS + step.position.steps)
        )
        ratios = (
            step.in_time
            / step.allowed
            / np.where(self._evolution.orders > 0, 1.0, max(kick, brevity))
        )
        excess = float(ratios.max()) / max(1.0, step.shortfall)
        return excess if excess >= 0 else math.inf

    def _attempt(self, position: Position, end: float, instants: Instants) -> Step | None:
        """Solve one step, and return None if no iterate is finite.

        The step is repeated if its unknowns have other sizes than was thought.
        """
        for _ in range(1 + RESIZINGS):
            try:
                stages = self.solver.solve(position, end, instants)
            except NotFinite:
                return None
            if stages is None:
                return None
            step = self._assessed(position, end, instants, stages)
            negligible = np.maximum(FORCED * step.allowed, LEAST_FORCED * step.moments.size)
            if not step.is_solved and stages.correction <= (negligible / step.sizes).min():
                # A step across a jump of the equation in u may have no solution. One that changes
                # little needs none.
                forced = self.solver.forced(position, end, instants)
                if forced.change <= (negligible / self.solver.system.sizes).min():
                    step = replace(self._assessed(position, end, instants, forced), is_forced=True)
            position = step.position
            drift = position.sizes / step.sizes
            if drift.max() < DRIFT**2 * drift.min():
                break
        return step

    def _assessed(
        self, position: Position, end: float, instants: Instants, stages: newton.Stages
    ) -> Step:
        system = self.solver.system
        length = end - position.time
        shape = TimeProfile.of(self.lines, position.start, stages.function, length)
        yardstick = position.yardstick.after(shape.moments)
        floor = system.floor(yardstick.overall)
        scale = self._scale(yardstick, shape.moments, floor, length > FINEST_FOLLOWED * end)
        rounding = ROUNDING * shape.moments.size
        allowed = (self._tolerance * self._leeway(position.time, end) * scale + rounding).clip(
            1e-250
        )
        scale = np.maximum(scale, rounding / self._tolerance)

        is_continuous = shape.through_start <= np.maximum(allowed, shape.through_stages)
        in_time = np.where(is_continuous, shape.through_start, shape.through_stages)
        if self._evolution.narrow_terms:
            in_time = np.maximum(
                in_time, hidden_change(self.lines, position.start, stages.function)
            )
        in_space = system.error_in_space(stages.rows)
        if not position.time and isinstance(self.lines, OnCells):
            misfit = self.lines.misfit_of_start(position.start, system.slopes, system.shift)
            in_space = math.hypot(in_space, float(np.linalg.norm(system.weighting.rows(misfit))))

        relative = float((allowed / system.sizes).min())
        is_solved = stages.is_converged or _is_enough(stages, relative, in_space)
        return Step(
            position=replace(position, sizes=np.where(scale > 1e-150, scale, system.sizes)),
            end=end,
            times=instants.times,
            function=stages.function,
            moments=shape.moments,
            gap=shape.gap,
            yardstick=yardstick,
            scale=scale,
            floor=floor,
            allowed=allowed,
            is_continuous=is_continuous,
            in_time=in_time,
            in_space=in_space * system.sizes,
            fitted=stages.residual,
            sizes=system.sizes,
            is_solved=is_solved,
            is_hard=self.solver.has_retried,
        )

    def _scale(
        self, yardstick: Yardstick, step: Moments, floor: np.ndarray, may_follow: bool
    ) -> np.ndarray:
        """Return what the errors of a step are measured against.

        It `may_follow` an unknown that has become small.
        """
        evolution = self._evolution
        if may_follow and not evolution.has_fixed_operator:
            present = np.where(
                evolution.orders > 0, yardstick.present(step.size), yardstick.overall
            )
            least = self.solver.system.floor(present)
            return np.maximum(
                present, np.minimum(least, yardstick.overall) if yardstick.span else least
            )
        return yardstick.overall if yardstick.span else np.maximum(yardstick.overall, floor)

    def _leeway(self, time: float, end: float) -> float:
        """Return the factor by which a step may exceed the tolerance, as diffusion soon removes its
        errors.
        """
        if not self._evolution.is_parabolic:
            return 1.0
        first, last = self._timetable.interval(time)
        share = (end - first) / (last - first)
        if time == first:
            # This step holds any singularity, and may have as much of the error as all others
            # together.
            return share**-0.5
        return max(1.0, share**-BRIEF / 2)


def _is_enough(stages: newton.Stages, allowed: float, in_space: float) -> bool:
    """Return whether an iteration that has not converged may stand.

    All three are relative to the sizes of the unknowns.
    """
    if in_space and stages.correction <= UNCONVERGED_SHARE * stages.residual:
        return True
    # What it leaves on a domain is a residual like any other, and counts as an error in space.
    is_small = stages.correction <= UNCONVERGED_SHARE * allowed or 0 < in_space <= allowed
    return is_small and stages.correction <= UNCONVERGED_SHARE * stages.change


def _next_length(step: Step, factor: float, rejections: int) -> float:
    """Return the length to try after a step whose error asks for this factor.

    One that a stop has cut short does not count.
    """
    if factor > LEAST_LENGTHENING and not rejections:
        return max(
            step.length * min(factor, MOST_LENGTHENING),
            min(step.position.length, step.length * factor),
        )
    return step.length * factor if factor < 0.9 else step.length


def _after(step: Step, length: float, carried: np.ndarray) -> Position:
    before = step.position
    start = step.function[:-1, -1]
    longest = before.longest * (RECOVERY if step.is_hard else MOST_LENGTHENING**0.5)
    return Position(
        step.end,
        before.steps + 1,
        length,
        step.length,
        start,
        carried,
        step.yardstick,
        before.sizes,
        longest,
    )
