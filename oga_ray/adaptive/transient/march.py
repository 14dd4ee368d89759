"""One pass over the span of time.

Steps are taken with the present neurons for as long as their error in space is allowed. From the
first that falls short, a few more look ahead, so that the next neurons are chosen for what is to
come. Then those steps are repeated.
"""

import math
from dataclasses import replace

import numpy as np

from oga_ray.adaptive.rows.assembly import nudged
from oga_ray.adaptive.rows.seeding import first_cells
from oga_ray.adaptive.rows.sizes import first_sizes
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.enrichment import MOST_NEURONS, Enrichment
from oga_ray.adaptive.transient.failures import Failure, FailureWatch, jump_in
from oga_ray.adaptive.transient.space.degeneracy import Degeneracy
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.invasion import Invasion
from oga_ray.adaptive.transient.space.lines import Basis, Lines
from oga_ray.adaptive.transient.space.on_cells import OnCells, lines_of
from oga_ray.adaptive.transient.steps import tangents
from oga_ray.adaptive.transient.steps.step import Position, Step
from oga_ray.adaptive.transient.steps.stepper import Stepper, Stuck, Unsolved
from oga_ray.adaptive.transient.steps.timetable import Timetable
from oga_ray.adaptive.transient.steps.yardstick import Yardstick
from oga_ray.adaptive.transient.stretch import Stretch
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import scaled
from oga_ray.problem.formulas.fitted import on_trial

FIRST_LENGTH = 0.1  # The length of the first step that is tried, as a share of the span.
# The most steps in one call, after which a run can report its progress or be interrupted.
MOST_STEPS = 1000
# The most steps that look ahead: with any equation, and with a fixed operator, whose steps cost
# little.
MOST_AHEAD = 8
MOST_AHEAD_IF_FIXED = 24
# The work that looking ahead may take, over that of one system. An enrichment takes about half.
AHEAD_WORK = 6.0
FAR_SHORT = 10.0  # Looking ahead ends at a step whose error is so many times that of the first.
USELESS = 0.03  # A relative error in space at which later steps say nothing of what is to come.
# Looking ahead also ends at a step that is so many times longer or shorter than the first.
LENGTH_RANGE = 6.0
PATIENCE = 5  # So many enrichments for one step may fail to help, before its error is accepted.
FEW_NEURONS = 150  # Up to so many neurons, enrichments cost little, and the patience is doubled.
# What an enrichment costs beside its factorisations, in floating-point operations.
ENRICHMENT_WORK = 1e9


