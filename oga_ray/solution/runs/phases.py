"""The greedy loop. Each phase does its work and names the next, and carries all that it has to
remember.

    Grow → Grow → ... → Measure → Grow → ... → (Polishing ⇄ Regrow) → Measure → Finish
                          ↓↑
                        Refine

`ending` is the reason to stop, once the network has been polished and recorded. Only a nonlinear
equation meets `LeaveGuess` and `ReturnToGuess`, between a step and its record.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

from oga_ray.ridges.greedy.form import Form, Role
from oga_ray.ridges.greedy.intercept import LEAST_NEURONS
from oga_ray.ridges.greedy.polish import Polish
from oga_ray.ridges.greedy.search import Search
from oga_ray.ridges.greedy.update import NotConverged, Stop, Update
from oga_ray.solution.assessment.checkpoint import Checkpoint
from oga_ray.solution.assessment.diagnostics import diagnostics
from oga_ray.solution.assessment.last_check import check
from oga_ray.solution.quantities.goals import warnings_on
from oga_ray.solution.runs.refinement import Quadrature
from oga_ray.solution.runs.state import RunState

# The sizes at which a network that follows the guess tries the equation itself.
TRIAL_SIZES = (16, 32, 64)
AnyPolish = Polish[Update[Form, object]]


class Phase(Protocol):
    """A state of the loop."""

    # A run can be paused, and its snapshot taken, before such a phase.
    starts_a_step: ClassVar[bool] = False

    def advance(self, run: RunState, search: Search) -> "Phase | None":
        """Do this phase's work. Returns the next phase, or None at the end of the run."""


def is_checkpoint(size: int) -> bool:
    """Return whether a network of this size is measured: at powers of two, and at three sizes
    between neighbouring ones.
    """
    return size > 0 and size == round(2 ** (round(4 * math.log2(size)) / 4))


class Grow(Phase):
    """One step of the paper's algorithm: `Greedy.step` draws, searches, selects and projects."""

    starts_a_step = True

    def advance(self, run: RunState, search: Search) -> Phase:
        method = run.method
        settings = run.settings
        size = run.method.size + 1
        if larger := run.quadrature.enlarged_for(size):
            try:
                run.move_to(larger)
            except NotConverged:
                return Measure(Stop.NOT_CONVERGED, may_refine=False)
        stop = method.step(search, refine=_records(run, size) or size == settings.neurons)
        ending = stop or (Stop.NEURONS if method.finished else None)
        if run.quadrature.role == Role.STARTING:
            return LeaveGuess(ending)
        return ReturnToGuess() if stop == Stop.NOT_CONVERGED else _after_step(run, ending)


def _records(run: RunState, size: int) -> bool:
    return run.settings.method != "fixed-size" and (
        is_checkpoint(size) or run.settings.reference_size > 0
    )


def _after_step(run: RunState, ending: Stop | None) -> Phase:
    if not (ending or _records(run, run.method.size)):
        return Grow()
    return Polishing.if_due(run, ending, is_last=bool(ending)) or Measure(ending)


class ReturnToGuess(Phase):
    """Go back to the linear starting problem, as a small span may hold no solution although the
    equation has one.
    """

    def advance(self, run: RunState, search: Search) -> Phase:
        has_room = (
            run.method.size < min(TRIAL_SIZES[-1], run.settings.neurons)
            and run.settings.method == "oga"
        )
        if has_room and not run.problem.traits.linear:
            with contextlib.suppress(NotConverged):
                run.move_to(replace(run.quadrature, role=Role.STARTING))
                return Grow()
        return _after_step(run, Stop.NOT_CONVERGED)


@dataclass
class LeaveGuess(Phase):
    """Turn to the nonlinear equation, once the network is large enough to hold the guess."""

    ending: Stop | None

    def advance(self, run: RunState, search: Search) -> Phase:
        if self.ending or run.method.size in TRIAL_SIZES:
            try:
                run.move_to(replace(run.quadrature, role=Role.TRAINING))
            except NotConverged:
                if self.ending or run.method.size == TRIAL_SIZES[-1]:
                    return Measure(Stop.NOT_CONVERGED, may_refine=False)
        return _after_step(run, Stop.NEURONS if run.method.finished else None)


