"""Unknown parameters of a transient by the Gauss-Newton method: each step is a march that carries sensitivities."""

import math
from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive.march import LOCAL_SHARE, March
from oga_ray.adaptive.schemes import MOST_WORK, NEAR_ROUNDING, Scheme, has_blown_up
from oga_ray.adaptive.solution import Piece, Solution
from oga_ray.adaptive.statistics import regression
from oga_ray.adaptive.statistics.inference import Inference, covariance_root
from oga_ray.adaptive.statistics.noise import noise_of
from oga_ray.adaptive.trials import MarchTrial, Trial, at_observations
from oga_ray.formulas.fitted import on_trial
from oga_ray.greedy.update import Stop
from oga_ray.inspection.problem import Inspected
from oga_ray.problems.observations import Observations

COARSEST = 0.01  # The tolerance of the first marches.
TIGHTENING = 300  # Of the tolerance from one march to the next, at most.
AHEAD = 0.01  # The tolerance of a march, over the change in u that the step before it has made.
LINEARISATION = 0.05  # The share of that change, by which the sensitivities are taken to be off.
ALIGNED = 0.5  # The share of the solver's error that is taken to look like a change in a parameter.
TRIAL_WORK = 10  # Times the work of the fit. Values at which a march takes more are given up.
MOST_MARCHES, MOST_HALVINGS = 40, 4


class Shooting(Scheme):
    """Each of its solutions is a march, corrected to first order by the step that its misfit asks for."""

    def __init__(
        self, problem: Inspected, tolerance: float, most: int, seed: int, observations: Observations, values: np.ndarray
    ) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._observations = observations
        self._parameters = problem.require_equation().parameters
        self._accepted: tuple[np.ndarray, np.ndarray] | None = None  # The best values so far, and their misfit.
        self._halvings, self._work = 0, 0.0
        self.march = self._march_at(values, COARSEST, None)

    def _march_at(self, values: np.ndarray, tolerance: float, before: March | None) -> March:
        expected = self.latest.variation if self.solutions and self.latest.centred < 1 else 0.0
        donor = before.first if before else None
        with on_trial(values):
            return March(self.problem, LOCAL_SHARE * tolerance, expected, self.most, self.random, None, donor, values)

    def trial(self, values: np.ndarray) -> Trial:
        """A march with these values, as accurate as the last one."""
        march = self._march_at(values, self.march.tolerance / LOCAL_SHARE, self.march)
        return MarchTrial(march, self._observations, TRIAL_WORK * self._work)

    def step(self, device: torch.device) -> None:
        march = self.march
        with on_trial(march.parameters):
            march.step(device)
        if march.solution.end == 1:
            self._work += march.work
            self._complete(march)
        elif march.is_stuck or has_blown_up(march):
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

    def _complete(self, march: March) -> None:
        """Take a Gauss-Newton step from a complete march, unless that fits worse than the best one so far."""
        observations = self._observations
        values = march.parameters
        error = march.solution.error
        misfit, slopes = at_observations(march, observations)
        freedom = len(observations) - len(values)

        def noise(misfit: np.ndarray) -> np.ndarray:
            return noise_of(observations, misfit, freedom, march.solution.scale, 0.1 * error)

        sigma = noise(misfit if self._accepted is None else self._accepted[1])
        slack = 3 * np.linalg.norm(error[observations.unknown] / sigma)
        if self._accepted and np.linalg.norm(misfit / sigma) > np.linalg.norm(self._accepted[1] / sigma) + slack:
            return self._halve(march)
        self._accepted = values, misfit
        self._halvings = 0

        step = 0 * values
        for _ in range(2):  # The weights of the unknowns follow their noise.
            sigma = noise(misfit + slopes @ step)
            step = regression.gauss_newton_step(self._parameters, values, slopes / sigma[:, None], misfit / sigma)[0]
        misfit = misfit + slopes @ step
        values = regression.clipped(self._parameters, values + step)
        sigma = noise(misfit)
        sizes = regression.sizes_of(self._parameters, values)
        root, is_sound, indistinct = covariance_root(slopes / sigma[:, None], sizes)
        pieces, changes, spreads = self._corrected(march, step, root[:, is_sound])
        of_march = ALIGNED * np.linalg.norm(root, axis=1) * np.linalg.norm(error[observations.unknown] / sigma)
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
            uncertainty=march.solution.overall(spreads),
            is_noisy=bool(observations.sigma is not None or np.linalg.norm(misfit / sigma) > slack),
            solver_error=error,
            solver_errors=of_march,
        )
        change = march.solution.overall(changes)
        inference = replace(
            plain,
            solver_error=np.hypot(error, LINEARISATION * change),
            solver_errors=np.hypot(of_march, LINEARISATION * step),
        )
        self.solutions.append(Solution(tuple(pieces)).with_inference(inference))
        return self._go_on(march, inference, plain, float((change / self.latest.scale).max()))

    def _corrected(
        self, march: March, step: np.ndarray, root: np.ndarray
    ) -> tuple[list[Piece], list[np.ndarray], list[np.ndarray]]:
        """The pieces after a step; and for each the sizes of its change, and of its uncertainty."""
        pieces, changes, spreads = [], [], []
        for piece, own in zip(march.solution.pieces, march.sensitivities):
            sample, network = piece.sample(0), piece.stage.network
            moved = np.einsum("pum,pq->qum", [sample(each) for each in own], np.c_[step, root])
            change, *parts = map(sample.norm, moved)
            changes.append(change)
            spreads.append(np.hypot.reduce([0 * change, *parts]))
            network = replace(network, coefficients=network.coefficients + step @ [each.coefficients for each in own])
            error = np.hypot.reduce([piece.error, LINEARISATION * change, spreads[-1]])
            pieces.append(Piece(piece.window, replace(piece.stage, network=network), error))
        return pieces, changes, spreads

    def _go_on(self, march: March, inference: Inference, plain: Inference, change: float) -> None:
        """`plain` has the errors of the march alone, and `change` is the relative one in u."""
        last, scale = march.tolerance / LOCAL_SHARE, self.latest.scale
        if inference.shortfall(self.tolerance, scale) <= 1 and change < 3 * COARSEST:
            self.stop = Stop.TOLERANCE if self.latest.centred <= self.tolerance else Stop.NOISE_LEVEL
        elif march.is_capped:
            self.stop = Stop.NEURONS
        elif last < NEAR_ROUNDING or len(self.solutions) >= MOST_MARCHES:
            self.stop = Stop.PRECISION_LIMIT if last < NEAR_ROUNDING else Stop.NOT_CONVERGED
        else:
            shortfall = plain.shortfall(self.tolerance, scale)
            needed = min(last, march.solution.centred if shortfall > 1 else math.inf) * min(1.0, 0.5 / shortfall)
            wanted = min(last, max(AHEAD * change, last / TIGHTENING))
            self.march = self._march_at(inference.values, needed if wanted < 5 * needed else wanted, march)
