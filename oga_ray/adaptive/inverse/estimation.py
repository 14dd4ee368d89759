"""The scheme for a problem with observations: fit, leave out stray readings, and check the error
bars.
"""

import math
from dataclasses import replace

import numpy as np

from oga_ray.adaptive.inverse.attempts import SUCCESS, Attempts
from oga_ray.adaptive.inverse.trials import Trial
from oga_ray.adaptive.scheme import Scheme
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.statistics.error_bars import half_widths
from oga_ray.adaptive.statistics.inference import NORMAL_QUANTILE, Inference
from oga_ray.adaptive.statistics.misfits import outliers
from oga_ray.adaptive.statistics.profile import Profile
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop

# The most fits that begin again without outliers. A large outlier can hide a smaller one.
MOST_REFITS = 3


class InverseScheme(Scheme):
    """Finds the best fit by `Attempts`, anew whenever it shows outliers.

    A `Profile` then checks it.
    """

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        super().__init__(problem, tolerance, most, seed)
        observations = problem.observations
        assert observations is not None
        self._attempts = Attempts(problem, tolerance, most, seed, observations)
        self._refits = 0
        self._profile: Profile | None = None
        self._trial: Trial | None = None
        self._assessed: Solution | None = None  # The best fit, with its error bars.

    @property
    def best(self) -> Solution:
        return self._attempts.best if self._assessed is None else self._assessed

    def step(self) -> None:
        if self._profile is None:
            self._fit()
        else:
            self._check(self._profile)

    def go_on_to(self, aim: float) -> None:
        super().go_on_to(aim)
        inference = self.best.inference
        assert inference is not None
        self._attempts = Attempts(self.problem, aim, self.most, self.seed, inference.observations)
        self._profile = None
        self._assessed = None

    def _fit(self) -> None:
        """Do a step of the attempts. When they end, leave out the outliers, or go on to the error
        bars.
        """
        attempts = self._attempts
        known = len(attempts.solutions)
        attempts.step()
        self.solutions += attempts.solutions[known:]
        if not attempts.stop:
            return
        inference = attempts.best.inference
        if inference is None:
            self.stop = attempts.stop
        elif (
            attempts.stop in SUCCESS
            and self._refits < MOST_REFITS
            and len(strays := self._strays(inference))
        ):
            self._refits += 1
            kept = inference.observations.without(strays)
            self._attempts = Attempts(self.problem, self.aim, self.most, self.seed, kept)
        else:
            equation = self.problem.require_equation()
            widths = half_widths(inference)
            self._assess(np.array([widths, widths]))
            # With a smoothed unknown, the misfit alone is not what the fit has made least.
            if attempts.stop in SUCCESS and inference.is_noisy and not equation.unsettled:
                self._profile = Profile(equation.parameters, inference, widths)
            if self._profile is None or self._profile.is_done:
                self._finish()

    def _strays(self, inference: Inference) -> np.ndarray:
        """Return the outliers whose misfit is above the tolerance.

        A smaller misfit may be the solver's own, as in a thin layer.
        """
        rows = outliers(inference)
        scales = inference.gains[rows] @ self._attempts.best.scale
        return rows[np.abs(inference.misfit[rows]) > self.tolerance * scales]

    def _check(self, profile: Profile) -> None:
        """Do a stage of the trial that the profile has asked for."""
        trial = self._trial = self._trial or self._attempts.trial(profile.values)
        trial.step()
        if not trial.is_done:
            return
        self._trial = None
        if trial.found:
            profile.take(*trial.found)
        else:
            profile.give_up()
        if profile.is_done:
            self._assess(profile.reach)
            self._finish()

    def _assess(self, reach: np.ndarray) -> None:
        """Give the best fit these intervals.

        What the noise leaves uncertain of the solution grows as they have.
        """
        solution = self._attempts.best
        inference = solution.inference
        assert inference is not None
        linearised = NORMAL_QUANTILE * inference.noise_errors
        factors = np.where(
            np.isfinite(reach + linearised) & (linearised > 0), reach / linearised, 1.0
        )
        if inference.is_noisy:
            solution = solution.with_error(solution.error * factors.max(initial=1.0))
        self._assessed = solution.with_inference(replace(inference, reach=reach))

    def _finish(self) -> None:
        self.solutions.append(self.best)
        self.stop = self._attempts.stop
        if self.stop == Stop.TOLERANCE and self.tolerance < self.best.centred < math.inf:
            self.stop = Stop.NOISE_LEVEL
