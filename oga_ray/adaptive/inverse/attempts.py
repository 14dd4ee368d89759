"""The best fit to observations: one attempt, and another from a different side if that does not fit."""

import copy
import math
from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive.inverse.shooting import Shooting
from oga_ray.adaptive.inverse.trials import Trial, WindowTrial
from oga_ray.adaptive.inverse.weighting import MATCHED, MATCHING, SHOOTING, WITH_FIELDS, Inversion
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.statistics.misfits import lack_of_fit, outliers
from oga_ray.adaptive.steady.growth import Growth
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.steady.stages import Scheme, Stages
from oga_ray.adaptive.transient.space.evolution import can_be_marched
from oga_ray.adaptive.view import Window
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.observations import Observations
from oga_ray.ridges.greedy.update import Stop

POOR = 0.3  # A misfit over the deviation of the observations, which may be that of a local minimum.
SAME = 0.01  # Of a parameter: a second attempt that comes so near to the first will end where that did.
SUCCESS = Stop.TOLERANCE, Stop.NOISE_LEVEL


class OneWindow(Stages):
    """Stages in which the observations are rows, at first with this `weight`."""

    def __init__(
        self, problem: Inspected, tolerance: float, most: int, seed: int, observations: Observations, weight: float
    ) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._inversion = Inversion(Window(problem), observations, weight)
        self._growth = self._new_growth(self._inversion)

    def trial(self, values: np.ndarray) -> Trial:
        """Stages from the latest network on, with the parameters held at these values."""
        stage = self._growth.stages[-1]
        start = replace(stage.network, parameters=values)
        held = self._inversion.held()
        growth = Growth(self._growth.window, copy.copy(stage.cells), start, stage.sizes, self.random, held)
        return WindowTrial(growth, self.most, self._inversion.sigma)

    def _is_accurate(self, stage: Stage) -> bool:
        assert stage.inference is not None
        return stage.is_settled and stage.inference.shortfall(self.tolerance, stage.scale) <= 1

    def _reason(self, stage: Stage, is_zero: bool) -> Stop | None:
        if self._is_accurate(stage) and self.latest.centred <= self.tolerance:
            return Stop.TOLERANCE
        is_noisy = stage.inference and stage.inference.is_noisy
        return Stop.NOISE_LEVEL if is_noisy and self._is_accurate(stage) else self._failure(stage)


Attempt = OneWindow | Shooting


class Attempts(Scheme):
    """Shoots from the guesses, or matches the observations first: `inversion` explains both. The smaller misfit counts.

    A transient with all its conditions is shot by marches. Anything else has one window.
    """

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int, observations: Observations) -> None:
        super().__init__(problem, tolerance, most, seed)
        equation = problem.require_equation()
        self._observations = observations
        self._arguments = problem, tolerance, most, seed, observations
        # Conditions of the first order are not counted, but with none at all an inflow is missing.
        has_inflow = not equation.order or any(own for part, own in equation.operators.items() if not part.is_initial)
        self._marches = bool(can_be_marched(problem) and equation.parameters and has_inflow and not equation.unsettled)
        # Between the sensors on a domain, a network that matches them can bend at little cost. In time alone it cannot.
        self._weights = [SHOOTING, MATCHING] if problem.domain.space else [MATCHING, SHOOTING]
        if equation.orders.fields or (problem.traits.linear and not equation.parameters):
            self._weights = [WITH_FIELDS if equation.orders.fields else SHOOTING]
        self._first: Attempt | None = None  # An attempt that has ended, and did not fit.
        self._has_repeated = False
        self._attempt = self._next_attempt()

    def _next_attempt(self) -> Attempt:
        weight = self._weights.pop(0)
        guesses = [each.guess for each in self.problem.require_equation().parameters]
        if self._marches and weight == SHOOTING:
            return Shooting(*self._arguments, np.array(guesses))
        return OneWindow(*self._arguments, weight)

    @property
    def _better(self) -> Attempt:
        """The attempt that fits better. The first one, if the second has only repeated it."""
        first = self._first
        if first and (self._has_repeated or self._misfit(first.latest) < self._misfit(self._attempt.latest)):
            return first
        return self._attempt

    @property
    def best(self) -> Solution:
        """An attempt's last one. An earlier one with a smaller estimate may have other parameters."""
        return self._better.latest if self._better.solutions else self.latest

    def trial(self, values: np.ndarray) -> Trial:
        """A solve like that of the best fit, with the parameters held at these values."""
        return self._better.trial(values)

    def step(self, device: torch.device) -> None:
        attempt = self._attempt
        known = len(self._attempt.solutions)
        attempt.step(device)
        self.solutions += attempt.solutions[known:]
        inference = attempt.latest.inference
        if self._marches and isinstance(attempt, OneWindow) and inference and (attempt.stop or known + 1 >= MATCHED):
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
        ours = self._attempt.latest.inference
        theirs = first.inference
        return bool(
            ours and theirs and len(ours.values) and (np.abs(ours.values - theirs.values) < SAME * theirs.sizes).all()
        )

    def _misfit(self, solution: Solution) -> float:
        """The worst unknown's, with the solver's error, over the deviation of its observations."""
        if (inference := solution.inference) is None:
            return math.inf
        own = self._observations
        found = []
        for unknown, values in own.by_unknown.items():
            misfit = np.hypot(
                np.sqrt(np.mean(inference.misfit[own.unknown == unknown] ** 2)), inference.solver_error[unknown]
            )
            found.append(misfit / (values.std() or abs(values[0]) or 1.0))
        return float(max(found))

    def _has_failed(self, attempt: Scheme) -> bool:
        if attempt.stop not in SUCCESS or (inference := attempt.latest.inference) is None:
            return attempt.stop == Stop.NOT_CONVERGED
        if len(outliers(inference)):
            return False  # They explain the misfit, and the fit begins again without them.
        unfit = (lack_of_fit(inference, unknown) for unknown in self._observations.by_unknown)
        return self._misfit(attempt.latest) > POOR or any(unfit)
