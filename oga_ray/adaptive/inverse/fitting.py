"""One stage of an inverse problem: least squares with rows for the data, and columns for the
parameters.
"""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.inverse.weighting import Inversion
from oga_ray.adaptive.rows.assembly import CellRows, State, Tangent
from oga_ray.adaptive.rows.sample import Sample
from oga_ray.adaptive.rows.sizes import DRIFT
from oga_ray.adaptive.statistics import regression
from oga_ray.adaptive.statistics.inference import Inference, covariance_root
from oga_ray.adaptive.steady.projection import AS_PREDICTED, Fit, StageProjection
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import to_host
from oga_ray.numerics.least_squares.factor import Factor

# The draws of noise from which the uncertainty and the effective number of parameters follow.
PROBES = 12


class Fitting(StageProjection):
    """A projection whose first columns are the steps of the parameters, and whose rows include the
    data's.
    """

    def __init__(
        self,
        inversion: Inversion,
        rows: CellRows,
        state: State,
        neurons: Neurons,
        penalties: np.ndarray,
    ) -> None:
        self.inversion = inversion
        self._is_cut_short = False
        super().__init__(rows, state, neurons, penalties)

    def _damping(self, norms: np.ndarray) -> np.ndarray:
        inversion = self.inversion
        sizes = regression.sizes_of(self.inversion.parameters, self._origin)
        # The latter holds them.
        return np.minimum(0.1 * inversion.damping / sizes, 1e6 * norms + 1 / sizes)

    def _keep(self, matrix: Tensor) -> None:
        self._data = to_host(matrix[:, self.rows.data]).copy()

    def _keep_columns(self, kept: np.ndarray) -> None:
        self._data = self._data[np.append(kept, -1)]

    def _misfit(self, tangent: Tangent) -> float:
        rows = self.rows.weighted(self._weights, tangent.residuals)
        rows[self.rows.data] = 0
        square = np.square(rows).sum()
        return math.sqrt(square) if square >= 0 else math.inf

    def _fit(self, factor: Factor, kept: np.ndarray) -> Fit:
        """Solve with the best step of the parameters within their bounds.

        The residual is the equation's.
        """
        vector = factor.solution()
        excess = 0.0
        if count := len(self._origin):
            directions, information = factor.conditional(count)
            change = self._step(vector, directions, information, kept) - vector[:count]
            vector = vector + directions @ change
            excess = float(np.square(information @ change).sum())
        of_data = float(np.square(vector @ self._data[kept] - self._data[-1]).sum())
        network = self._expansion(vector, kept, self._origin)
        network = replace(
            network, parameters=regression.clipped(self.inversion.parameters, network.parameters)
        )
        return Fit(network, math.sqrt(max(factor.misfit**2 + excess - of_data, 1e-12 * of_data)))

    def _step(
        self, vector: np.ndarray, directions: np.ndarray, information: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """Return the step of the parameters, within their bounds and their trust region."""
        inversion = self.inversion
        joint = vector[: len(self._origin)]
        if inversion.damping == math.inf:
            return 0 * joint
        if inversion.is_light and not inversion.view.problem.require_equation().orders.fields:
            here = self._expansion(vector - directions @ joint, kept)
            changes = [self._expansion(each, kept) for each in directions.T]
            predicted = inversion.predict(here, changes, self._origin)
            sigma = inversion.sigma
            misfit = predicted.values / sigma - inversion.observations.values / sigma
            found = regression.gauss_newton_step(
                inversion.parameters, self._origin, predicted.slopes / sigma[:, None], misfit
            )
        else:
            found = regression.bounded_step(
                inversion.parameters, self._origin, information, information @ joint
            )
        step, self._is_cut_short = found
        return step

    def _is_acceptable(self, tangent: Tangent, predicted: float) -> bool:
        """Judge a step by a sum of squares in which light observations have their full weight."""

        def merit(tangent: Tangent) -> float:
            rows = self.rows.weighted(self._weights, tangent.residuals)
            rows[self.rows.data] /= self.inversion.weight
            return float(np.square(rows).sum())

        is_as_predicted = self._misfit(tangent) <= AS_PREDICTED * predicted
        return self.inversion.is_light and (is_as_predicted or merit(tangent) < merit(self.tangent))

    def _has_converged(self, residual: float, predicted: float) -> bool:
        return not self._is_cut_short and super()._has_converged(residual, predicted)

    def _directions(self) -> list[Expansion]:
        """Return the derivative of the network by each parameter."""
        count = len(self._origin)
        return [
            self._expansion(each, self._all)
            for each in (self._factor.conditional(count)[0].T if count else ())
        ]

    def _draws(self, observed: int, random: np.random.Generator) -> tuple[list[Expansion], float]:
        """Return what draws of noise in the data's rows do to the network while the parameters are
        held.

        Also return the trace of the hat matrix of the first rows, which are `observed`.
        """
        count = len(self._origin)
        level = self.inversion.noise_level(self.rows.sizes)
        data = self._data[:-1]
        noise = random.choice([-1.0, 1.0], (data.shape[1], PROBES))
        parts = self._factor.normal_solution(
            np.hstack([data[:, :observed] @ noise[:observed], data @ noise])
        )
        if count:
            parts -= self._factor.conditional(count)[0] @ parts[:count]
        trace = (
            float((noise[:observed] * (data[:, :observed].T @ parts[:, :PROBES])).sum()) / PROBES
        )
        return [self._expansion(level * each, self._all) for each in parts.T[PROBES:]], trace

    def _roughness(self, network: Expansion, observed: int) -> float:
        """Return the norm of the penalty's rows, over the noise of an observation's row."""
        rows = self.rows.weighted(
            self._weights, self.rows.tangent(self.rows.jets(network), network.parameters).residuals
        )
        return float(np.linalg.norm(rows[self.rows.data][observed:])) / self.inversion.noise_level(
            self.rows.sizes
        )

    def review(self, stage: Stage, fit: Fit, sample: Sample, random: np.random.Generator) -> Stage:
        """Return the stage with what the observations say of its network.

        The inversion also estimates the noise and the smoothing anew.
        """
        inversion = self.inversion
        values = fit.network.parameters
        sizes = self.rows.sizes
        own = inversion.observations
        magnitudes = regression.sizes_of(inversion.parameters, values)
        directions = self._directions()
        predicted = inversion.predict(fit.network, directions, values)
        misfit = predicted.values - own.values
        before = inversion.sigma
        responses, effective = self._draws(inversion.observed_rows, random)
        inversion.smooth(self._roughness(fit.network, inversion.observed_rows), effective)
        freedom = len(own) - len(values) - effective
        solution = sample(fit.network)
        variations = np.maximum(
            sample.norm(solution - sample.mean(solution)[:, None]), sizes / DRIFT
        )
        least = predicted.gains @ (0.1 * fit.residual * sizes)
        sigma = inversion.estimate_noise(misfit, freedom, variations, least)
        variance = np.mean([np.square(sample.norm(sample(each))) for each in responses], axis=0)
        rise = np.mean(np.square(sigma / before))
        variance *= rise
        covariance = np.zeros((0, 0))
        indistinct = np.zeros(0, bool)
        slopes = predicted.slopes
        if directions:
            root, is_sound, indistinct = covariance_root(slopes / sigma[:, None], magnitudes)
            changes = np.einsum(
                "pum,pq->qum", [sample(each) for each in directions], root[:, is_sound]
            )
            covariance = root @ root.T
            variance = variance + sum(np.square(sample.norm(each)) for each in changes)
        inference = Inference(
            observations=own,
            slopes=slopes,
            gains=predicted.gains,
            values=values,
            sizes=magnitudes,
            covariance=covariance,
            indistinct=indistinct,
            misfit=misfit,
            sigma=sigma,
            freedom=freedom,
            uncertainty=np.sqrt(variance),
            is_noisy=inversion.is_noisy(fit, misfit, sizes),
            solver_error=stage.error.inside,
            solver_errors=stage.error.parameters,
        )
        noise = tuple(each * math.sqrt(rise / PROBES) for each in responses)
        return replace(stage, inference=inference, sensitivities=tuple(directions), noise=noise)