class March:
    """One pass over the span of time, with one tolerance.

    Each step may have an error of `tolerance` times the variation of u, which an earlier march has
    `expected`. A step has at `most` so many neurons. The first ones are those of a `basis` that an
    earlier march has found.
    """

    def __init__(
        self,
        evolution: Evolution,
        tolerance: float,
        expected: np.ndarray | None,
        most: int,
        random: np.random.Generator,
        basis: Basis | None = None,
        parameters: np.ndarray | None = None,
    ) -> None:
        self.evolution = evolution
        self.tolerance = tolerance
        # The values of the unknown ones.
        self.parameters = np.zeros(0) if parameters is None else parameters
        self.stretches: list[Stretch] = []
        self.work = 0.0  # In floating-point operations.
        self.failure: Failure | None = None
        # Whether the user's cap on the neurons has kept a step from its tolerance.
        self.is_capped = False
        # The largest error in space that had to be accepted, over the allowed one.
        self.excess = 1.0
        # Where and when that was, or where u jumps, in the unit box.
        self.worst: tuple[float, ...] = ()
        self._expected = expected
        self._most = most
        self._random = random
        self._timetable = Timetable(evolution, tolerance)
        self._watch = FailureWatch(evolution)
        self._basis = replace(
            basis or _first_basis(evolution), degeneracy=Degeneracy.of(evolution.problem, tolerance)
        )
        self._position: Position | None = None
        # The shortfall and the length of each attempt at the next step.
        self._misses: list[tuple[float, float]] = []
        # Where the last enrichment has found the largest residual.
        self._place: tuple[float, ...] = ()
        self._slack = 1.0  # The shortfall that is accepted at present.

    @property
    def time(self) -> float:
        return self._position.time if self._position else 0.0

    @property
    def is_complete(self) -> bool:
        return self.time == self.evolution.span

    @property
    def is_over(self) -> bool:
        return self.is_complete or self.failure is not None

    @property
    def course(self) -> Solution:
        """The solution so far."""
        return Course.of(self.evolution, self.stretches)

    def step(self) -> None:
        """Take steps with the present neurons, and find better ones if they fall short."""
        within_next_step = self.time + 1e-9 * (self.evolution.span - self.time)
        with on_trial(self.parameters):
            lines = lines_of(self.evolution, self._basis, within_next_step)
            if self.evolution.invasion and isinstance(lines, OnCells):
                self._follow_front(self.evolution.invasion, lines)
                lines = lines_of(self.evolution, self._basis, within_next_step)
            if not self.time:
                self._position = self._first_position(lines)
            try:
                ahead = self._advance(
                    Stepper(lines, self._timetable, self.tolerance, self.parameters)
                )
                if ahead and isinstance(lines, OnCells):
                    self._improve(lines, ahead)
            except (Stuck, NotFinite):
                self.failure = self._watch.cause_of_standstill()

    def _follow_front(self, invasion: Invasion, lines: OnCells) -> None:
        """Weigh the next step by the envelope of the present solution."""
        start = self._position.start if self._position and self.time else None
        length = min(self._position.length if self._position else math.inf, invasion.longest_step)
        remaining = self.evolution.span - self.time
        sources = lines.sources(start, self.time + min(length, remaining))
        self._basis = replace(self._basis, envelope=invasion.envelope(*sources, length, remaining))

    @property
    def _is_step_by_step(self) -> bool:
        """Whether the rows serve one step only."""
        return self.evolution.has_moving_parts or self._basis.envelope is not None

    def _first_position(self, lines: Lines) -> Position:
        start = lines.start()
        changes = np.zeros((1 + len(self.parameters), *start.shape))
        for change, (moved, step) in zip(
            changes[1:], nudged(self.evolution.equation.parameters, self.parameters)
        ):
            with on_trial(moved):
                change[:] = (lines.start() - start) / step
        norms = lines.norms(start[:1])[0]
        changes[0, 0] = tangents.EPSILON * start[0]
        changes[0, 0, : len(norms)] += 1e-100  # The first neurons are the constants.
        if self._position:
            return replace(self._position, start=start, tangents=changes)
        span = self.evolution.span
        # So no two marches have the same steps.
        length = FIRST_LENGTH * span * 2 ** -self._random.random()
        yardstick = Yardstick.first(norms, self._expected, span)
        return Position(
            0.0, 0, length, 0.0, start, changes, yardstick, first_sizes(self.evolution.problem)
        )

    def _advance(self, stepper: Stepper) -> list[Step]:
        """Keep the steps that are accurate.

        Return the first that is not, and those that look ahead from it.
        """
        taken: list[Stretch] = []
        most = 1 if self._is_step_by_step else MOST_STEPS
        try:
            for _ in range(most):
                assert self._position is not None
                step, carried, after = stepper.advance(self._position)
                if not step.shortfall <= self._slack:
                    return self._look_ahead(stepper, step, after)
                taken.append(Stretch.of_step(step, carried, stepper.lines))
                self._position = after
                self._misses = []
                self._slack = max(1.0, min(self._slack, 2 * step.shortfall))
                self.failure = self._watch.after(
                    step, stepper.lines, self._timetable.interval(step.position.time)[0]
                )
                if self.is_over:
                    break
            return []
        except Unsolved as unsolved:
            return [unsolved.step]
        finally:
            self.work += stepper.solver.work
            if taken:
                self.stretches.append(Stretch.joined(taken))

    def _look_ahead(self, stepper: Stepper, first: Step, position: Position) -> list[Step]:
        steps = [first]
        if self._is_step_by_step or first.shortfall * self.tolerance > USELESS:
            return steps
        solver = stepper.solver
        budget = solver.work + AHEAD_WORK * (
            solver.system.factorisation_work + ENRICHMENT_WORK / 10
        )
        most = MOST_AHEAD_IF_FIXED if self.evolution.has_fixed_operator else MOST_AHEAD
        while len(steps) < most and solver.work < budget:
            if (
                position.time == self.evolution.span
                or not steps[-1].shortfall < FAR_SHORT * first.shortfall
            ):
                break
            try:
                step, position = stepper.look_ahead(position)
            except (Stuck, Unsolved):
                break
            if not 1 / LENGTH_RANGE < step.length / first.length < LENGTH_RANGE:
                break
            steps.append(step)
        return steps

    def _improve(self, lines: OnCells, ahead: list[Step]) -> None:
        """Find better neurons for these steps, unless that has stopped helping."""
        first = ahead[0]
        if place := jump_in(first, lines):
            self.failure = Failure.JUMP
            self.worst = (*place, self.time / self.evolution.span)
            return
        # A shorter step has thinner layers, so the errors of longer ones say nothing of the
        # progress on it.
        self._misses.append((first.shortfall, first.length))
        is_alike = first.is_solved and self.evolution.is_parabolic
        misses = [
            miss for miss, length in self._misses if first.length > 0.7 * length or not is_alike
        ]
        most = min(self._most, scaled(MOST_NEURONS))
        is_full = len(self._basis.neurons) + 0.1 * min(most, 120) >= most
        patience = PATIENCE if len(self._basis.neurons) > FEW_NEURONS else 2 * PATIENCE
        if is_full:
            patience = 2
        if len(misses) > patience and not min(misses[-patience:]) < min(misses[:-patience]) / 1.3:
            self._accept(first, is_full)
            return
        is_slow = len(misses) > 1 and misses[-1] > 0.7 * misses[-2]
        enrichment = Enrichment(lines, ahead, self._random)
        self._basis, position = enrichment.enriched(most, is_slow, len(self._misses) == 1)
        self._position = replace(position, length=first.length)
        self._place = enrichment.worst
        self.work += enrichment.work + ENRICHMENT_WORK

    def _accept(self, step: Step, is_full: bool) -> None:
        """Go on with an error in space that more neurons do not lower."""
        if not (step.is_solved and math.isfinite(step.shortfall)):
            raise Stuck
        self._slack = 2 * step.shortfall
        self._position = replace(step.position, length=step.length)
        self.is_capped |= is_full and self._most <= scaled(MOST_NEURONS)
        if step.shortfall > self.excess:
            self.excess = step.shortfall
            self.worst = (*self._place, step.end / self.evolution.span) if self._place else ()


def _first_basis(evolution: Evolution) -> Basis:
    """Return a constant for each unknown, on cells that follow the data."""
    neurons = Neurons.constants(len(evolution.orders), evolution.space)
    if not evolution.space:
        return Basis(neurons, None)
    return Basis(neurons, first_cells(evolution.first_view, has_layers=False))
