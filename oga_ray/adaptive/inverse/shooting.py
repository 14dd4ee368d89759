"""Unknown parameters by the Gauss-Newton method, of which each step solves every experiment."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oga_ray.adaptive.inverse.shots import Sensitive, Volley
from oga_ray.adaptive.inverse.trials import Trial, VolleyTrial
from oga_ray.adaptive.scheme import NEAR_ROUNDING, Scheme, most_work
from oga_ray.adaptive.statistics import regression
from oga_ray.adaptive.statistics.inference import Inference, covariance_root, reading_errors
from oga_ray.adaptive.statistics.noise import noise_of
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.measured.observations import Observations
from oga_ray.ridges.greedy.update import Stop

COARSEST = 0.01  # The tolerance of the first volleys.
TIGHTENING = 300  # The largest factor by which the tolerance falls from one volley to the next.
AHEAD = 0.01  # The tolerance of a volley, over the change in u that the step before it has made.
LINEARISATION = 0.05  # The share of that change, by which the sensitivities are taken to be off.
ALIGNED = 0.5  # The share of the solver's error that is taken to look like a change in a parameter.
TRIAL_WORK = 10  # A trial is given up when it takes so many times the work of the whole fit.
MOST_VOLLEYS = 40  # The most volleys of one fit that lower the misfit.
MOST_HALVINGS = 4  # How often a step of the parameters is halved before the fit is given up.


class _Accepted(NamedTuple):
    """The best values so far, their misfit, and the Gauss-Newton step from them."""

    values: np.ndarray
    misfit: np.ndarray
    step: np.ndarray


class Shooting(Scheme):
    """Finds the parameters by volleys of plain solves.

    Each solution is that of the first experiment, corrected to first order by the next step.
    """

    def __init__(
        self,
        problem: Inspected,
        tolerance: float,
        most: int,
        seed: int,
        observations: Observations,
        values: np.ndarray,
    ) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._observations = observations
        self._parameters = problem.require_equation().parameters
        self._accepted: _Accepted | None = None
        # Whether steps are taken in the parameters' logarithms, which is tried when a plain step
        # fails. A product of parameters, as in Arrhenius's law, bends the way to the best fit.
        self._is_geometric = False
        self._has_been_geometric = False  # Whether the last step that succeeded was.
        self._halvings = 0
        self._work = 0.0
        self._known: list[Sensitive] = []  # The latest solution of each experiment.
        self._volley = Volley.first(self, observations, values, COARSEST)

    def trial(self, values: np.ndarray) -> Trial:
        """Begin a volley at these values that is as accurate as the last one."""
        volley = self._volley.again(values, self._volley.tolerance, self._known)
        return VolleyTrial(volley, TRIAL_WORK * self._work)

    def step(self) -> None:
        volley = self._volley
        volley.step()
        if volley.is_complete:
            self._work += volley.work
            self._complete(volley)
        elif volley.has_failed:
            self._retry(volley)
        elif self._work + volley.work > most_work():
            self.stop = Stop.WORK_LIMIT

    def _retry(self, volley: Volley) -> None:
        """Take the step from the best values again: once in the logarithms, and else shorter."""
        accepted = self._accepted
        if accepted is None or self._halvings == MOST_HALVINGS:
            self.stop = Stop.NOT_CONVERGED
            return
        if self._is_geometric or self._halvings:
            self._is_geometric = self._has_been_geometric
            self._halvings += 1
        else:
            self._is_geometric = True
        values = self._after(accepted.values, accepted.step / 2**self._halvings)
        self._volley = volley.again(values, volley.tolerance, self._known)

    def _after(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the values after a step. One that is close to 0 has no logarithm to step in."""
        moved = values + step
        if self._is_geometric:
            own = np.abs(values) >= regression.sizes_of(self._parameters, values)
            moved[own] = values[own] * np.exp(step[own] / values[own])
        return regression.clipped(self._parameters, moved)

    def _complete(self, volley: Volley) -> None:
        """Take a Gauss-Newton step from a complete volley, unless an earlier one fitted better."""
        observations = self._observations
        values = volley.values
        solution, *others = volley.solutions
        error = volley.error
        predicted = volley.predict()
        misfit = predicted.values - observations.values
        slopes = predicted.slopes
        errors = reading_errors(predicted.gains, error)
        freedom = len(observations) - len(values)

        def noise(misfit: np.ndarray) -> np.ndarray:
            return noise_of(observations, misfit, freedom, solution.scale, 0.1 * errors)

        best = self._accepted.misfit if self._accepted else misfit
        sigma = noise(best)
        slack = 3 * np.linalg.norm(errors / sigma)
        if np.linalg.norm(misfit / sigma) > np.linalg.norm(best / sigma) + slack:
            return self._retry(volley)

        step = 0 * values
        for _ in range(2):  # The weights of the channels follow their noise.
            sigma = noise(misfit + slopes @ step)
            step = regression.gauss_newton_step(
                self._parameters, values, slopes / sigma[:, None], misfit / sigma
            )[0]
        self._accepted = _Accepted(values, misfit, step)
        self._has_been_geometric = self._is_geometric
        self._halvings = 0
        misfit = misfit + slopes @ step
        values = regression.clipped(self._parameters, values + step)
        sigma = noise(misfit)
        sizes = regression.sizes_of(self._parameters, values)
        root, is_sound, indistinct = covariance_root(slopes / sigma[:, None], sizes)
        change, *spreads = solution.norms_of_changes(np.c_[step, root[:, is_sound]])
        uncertainty = np.hypot.reduce([0 * change, *spreads])
        of_solver = ALIGNED * np.linalg.norm(root, axis=1) * np.linalg.norm(errors / sigma)
        plain = Inference(
            observations=observations,
            slopes=slopes,
            gains=predicted.gains,
            values=values,
            sizes=sizes,
            covariance=root @ root.T,
            indistinct=indistinct,
            misfit=misfit,
            sigma=sigma,
            freedom=freedom,
            uncertainty=uncertainty,
            is_noisy=bool(observations.sigma is not None or np.linalg.norm(misfit / sigma) > slack),
            solver_error=error,
            solver_errors=of_solver,
        )
        # A long step is far from linear, even along a valley in which it changes u little.
        bent = max(LINEARISATION, 2 * float(np.abs(step / sizes).max()))
        inference = replace(
            plain,
            solver_error=np.hypot(error, LINEARISATION * change),
            solver_errors=np.hypot(of_solver, bent * step),
        )
        corrected = solution.moved(step).with_error(np.hypot(inference.solver_error, uncertainty))
        self.solutions.append(corrected.with_inference(inference))
        self._known = [corrected, *others]
        return self._go_on(volley, inference, plain, float((change / corrected.scale).max()))

    def _go_on(self, volley: Volley, inference: Inference, plain: Inference, change: float) -> None:
        """Stop, or begin the next volley with the tolerance that it needs.

        `plain` has the errors of the volley alone, and `change` is the relative change in u.
        """
        last = volley.tolerance
        scale = self.latest.scale
        if inference.shortfall(self.tolerance, scale) <= 1 and change < 3 * COARSEST:
            if self.latest.centred <= self.tolerance:
                self.stop = Stop.TOLERANCE
            else:
                self.stop = Stop.NOISE_LEVEL
        elif any(shot.is_capped for shot in volley.shots):
            self.stop = Stop.NEURONS
        elif last < NEAR_ROUNDING or len(self.solutions) >= MOST_VOLLEYS:
            self.stop = Stop.PRECISION_LIMIT if last < NEAR_ROUNDING else Stop.NOT_CONVERGED
        else:
            shortfall = plain.shortfall(self.tolerance, scale)
            needed = last * 0.5 / max(shortfall, 0.5)
            if shortfall > 1:
                # A tolerance that a solve has already met would only repeat that solve.
                needed *= min(1.0, 2 * max(shot.reached for shot in volley.shots) / last)
            wanted = min(last, max(AHEAD * change, last / TIGHTENING))
            tolerance = needed if wanted < 5 * needed else wanted
            assert self._accepted is not None
            values = self._after(volley.values, self._accepted.step)
            self._volley = volley.again(values, tolerance, self._known)
