"""Unknown parameters of a transient by the Gauss-Newton method: each step is a march that carries
sensitivities.
"""

from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive.inverse.trials import MarchTrial, Trial, at_observations
from oga_ray.adaptive.scheme import MOST_WORK, NEAR_ROUNDING, Scheme
from oga_ray.adaptive.statistics import regression
from oga_ray.adaptive.statistics.inference import Inference, covariance_root
from oga_ray.adaptive.statistics.noise import noise_of
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.march import March
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.observations import Observations
from oga_ray.ridges.greedy.update import Stop

LOCAL_SHARE = 0.2  # The tolerance of a march's steps, over the error that it is to have.
# The error of a march, over its own estimate. No second march with the same values checks that.
OWN_SAFETY = 3.0
COARSEST = 0.01  # The tolerance of the first marches.
TIGHTENING = 300  # The largest factor by which the tolerance falls from one march to the next.
AHEAD = 0.01  # The tolerance of a march, over the change in u that the step before it has made.
LINEARISATION = 0.05  # The share of that change, by which the sensitivities are taken to be off.
ALIGNED = 0.5  # The share of the solver's error that is taken to look like a change in a parameter.
TRIAL_WORK = 10  # A trial is given up when its march takes so many times the work of the whole fit.
MOST_MARCHES = 40  # The most marches of one fit.
MOST_HALVINGS = 4  # How often a step of the parameters is halved before the fit is given up.


class Shooting(Scheme):
    """Finds the parameters by marches.

    Each solution is a march, corrected to first order by its step.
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
        self._evolution = Evolution(problem)
        self._observations = observations
        self._parameters = problem.require_equation().parameters
        # The best values so far, and their misfit.
        self._accepted: tuple[np.ndarray, np.ndarray] | None = None
        self._halvings = 0
        self._work = 0.0
        self.march = self._march_at(values, COARSEST, None)

    def _march_at(self, values: np.ndarray, tolerance: float, before: March | None) -> March:
        """Begin a march at these values, with the first neurons of the one `before`."""
        expected = self.latest.scale if self.solutions and self.latest.centred < 1 else None
        basis = before.stretches[0].basis if before and before.stretches else None
        return March(
            self._evolution,
            LOCAL_SHARE * tolerance,
            expected,
            self.most,
            self.random,
            basis,
            values,
        )

    def trial(self, values: np.ndarray) -> Trial:
        """Begin a march at these values that is as accurate as the last one."""
        march = self._march_at(values, self.march.tolerance / LOCAL_SHARE, self.march)
        return MarchTrial(march, self._observations, TRIAL_WORK * self._work)

    def step(self, device: torch.device) -> None:
        march = self.march
        march.step(device)
        if march.is_complete and isinstance(course := march.course, Course):
            self._work += march.work
            self._complete(march, course)
        elif march.is_over:
            self._halve(march)
        elif self._work + march.work > MOST_WORK:
            self.stop = Stop.WORK_LIMIT

    def _halve(self, march: March) -> None:
        """Go half as far from the best values."""
        self._halvings += 1
        if self._accepted is None or self._halvings > MOST_HALVINGS:
            self.stop = Stop.NOT_CONVERGED
        else:
            halfway = (self._accepted[0] + march.parameters) / 2
            self.march = self._march_at(halfway, march.tolerance / LOCAL_SHARE, march)

    def _complete(self, march: March, course: Course) -> None:
        """Take a Gauss-Newton step from a complete march, unless that fits worse than the best one
        so far.
        """
        observations = self._observations
        values = march.parameters
        error = OWN_SAFETY * course.error
        misfit, slopes = at_observations(course, observations)
        freedom = len(observations) - len(values)

        def noise(misfit: np.ndarray) -> np.ndarray:
            return noise_of(observations, misfit, freedom, course.scale, 0.1 * error)

        sigma = noise(misfit if self._accepted is None else self._accepted[1])
        slack = 3 * np.linalg.norm(error[observations.unknown] / sigma)
        if (
            self._accepted
            and np.linalg.norm(misfit / sigma) > np.linalg.norm(self._accepted[1] / sigma) + slack
        ):
            return self._halve(march)
        self._accepted = values, misfit
        self._halvings = 0

        step = 0 * values
        for _ in range(2):  # The weights of the unknowns follow their noise.
            sigma = noise(misfit + slopes @ step)
            step = regression.gauss_newton_step(
                self._parameters, values, slopes / sigma[:, None], misfit / sigma
            )[0]
        misfit = misfit + slopes @ step
        values = regression.clipped(self._parameters, values + step)
        sigma = noise(misfit)
        sizes = regression.sizes_of(self._parameters, values)
        root, is_sound, indistinct = covariance_root(slopes / sigma[:, None], sizes)
        change, *spreads = course.norms_of_changes(np.c_[step, root[:, is_sound]])
        uncertainty = np.hypot.reduce([0 * change, *spreads])
        of_march = (
            ALIGNED
            * np.linalg.norm(root, axis=1)
            * np.linalg.norm(error[observations.unknown] / sigma)
        )
        plain = Inference(
            observations=observations,
            slopes=slopes,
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
            solver_errors=of_march,
        )
        inference = replace(
            plain,
            solver_error=np.hypot(error, LINEARISATION * change),
            solver_errors=np.hypot(of_march, LINEARISATION * step),
        )
        corrected = course.moved(step).with_error(np.hypot(inference.solver_error, uncertainty))
        self.solutions.append(corrected.with_inference(inference))
        return self._go_on(march, inference, plain, float((change / self.latest.scale).max()))

    def _go_on(self, march: March, inference: Inference, plain: Inference, change: float) -> None:
        """Stop, or begin the next march with the tolerance that it needs.

        `plain` has the errors of the march alone, and `change` is the relative change in u.
        """
        last = march.tolerance / LOCAL_SHARE
        scale = self.latest.scale
        if inference.shortfall(self.tolerance, scale) <= 1 and change < 3 * COARSEST:
            if self.latest.centred <= self.tolerance:
                self.stop = Stop.TOLERANCE
            else:
                self.stop = Stop.NOISE_LEVEL
        elif march.is_capped:
            self.stop = Stop.NEURONS
        elif last < NEAR_ROUNDING or len(self.solutions) >= MOST_MARCHES:
            self.stop = Stop.PRECISION_LIMIT if last < NEAR_ROUNDING else Stop.NOT_CONVERGED
        else:
            shortfall = plain.shortfall(self.tolerance, scale)
            needed = last * min(1.0, 0.5 / shortfall)
            if shortfall > 1:
                # A march that was far better than its tolerance would be the same with a tighter
                # one.
                needed *= min(1.0, 2 * march.course.centred / march.tolerance)
            wanted = min(last, max(AHEAD * change, last / TIGHTENING))
            self.march = self._march_at(
                inference.values, needed if wanted < 5 * needed else wanted, march
            )
