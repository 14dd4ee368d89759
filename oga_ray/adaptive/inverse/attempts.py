"""The best fit to observations: one attempt, and another from a different side if that does not
fit.
"""

import math

import numpy as np

from oga_ray.adaptive.inverse.growth import FittedGrowth
from oga_ray.adaptive.inverse.shooting import Shooting
from oga_ray.adaptive.inverse.trials import StagesTrial, Trial
from oga_ray.adaptive.inverse.weighting import MATCHED, MATCHING, SHOOTING, WITH_FIELDS, Inversion
from oga_ray.adaptive.scheme import Scheme
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.statistics.misfits import lack_of_fit, outliers
from oga_ray.adaptive.steady.growth import Start
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.steady.stages import SteadyScheme
from oga_ray.adaptive.transient.space.evolution import can_be_marched
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.measured.observations import Observations
from oga_ray.ridges.greedy.update import Stop

# A misfit above this share of the observations' deviation may be that of a local minimum.
POOR_FIT = 0.3
# A second attempt whose parameters come this near to the first's will end where that did.
SAME_VALUES = 0.01
SUCCESS = Stop.TOLERANCE, Stop.NOISE_LEVEL  # The reasons to stop with which a fit has succeeded.


class JointScheme(SteadyScheme):
    """Grows one network for the equation and the observations, which at first have
    this `weight`.
    """

    growth: FittedGrowth

    def __init__(
        self,
        problem: Inspected,
        tolerance: float,
        most: int,
        seed: int,
        observations: Observations,
        weight: float,
    ) -> None:
        super().__init__(problem, tolerance, most, seed)
        view = ProblemView(problem)
        inversion = Inversion(view, observations, weight)
        self.growth = FittedGrowth(view, Start.of(view), self.random, inversion)

    def trial(self, values: np.ndarray) -> Trial:
        """Begin stages from the latest network on, with the parameters held at these values."""
        return StagesTrial(self.growth.held_at(values), self.most, self.growth.inversion.sigma)

    def _is_accurate(self, stage: Stage) -> bool:
        assert stage.inference is not None
        return stage.is_settled and stage.inference.shortfall(self.tolerance, stage.scale) <= 1

    def _reason(self, stage: Stage, is_zero: bool) -> Stop | None:
        if self._is_accurate(stage):
            if self.latest.centred <= self.tolerance:
                return Stop.TOLERANCE
            if stage.inference and stage.inference.is_noisy:
                return Stop.NOISE_LEVEL
        return self._failure(stage)


Attempt = JointScheme | Shooting


class Attempts(Scheme):
    """Finds the best fit in one or two attempts, of which the one with the smaller misfit counts.

    One attempt shoots from the guesses, and the other first matches the observations: the module
    `weighting` explains both. Several experiments, and a transient with all its conditions, are
    shot by plain solves. Anything else is one network for the equation and the observations.
    """

    def __init__(
        self, problem: Inspected, tolerance: float, most: int, seed: int, observations: Observations
    ) -> None:
        super().__init__(problem, tolerance, most, seed)
        equation = problem.require_equation()
        self._observations = observations
        self._arguments = problem, tolerance, most, seed, observations
        # Conditions of the first order are not counted, but with none at all an inflow is missing.
        has_inflow = not equation.order or any(
            own for part, own in equation.operators.items() if not part.is_initial
        )
        is_complete = bool(equation.parameters and has_inflow and not equation.unsettled)
        self._shoots = bool(problem.other_experiments) or (is_complete and can_be_marched(problem))
        # Between the sensors on a domain, a network that matches them can bend at little cost. In
        # time alone it cannot.
        self._weights = [SHOOTING, MATCHING] if problem.domain.space else [MATCHING, SHOOTING]
        if equation.orders.fields:
            self._weights = [WITH_FIELDS]
        elif problem.other_experiments or (problem.traits.linear and not equation.parameters):
            self._weights = [SHOOTING]
        self._first: Attempt | None = None  # An attempt that has ended, and did not fit.
        self._has_repeated = False
        self._attempt = self._next_attempt()

    def _next_attempt(self) -> Attempt:
        weight = self._weights.pop(0)
        guesses = [each.guess for each in self.problem.require_equation().parameters]
        if self._shoots and weight == SHOOTING:
            return Shooting(*self._arguments, np.array(guesses))
        return JointScheme(*self._arguments, weight)

    @property
    def _better(self) -> Attempt:
        """Return the attempt that fits better, or the first if the second has only repeated it."""
        first = self._first
        if first and (
            self._has_repeated or self._misfit(first.latest) < self._misfit(self._attempt.latest)
        ):
            return first
        return self._attempt

    @property
    def best(self) -> Solution:
        """Return the better attempt's last solution.

        An earlier one with a smaller estimate may have other parameters.
        """
        return self._better.latest if self._better.solutions else self.latest

    def trial(self, values: np.ndarray) -> Trial:
        """Begin a solve like that of the best fit, with the parameters held at these values."""
        return self._better.trial(values)

    def step(self) -> None:
        attempt = self._attempt
        known = len(self._attempt.solutions)
        attempt.step()
        self.solutions += attempt.solutions[known:]
        inference = attempt.latest.inference
        if (
            self._shoots
            and isinstance(attempt, JointScheme)
            and inference
            and (attempt.stop or known + 1 >= MATCHED)
        ):
            self._attempt = Shooting(*self._arguments, inference.values)
        elif attempt.stop and self._weights and self._has_failed(attempt):
            self._first = attempt
            self._attempt = self._next_attempt()
        elif self._first and self._repeats(self._first.latest) and self._first.stop in SUCCESS:
            self._has_repeated = True
            self.stop = self._first.stop
        elif attempt.stop:
            self.stop = self._better.stop

    def _repeats(self, first: Solution) -> bool:
        """Return whether the present attempt has come to the parameters of the `first` solution."""
        ours = self._attempt.latest.inference
        theirs = first.inference
        if ours is None or theirs is None or not len(ours.values):
            return False
        return bool((np.abs(ours.values - theirs.values) < SAME_VALUES * theirs.sizes).all())

    def _misfit(self, solution: Solution) -> float:
        """Return the worst channel's misfit, with the solver's error, over its observations'
        deviation.
        """
        inference = solution.inference
        if inference is None:
            return math.inf
        own = self._observations
        found = []
        for channel, values in own.by_channel.items():
            misfit = np.hypot(
                np.sqrt(np.mean(inference.misfit[own.channel == channel] ** 2)),
                inference.solver_error_in(channel),
            )
            found.append(misfit / (values.std() or abs(values[0]) or 1.0))
        return float(max(found))

    def _has_failed(self, attempt: Scheme) -> bool:
        """Return whether an attempt that has ended fits so poorly that another is
        worth its work.
        """
        if attempt.stop not in SUCCESS or (inference := attempt.latest.inference) is None:
            return attempt.stop == Stop.NOT_CONVERGED
        if len(outliers(inference)):
            return False  # They explain the misfit, and the fit begins again without them.
        unfit = (lack_of_fit(inference, channel) for channel in self._observations.by_channel)
        return self._misfit(attempt.latest) > POOR_FIT or any(unfit)
