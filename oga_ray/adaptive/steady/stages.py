"""The scheme for a steady problem: stages of one network, until it meets the
tolerance or stalls.
"""

from dataclasses import replace

import numpy as np

from oga_ray.adaptive import scheme
from oga_ray.adaptive.scheme import NEAR_ROUNDING, Scheme, Softness, has_stalled, is_full
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.steady import polish
from oga_ray.adaptive.steady.growth import MOST_NEURONS, Growth, Start
from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.adaptive.steady.pseudo_time import PseudoTime
from oga_ray.adaptive.steady.result import OfStage
from oga_ray.adaptive.steady.softness import SINGULAR
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop

# A disturbance from u = 0 has died away when it is below this share of the data's size.
VANISHED = 1e-9
# How often an amplification may fail to level off. Finer cells and more neurons may bound it.
MOST_FINDINGS = 3
# Newton's method is trapped if the error is still this large, and so many stages have not halved
# the residual.
FAR_OFF = 0.5
STALLED_STAGES = 3
NEAR = 0.2  # An error that shows that a solution has been near, whatever later stages say.


class SteadyScheme(Scheme):
    """Grows one network until it meets the tolerance or no longer gets better."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        super().__init__(problem, tolerance, most, seed)
        self.growth = self._new_growth()
        self._singular_findings = 0
        self._may_start_again = _suits_pseudo_time(problem)

    def _new_growth(self) -> Growth:
        view = ProblemView(self.problem, is_polished=polish.is_of_use(self.problem))
        return Growth(view, Start.of(view), self.random)

    def _is_accurate(self, stage: Stage) -> bool:
        """Return whether a stage's own estimate meets the tolerance, before that is confirmed."""
        return (
            stage.is_settled
            and OfStage.of(self.problem, stage, stage.error.inside).centred <= self.aim
        )

    def _is_zero(self, stage: Stage) -> bool:
        """Return whether a disturbance from the trivial solution of a nonlinear equation has died
        away.
        """
        negligible = VANISHED * max(map(abs, (*self.problem.traits.levels, 1e-2)))
        return self.problem.traits.trivial and bool(
            np.hypot(stage.mean, stage.variation).max() < negligible
        )

    def step(self) -> None:
        try:
            stage = self.growth.step(self.most)
            is_confirmed = self._is_accurate(stage) and not self._is_zero(stage)
            if is_confirmed:
                stage = self._confirm()
            self.solutions.append(self._solution_of(stage))
            self.stop = self._reason(stage, self._is_zero(stage))
            if self.stop == Stop.NOT_CONVERGED and not is_confirmed and self.best.centred < 1:
                # The cause may be a singular equation, and the error then far above its estimate.
                self._confirm()
        except NotFinite:
            self.stop = Stop.NOT_CONVERGED
        if self._may_start_again and self._is_trapped:
            self._start_in_pseudo_time()

    @property
    def _is_trapped(self) -> bool:
        """Return whether Newton's method has stalled or failed far from any solution."""
        if self.best.centred < NEAR or self.is_singular:
            return False
        if self.stop:
            return self.stop == Stop.NOT_CONVERGED
        residuals = [each.relative for each in self.growth.stages]
        return self.latest.centred > FAR_OFF and has_stalled(residuals, STALLED_STAGES, fall=2.0)

    def _start_in_pseudo_time(self) -> None:
        """Begin a new network, with short steps in pseudo-time before Newton's method."""
        view = self.growth.view
        work = self.growth.work
        start = replace(Start.of(view), pseudo_time=PseudoTime.with_short_steps(self.problem))
        self.growth = Growth(view, start, self.random)
        self.growth.work = work
        self.solutions = [each.undetermined() for each in self.solutions]
        self.stop = None
        self._may_start_again = False

    def _confirm(self) -> Stage:
        """Check the latest stage. If nothing bounds its softest mode, no earlier estimate holds
        either.
        """
        stage = self.growth.confirm()
        if self.is_singular:
            self._singular_findings += 1
            self.solutions = [each.undetermined() for each in self.solutions]
        return stage

    @property
    def softness(self) -> Softness | None:
        return self.growth.softness

    def _solution_of(self, stage: Stage) -> Solution:
        """Make a solution of a stage, with all that is known of its error."""
        error = stage.error.inside
        if not stage.is_settled:
            error = np.maximum(error, stage.fitted * stage.sizes)
        if stage.inference:
            error = np.hypot(error, stage.inference.uncertainty)
        if self._is_zero(stage):
            error = 0 * stage.sizes
        solution = OfStage.of(self.problem, stage, error)
        return solution.undetermined() if self.is_singular else solution

    def _reason(self, stage: Stage, is_zero: bool) -> Stop | None:
        """Return the reason to stop after this stage, or None to go on."""
        if is_zero or (
            self.latest.centred <= self.aim and stage.is_settled and not self.is_singular
        ):
            return Stop.TOLERANCE
        if self.softness and (
            self.softness.amplification > SINGULAR or self._singular_findings >= MOST_FINDINGS
        ):
            return Stop.NOT_CONVERGED
        return self._failure(stage)

    def _failure(self, stage: Stage) -> Stop | None:
        """Return the reason why further stages would not reach the tolerance, if there is one."""
        stages = self.growth.stages
        errors = [each.centred for each in self.solutions[-len(stages) :]]
        residuals = [each.relative for each in stages]
        if is_full(len(stage.network), self.most) and has_stalled(residuals, 2):
            return Stop.NEURONS
        if self.growth.has_short_steps:
            return None
        has_settled = any(each.is_settled for each in stages[-10:])
        if not has_settled and has_stalled([each.fitted for each in stages], 10):
            return Stop.NOT_CONVERGED
        is_rounding = stage.fitted <= NEAR_ROUNDING * (self.latest.norm / stage.sizes).max()
        if is_rounding and has_stalled(errors, 3):
            return Stop.NOT_CONVERGED if stage.error.is_sensitive else Stop.PRECISION_LIMIT
        is_large = len(stage.network) > MOST_NEURONS / 3
        if not is_rounding and has_stalled(errors, 6) and (is_large or has_stalled(residuals, 6)):
            return Stop.NOT_CONVERGED
        if self.growth.work > scheme.most_work() or len(stages) > 100:
            return Stop.WORK_LIMIT
        return None


def _suits_pseudo_time(problem: Inspected) -> bool:
    """Return whether steps in pseudo-time may succeed where Newton's method has not.

    With a guess, the user wants the solution near that, and no other.
    """
    traits = problem.traits
    if traits.linear or traits.has_guess or problem.domain.time or problem.observations:
        return False
    # Such equations have begun in pseudo-time, or have nothing to step from.
    return not (traits.may_be_unstable or traits.degenerate)