@dataclass
class Measure(Phase):
    """Measure the network on independent points, and decide how to go on."""

    ending: Stop | None = None
    may_refine: bool = True

    def advance(self, run: RunState, search: Search) -> Phase:
        checkpoint = self.measure(run)
        ending = self.ending
        needs_points = self.may_refine and checkpoint.overfits and not checkpoint.has_converged
        if needs_points and (finer := run.quadrature.refined(checkpoint, run.monitor.checkpoints)):
            return Refine(finer, checkpoint, ending)
        run.monitor.accept(checkpoint)
        # So close to rounding, a finer quadrature would buy a digit at a hundred times the price.
        at_limit = run.quadrature.is_automatic and checkpoint.overfits and checkpoint.has_converged
        if at_limit:
            ending = Stop.PRECISION_LIMIT
        is_accurate = run.aim and run.monitor.knows_error(checkpoint) and checkpoint.meets(run.aim)
        if is_accurate and not run.goes_on_for_quantities(checkpoint):
            last_polish = not run.method.polishes_on_the_way and Polishing.if_due(
                run, ending, is_last=True
            )
            return last_polish or Finish(Stop.TOLERANCE, at_limit)
        is_known = run.quadrature.role == Role.TRAINING and (
            ending or run.method.size >= LEAST_NEURONS
        )
        if is_known and checkpoint.has_large_offset and run.method.restart_with_intercept():
            run.monitor.forget_beyond(0)
            return Measure(Stop.NEURONS if run.method.finished else None)
        return Finish(ending, at_limit) if ending else Grow()

    def measure(self, run: RunState) -> Checkpoint:
        method = run.method
        is_major = method.size.bit_count() == 1 or bool(self.ending)
        tests_gap = is_major and run.quadrature.role == Role.TRAINING
        nested = method.update.is_projection and not run.settings.polish
        checkpoint = run.monitor.measure(method.update.form, method.network, tests_gap, nested)
        checkpoint.misfit = method.misfit
        if is_major or run.monitor.may_meet(checkpoint, run.aim):
            checkpoint = run.monitor.estimated(checkpoint, run.quadrature.planned)
        if method.achieved_gamma is not None:
            checkpoint.row["achieved_gamma"] = method.achieved_gamma
        checkpoint.row["seconds"] = run.clock()
        return checkpoint


@dataclass
class Refine(Phase):
    """Take a finer quadrature. Neurons that were chosen for the old one's errors are of no use on
    it.
    """

    finer: Quadrature
    overfitted: Checkpoint
    ending: Stop | None

    def advance(self, run: RunState, search: Search) -> Phase:
        half = run.monitor.half_of(self.overfitted.network)
        try:
            went_back = run.move_to(self.finer, half)
        except NotConverged:
            return Measure(self.ending, may_refine=False)
        if not (half and went_back):
            return Measure(self.ending)
        run.monitor.forget_beyond(len(half))
        return Grow()


@dataclass
class Polishing(Phase):
    """One iteration of the polish."""

    polish: AnyPolish
    ending: Stop | None
    starts_a_step = True

    @classmethod
    def if_due(cls, run: RunState, ending: Stop | None, is_last: bool) -> "Polishing | None":
        if run.quadrature.role == Role.STARTING and not is_last:
            return None
        polish = run.method.start_polish(run.monitor.form, is_last, run.monitor.shortfall(run.aim))
        return cls(polish, ending) if polish else None

    def advance(self, run: RunState, search: Search) -> Phase:
        if self.polish.done:
            run.method.restart_from(self.polish.best)
            # A neuron has left the box.
            has_room = self.ending == Stop.NEURONS and not run.method.finished
            return Measure(None if has_room else self.ending)
        if self.polish.wants_swap and (pruned := self.polish.pruned()):
            run.method.restart_from(pruned)
            return Regrow(pruned, self)
        self.polish.iterate()
        return self


@dataclass
class Regrow(Phase):
    """Greedy steps in place of the neurons that the polish has dropped."""

    update: Update[Form, object]
    paused: Polishing
    starts_a_step = True

    def advance(self, run: RunState, search: Search) -> Phase:
        if run.method.size < self.paused.polish.size and not run.method.step(search, refine=True):
            return self
        self.paused.polish.resume(self.update)
        return self.paused


@dataclass
class Interrupt(Phase):
    """End with what there is, in place of the phase that was due."""

    polish: AnyPolish | None
    reason: Stop

    def advance(self, run: RunState, search: Search) -> Phase:
        if self.polish:
            run.method.restart_from(self.polish.best)
        run.monitor.accept(Measure(self.reason).measure(run))
        return Finish(self.reason, at_limit=False)


@dataclass
class Finish(Phase):
    """Choose the network to return, and say what is doubtful about it."""

    stop: Stop
    at_limit: bool  # The quadrature is overfitted, but only at the level of rounding.

    def advance(self, run: RunState, search: Search) -> None:
        monitor = run.monitor
        run.stop = self.stop
        run.best = monitor.checkpoints[-1]
        if self.stop != Stop.TOLERANCE:
            run.best = monitor.best(self.stop == Stop.PRECISION_LIMIT, run.quadrature.planned)
        monitor.estimated(run.best, run.quadrature.planned)
        check(run.problem, run.settings.activation, run.best)
        if not self.at_limit:
            run.warnings += monitor.doubts(run.best, run.rule)
        if self.stop != Stop.NOT_CONVERGED:
            run.warnings += run.method.update.doubts()
        run.warnings.extend(diagnostics(run.problem, run.settings, run.rule, run.best, self.stop))

        if not (run.findings and self.stop == Stop.TOLERANCE):
            run.measure_quantities(run.best)
        tolerance = run.settings.tolerance if run.is_auto else None
        run.warnings += warnings_on(run.findings, run.problem, tolerance)
