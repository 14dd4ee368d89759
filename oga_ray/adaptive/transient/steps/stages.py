"""Solves the stages of one step after another, and keeps the factors for as long as they serve."""

from dataclasses import replace
from functools import partial

import numpy as np

from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.rows.sizes import DRIFT
from oga_ray.adaptive.transient.space.equations import Instants
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.steps import newton, radau
from oga_ray.adaptive.transient.steps.step import Position
from oga_ray.adaptive.transient.steps.system import FixedSystem, System
from oga_ray.adaptive.transient.steps.timetable import Timetable

NEWTON_SHARE = 1e-3  # The share of the allowed error that Newton's method aims for.
OF_CHANGE = 1e-3  # Newton's method leaves at most this share of the change in a step.
LEAST_ACCURACY = 2e-15  # The least relative correction that rounding allows.
SLOW_NEWTON = 9  # After so many iterations, the next step gets a new Jacobian.
# The tolerance below which the solution of a linear step is refined by iteration.
REFINED_BELOW = 1e-5
STIFFENINGS = 2  # The attempts with stiffer slopes, after a new Jacobian has failed too.
# A correction below this share of the residual that the neurons leave is not worth such an attempt.
ENOUGH = 0.1


class StageSolver:
    """Newton's method for the steps of some lines.

    It keeps their `system` from one step to the next.
    """

    def __init__(self, lines: Lines, timetable: Timetable, tolerance: float) -> None:
        self._lines = lines
        self._evolution = lines.equations.evolution
        self._timetable = timetable
        self._tolerance = tolerance
        self._system: System | None = None
        self._is_stale = False
        self._earlier_work = 0.0
        self.has_retried = False  # Whether the last step has needed more than one Jacobian.

    @property
    def system(self) -> System:
        """The system of the last step."""
        assert self._system is not None
        return self._system

    @property
    def work(self) -> float:
        """The floating-point operations that have been spent."""
        return self._earlier_work + (self._system.work if self._system else 0.0)

    def solve(self, position: Position, end: float, instants: Instants) -> newton.Stages | None:
        """Return the best stages that Newton's method finds, or None if it has no finite ones."""
        length = end - position.time
        start = position.start
        first = newton.first_changes(start, length)
        renew = partial(self._renew, position, end, instants)
        is_fresh = not self._serves(position, length)
        if is_fresh:
            renew(radau.derivatives(start, first, length))
        system = self.system
        if isinstance(system, FixedSystem):
            load = system.load(
                instants.times, partial(self._timetable.following, position.time, end)
            )
            iterations = 3 if self._tolerance < REFINED_BELOW else 1
            function = newton.solve_linear(
                system, lambda own: system.applied(own) + load, start, length, iterations
            )
            return newton.Stages(function, system.applied(function) + load, 0.0, 0.0, 1, True)

        iterate = partial(self._iterate, position, length, instants)
        stages = iterate(first)
        self.has_retried = stages is not None and not stages.is_converged
        if stages is None or stages.is_converged:
            self._is_stale = stages is not None and stages.iterations >= SLOW_NEWTON
            return stages
        if stages.iterations or not is_fresh:
            renew(stages.function)
            stages = iterate(stages.function[0] - start[0], stages.change)
        slopes = self.system.slopes
        for _ in range(STIFFENINGS if self._evolution.space else 0):
            if (
                stages is None
                or stages.is_converged
                or stages.correction < ENOUGH * stages.residual
            ):
                break
            for function in (stages.function, self._further(position, length, stages)):
                slopes = _stiffest(slopes, instants.slopes(self._lines.equations.jets(function)))
            self.system.linearise(slopes)
            self._is_stale = True
            stages = iterate(stages.function[0] - start[0], stages.change)
        return stages

    def forced(self, position: Position, end: float, instants: Instants) -> newton.Stages:
        """Return the stages of the equations as they are linearised at the start.

        Their `change` is from there.
        """
        length = end - position.time
        function = radau.derivatives(
            position.start, newton.first_changes(position.start, length), length
        )
        self._renew(position, end, instants, function)
        rows = self.system.weighting.rows(instants.residual(self._lines.equations.jets(function)))
        change = float(np.linalg.norm(self.system.correction(rows, function[0], length)[-1]))
        stages = newton.Stages(function, rows, 0.0, change, 0, True)
        return replace(stages, function=self._further(position, length, stages))

    def _further(self, position: Position, length: float, stages: newton.Stages) -> np.ndarray:
        change = self.system.coefficients(
            self.system.correction(stages.rows, stages.function[0], length)
        )
        return radau.derivatives(
            position.start, stages.function[0] + change - position.start[0], length
        )

    def _serves(self, position: Position, length: float) -> bool:
        """Return whether the present system can be used for this step."""
        if self._system is None or self._is_stale or not self._system.suits(length):
            return False
        drift = position.sizes / self._system.sizes
        return bool(drift.max() <= DRIFT * drift.min() and 1e-30 < drift.min() < 1e30)

    def _iterate(
        self,
        position: Position,
        length: float,
        instants: Instants,
        first: np.ndarray,
        earlier: float = 0.0,
    ) -> newton.Stages | None:
        """Iterate from the `first` changes, whose norm is `earlier` if another iteration has found
        them.
        """
        # Across a narrow band, a correction that is small beside the step may matter.
        if self._evolution.narrow_terms:
            earlier = 0.0
        system = self.system
        known = float((position.sizes / system.sizes).min()) if position.time else 0.0
        rounding = LEAST_ACCURACY * system.projection.norm_of(position.start[0])

        def residual(function: np.ndarray) -> np.ndarray:
            return system.weighting.rows(instants.residual(self._lines.equations.jets(function)))

        def accuracy(change: float) -> float:
            change = max(change, earlier)
            # The steps may be many, so what each leaves must be small beside its own change too.
            return max(
                min(NEWTON_SHARE * self._tolerance * max(change, known), OF_CHANGE * change),
                rounding,
            )

        stages = newton.solve_stages(system, residual, position.start, first, length, accuracy)
        if stages is None:
            return None
        return replace(stages, change=max(stages.change, earlier))

    def _renew(
        self, position: Position, end: float, instants: Instants, function: np.ndarray
    ) -> None:
        """Make a system with the mean slopes over the stages of this function."""
        if self._evolution.has_fixed_operator and self._system:
            slopes = self._system.slopes
        else:
            at_stages = instants.slopes(self._lines.equations.jets(function))
            slopes = [[radau.WEIGHTS @ side for side in own] for own in at_stages]
        self._earlier_work = self.work
        self._system = None  # Its matrices are freed first.
        kind = FixedSystem if self._evolution.has_fixed_operator else System
        age = end - self._timetable.interval(position.time)[0]
        self._system = kind(self._lines, slopes, end - position.time, age, position.sizes)
        self._is_stale = False


def _stiffest(slopes: Jets, at_stages: Jets) -> Jets:
    """Return at each point those of these slopes whose derivatives weigh most.

    Where an equation has a kink, as at the front of a porous medium, an iteration diverges if it
    underrates the slopes. If it overrates them it is merely slow.
    """
    found = []
    for own, others in zip(slopes, at_stages):
        sides = []
        for side, other in zip(own, others):
            every = np.nan_to_num(
                np.concatenate([side[:, None], other], axis=1), posinf=0.0, neginf=0.0
            )
            sizes = np.abs(every[1:] if len(every) > 1 else every)
            stage = (sizes / sizes.max((1, 2), keepdims=True).clip(1e-300)).sum(0).argmax(0)
            sides.append(every[:, stage, np.arange(len(stage))])
        found.append(sides)
    return found
