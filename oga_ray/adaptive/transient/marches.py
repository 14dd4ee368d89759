"""The scheme for a transient: marches with ever tighter tolerances, each of which is a check on the
one before.

A march controls the error of each step, and that is not the error of the solution: errors add up,
grow or die out. Two marches have other neurons, cells and steps. So their distance is about the
error of the coarser one, and shows by what factor its own estimate was off. That factor is applied
to the finer one's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from oga_ray.adaptive import scheme
from oga_ray.adaptive.scheme import NEAR_ROUNDING, Scheme
from oga_ray.adaptive.solution import NoSolution, Solution
from oga_ray.adaptive.steady.stages import SteadyScheme
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.failures import Failure
from oga_ray.adaptive.transient.march import March
from oga_ray.adaptive.transient.space.degeneracy import Degeneracy
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop


@dataclass(frozen=True)
class Margins:
    """The tolerances of the first two marches over the user's; and the least error, over the
    distance of two.
    """

    first: float
    second: float
    least_share: float


# A margin costs little in an ODE, more on a line, and most with further axes or a kink that moves.
ORDINARY = Margins(2.0, 0.1, 0.5)
# In an ODE, an error within a band of latent heat grows as u leaves it.
WITH_A_BAND = Margins(0.02, 0.001, 0.5)
ON_A_LINE = Margins(3.0, 0.25, 0.25)
COSTLY = Margins(5.0, 0.65, 0.05)
COSTLY_WAVE = Margins(5.0, 0.4, 0.1)  # The errors of a wave do not die out.
COARSEST = 0.03  # The largest tolerance of a first march.
FINEST = 1e-14  # The smallest tolerance of any march.
# The factor by which the tolerance falls from one march to the next: at least, and at most.
LEAST_TIGHTENING = 3.0
MOST_TIGHTENING = 100.0
# That factor after a march that has failed: on a domain, and in an ODE.
AFTER_FAILURE = 8.0
AFTER_FAILURE_OF_ODE = 100.0
AIM = 0.5  # The share of the user's tolerance that a further march aims for.
# The finer march's error is taken to be so many times what the distance and the two own estimates
# give.
SAFETY = 1.5
# The share of its first neurons that a march passes on to the next. With all of them, the two might
# agree by chance.
INHERITED = 0.6
UNSEEN = 0.05  # A march's steps are taken to have an error of at least this share of its tolerance.
FEWEST_INHERITED = 100  # Fewer neurons are soon found anew, and the marches are then independent.
MANY_NEURONS = 150  # From so many neurons on, the error of a march varies little by chance.
MOST_SHARE = 2.0  # The error of the finer march over the distance, if it is hardly finer.
UNRELATED = 0.3  # The distance of two marches that have nothing in common, over the variation.
# An estimated error below which complete marches count for more than later ones that fail.
AGREED = 0.1
SAME_TIME = 0.02  # Two marches agree on a failure if their times differ by no more than this share.


def _margins_for(evolution: Evolution, tolerance: float) -> Margins:
    if Degeneracy.of(evolution.problem, tolerance):
        return COSTLY
    if evolution.space > 1:
        return COSTLY_WAVE if evolution.order > 1 else COSTLY
    if evolution.space:
        return ON_A_LINE
    return WITH_A_BAND if evolution.narrow_terms else ORDINARY


class Marches(Scheme):
    """The scheme for a transient. Its solutions are the complete marches."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._evolution = Evolution(problem)
        self._before: Course | None = None  # The last complete march, with its own estimate.
        # The tolerance and the work of each march that has ended.
        self._spent: list[tuple[float, float]] = []
        self._likely = math.inf  # The centred error of that march, with no allowance for chance.
        self._failed_at: float | None = None  # The time at which the last march has failed.
        self._furthest: Solution = NoSolution.of(problem)  # The sound part of that march.
        self._margins = _margins_for(self._evolution, tolerance)
        first = max(min(self._margins.first * tolerance, COARSEST), 10 * FINEST)
        self.march = March(self._evolution, first, None, most, self.random)

    @property
    def latest(self) -> Solution:
        return self.march.course

    @property
    def best(self) -> Solution:
        if self.solutions:
            return super().best
        latest = self.latest
        if self.stop not in (Stop.BLOW_UP, Stop.NOT_CONVERGED) and isinstance(latest, Course):
            return max(latest.reliable(), self._furthest, key=lambda each: each.end)
        return latest

    @property
    def _work_left(self) -> float:
        return scheme.most_work() - math.fsum(work for _, work in self._spent)

    def step(self) -> None:
        march = self.march
        march.step()
        if march.is_over:
            self._spent.append((march.tolerance, march.work))
        if march.is_complete:
            self._complete()
        elif march.is_over:
            self._check_failure()
        elif march.work > self._work_left:
            self.stop = Stop.WORK_LIMIT

    def go_on_to(self, aim: float) -> None:
        super().go_on_to(aim)
        if self.march.tolerance <= FINEST:
            self.stop = Stop.PRECISION_LIMIT
        else:
            self._tighten(self.solutions[-1].centred)

    def _check_failure(self) -> None:
        """Believe a failure, or try a tighter march.

        An error that the equation amplifies may blow up where u does not.
        """
        march = self.march
        is_repeated = (
            self._failed_at is not None
            and abs(march.time - self._failed_at) <= SAME_TIME * march.time
        )
        if march.failure == Failure.JUMP and self.problem.traits.linear:
            # Ridges in space and time travel with a jump, and hold it far better than any number of
            # steps.
            self.successor = SteadyScheme(self.problem, self.tolerance, self.most, self.seed)
        elif is_repeated or march.failure == Failure.JUMP:
            # A march that has reached the end has then passed over the failure.
            if self.best.centred > AGREED:
                self.solutions = []
            has_blown_up = march.failure == Failure.BLOW_UP and not self.solutions
            self.stop = Stop.BLOW_UP if has_blown_up else Stop.NOT_CONVERGED
        elif march.tolerance < 100 * FINEST:
            self.stop = Stop.PRECISION_LIMIT
        else:
            course = march.course
            self._failed_at = march.time
            self._furthest = course.reliable() if isinstance(course, Course) else course
            tightening = AFTER_FAILURE if self._evolution.space else AFTER_FAILURE_OF_ODE
            self._start(march.tolerance / tightening)

    def _start(self, tolerance: float) -> None:
        last = self.solutions[-1] if self.solutions else None
        expected = last.scale if last and (last.centred < 1 or len(self.solutions) == 1) else None
        basis = None
        if self.march.stretches and len(self.march.stretches[0].basis.neurons) > FEWEST_INHERITED:
            basis = self.march.stretches[0].basis
            kept = int(INHERITED * len(basis.neurons))
            basis = replace(basis, neurons=basis.neurons[:kept])
        self.march = March(
            self._evolution, max(tolerance, FINEST), expected, self.most, self.random, basis
        )

    def _complete(self) -> None:
        march = self.march
        course = march.course
        assert isinstance(course, Course)
        before = self._before
        self._before = course
        self.solutions.append(self._checked(course, before) if before else course.undetermined())
        centred = self.solutions[-1].centred
        if not before:
            self._start(min(self._margins.second * self.tolerance, march.tolerance / 5))
        elif centred <= self.aim:
            self.stop = Stop.TOLERANCE
        elif march.is_capped:
            self.stop = Stop.NEURONS
        elif march.tolerance <= FINEST or self._is_rounding(course, before):
            self.stop = Stop.PRECISION_LIMIT
        elif march.excess > 1 and not (course.local_error < 0.7 * before.local_error).any():
            self.stop = Stop.NOT_CONVERGED
        else:
            self._tighten(centred if centred > UNRELATED else self._likely)

    def _is_rounding(self, course: Course, before: Course) -> bool:
        """Return whether rounding has kept a tighter march from doing better."""
        is_stalled = course.local_error > 0.7 * before.local_error
        is_tiny = course.local_error < NEAR_ROUNDING * course.norm
        return bool((is_stalled & is_tiny)[(self.solutions[-1].error / course.scale).argmax()])

    def _checked(self, course: Course, before: Course) -> Course:
        """Return the finer course with its estimated error, and correct the coarser one's too."""
        distance = np.nan_to_num(course.distance(before), nan=math.inf)
        (earlier, _), (last, _) = self._spent[-2:]
        coarse = max(float((before.local_error / course.scale).max()), UNSEEN * earlier)
        fine = max(float((course.local_error / course.scale).max()), UNSEEN * last)
        # If both errors have the same shape, the distance is only their difference (Richardson).
        share = SAFETY * fine / (coarse - fine) if coarse > fine else MOST_SHARE
        self._likely = float(
            (np.maximum(course.error, distance * min(share, MOST_SHARE)) / course.scale).max()
        )
        # The error of a few neurons varies more by chance.
        least_share = (
            self._margins.least_share if course.size < MANY_NEURONS else COSTLY.least_share
        )
        error = np.maximum(course.error, distance * min(max(share, least_share), MOST_SHARE))
        # Two courses that have nothing in common say nothing of how much better the finer one is.
        error = np.where(distance > UNRELATED * course.scale, np.maximum(error, distance), error)
        self.solutions[-1] = before.with_error(np.maximum(before.error, distance + error))
        return course.with_error(error)

    def _tighten(self, centred: float) -> None:
        """Start the march that should meet the tolerance, or the tightest that the work that is
        left allows.
        """
        (earlier, before), (last, work) = self._spent[-2:]
        most = MOST_TIGHTENING
        factor = centred / (AIM * self.aim)
        if not self._evolution.space:
            most = most**2
        elif self._evolution.order > 1:
            # What adds up in a wave is its phase, whose error is the square of a step's.
            factor = math.sqrt(factor)
        wanted = last / min(max(factor, LEAST_TIGHTENING), most)
        # By which the work grows.
        power = min(max(math.log(work / before) / math.log(earlier / last), 0.2), 1.0)
        affordable = last * (1.3 * work / max(self._work_left, 1.0)) ** (1 / power)
        if affordable > last / 1.5:
            self.stop = Stop.WORK_LIMIT
        else:
            self._start(max(wanted, affordable))
