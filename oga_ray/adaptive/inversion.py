"""An inverse problem: observations are rows beside the equation's, and unknown parameters columns beside the neurons.

The weight of the observations follows the equation's residual, so that noise cannot bend the equation. While they are
light, the parameters take Gauss-Newton steps on the observations alone, with the sensitivities that the factorisation
gives. That is shooting, which may end in a local minimum. The other way is to begin with heavy observations: the
network then interpolates them, and the parameters are those that leave the least residual.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive import data_rows, regression
from oga_ray.adaptive.blocks import Sampler
from oga_ray.adaptive.cells import Cells
from oga_ray.adaptive.estimate import Error, Sample
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.inference import Inference, covariance_root
from oga_ray.adaptive.projection import AS_PREDICTED, Fit, Projection
from oga_ray.adaptive.rows import Rows, State, Tangent
from oga_ray.adaptive.selection import Factor
from oga_ray.adaptive.window import Window
from oga_ray.kernels.local.neurons import Neurons

# Weights are those of all observations together: the norm of a deviation from them by each unknown's size.
SHOOTING, MATCHING, WITH_FIELDS = 0.01, 30.0, 3.0  # At first.
BALANCE = 0.1  # Later, this times √(residual / misfit). Too much bends the equation, and too little is ignored.
FIELD_BALANCE = 0.5  # A field has many directions that the observations hardly see, and the residual would decide.
FALL = 8.0  # Of the weight or the smoothing in one stage, at most.
LIGHT = 0.06  # A weight at which the observations hardly bend the equation.
MATCHED = 4  # Stages with heavy observations.
MOST_HELD = 4  # Stages, in which the equation is first solved with the guesses.
MOST_ROWS = 4000  # Of observations. All of them count in the steps of the parameters.
FIRST_SMOOTHING, MOST_SMOOTHING = 0.3, 1e4  # One over the roughness that is expected.
PROBES = 12  # Draws of noise, for the uncertainty and the effective number of parameters.


class Inversion:
    """Holds what changes from stage to stage: the weight of the observations, their noise, and the smoothing."""

    def __init__(self, window: Window, weight: float) -> None:
        self.window, equation = window, window.problem.require_equation()
        assert equation.observations is not None
        self.observations, self.parameters = equation.observations, equation.parameters
        own, magnitudes = self.observations, window.problem.magnitudes
        self._expected = magnitudes.expected if magnitudes else np.array([own.values.std() or 1.0])
        self.weight, self._smoothing = weight, FIRST_SMOOTHING
        self.sigma = 0.1 * self._expected[own.unknown] if own.sigma is None else own.sigma
        self.damping = math.inf  # The cost of a step of a parameter by its own size. At first they are held.
        self._balance = FIELD_BALANCE if equation.orders.fields else BALANCE
        self._chosen = np.sort(np.random.default_rng(0).permutation(len(own))[:MOST_ROWS])

    @property
    def is_light(self) -> bool:
        return self.weight < LIGHT

    def noise_level(self, sizes: np.ndarray) -> float:
        """The standard deviation of an observation's weighted row."""
        return self.weight / float(np.linalg.norm((sizes[self.observations.unknown] / self.sigma)[self._chosen]))

    def rows(self, cells: Cells, sizes: np.ndarray) -> list[data_rows.Weighted]:
        """Those of the observations, and then those of the penalty."""
        sampler, level = Sampler(self.window, cells), self.noise_level(sizes)
        penalty = (
            (block, level * self._smoothing * own) for block, own in data_rows.roughness(sampler, self._expected)
        )
        return [*data_rows.observed(sampler, self.observations, self._chosen, level / self.sigma), *penalty]

    def predictions(self, network: Expansion) -> np.ndarray:
        own = self.observations
        return network(self.window.sites(own.unit))[own.unknown, np.arange(len(own))]

    def review(
        self, projection: "Fitting", fit: Fit, error: Error, sample: Sample, random: np.random.Generator
    ) -> Inference:
        """Infer from a stage's network, and estimate the noise and the smoothing anew."""
        own, values, sizes = self.observations, fit.network.parameters, projection.rows.sizes
        magnitudes = regression.sizes_of(self.parameters, values)
        misfit, before = self.predictions(fit.network) - own.values, self.sigma
        responses, effective = projection.draws(len(self._chosen), random)
        freedom = len(own) - len(values) - effective
        self.sigma = regression.noise_of(own, misfit, freedom, 0.1 * fit.residual * sizes)
        factor = float(np.sqrt(np.mean(np.square(self.sigma / before))))
        variance = sum(np.square(sample.norm(sample(each))) for each in responses) * factor**2 / len(responses)
        directions, covariance, indistinct = projection.directions(), np.zeros((0, 0)), np.zeros(0, bool)
        if directions:
            slopes = np.transpose([self.predictions(each) for each in directions]) / self.sigma[:, None]
            root, is_sound, indistinct = covariance_root(slopes, magnitudes)
            changes = np.einsum("pum,pq->qum", [sample(each) for each in directions], root[:, is_sound])
            covariance, variance = root @ root.T, variance + sum(np.square(sample.norm(each)) for each in changes)
        if roughness := projection.roughness(fit.network, len(self._chosen)) / self._smoothing:
            # MacKay's update, towards the smoothing under which the observations are likeliest.
            wanted = math.sqrt(max(effective, 0.5)) / roughness
            self._smoothing = min(max(wanted, self._smoothing / FALL), self._smoothing * FALL, MOST_SMOOTHING)
        is_noisy = (
            self.weight < LIGHT * self._balance / BALANCE and self.misfit_level(misfit, sizes) > 10 * fit.residual
        )
        noise = covariance, indistinct, misfit, self.sigma, freedom, np.sqrt(variance), is_noisy
        return Inference(values, magnitudes, *noise, error.inside, error.parameters)

    def misfit_level(self, misfit: np.ndarray, sizes: np.ndarray) -> float:
        """The misfit or else the given noise, relative to the unknowns' sizes, as the equation's residual is."""
        norm = max(
            float(np.linalg.norm(misfit / self.sigma)), math.sqrt(len(misfit)) * (self.observations.sigma is not None)
        )
        return norm / float(np.linalg.norm(sizes[self.observations.unknown] / self.sigma))

    def go_on_from(self, fit: Fit, inference: Inference, sizes: np.ndarray, is_settled: bool, stages: int) -> None:
        """After so many `stages`, let the parameters move once the equation is solved, and the weight follow."""
        ratio = fit.residual / max(self.misfit_level(inference.misfit, sizes), 1e-300)
        if self.damping < math.inf and is_settled and (stages >= MATCHED or self.weight < MATCHING):
            self.weight = min(max(self._balance * math.sqrt(ratio), self.weight / FALL), max(self.weight, 3 * BALANCE))
        if self.damping < math.inf or not self.is_light or (is_settled and ratio < BALANCE) or stages >= MOST_HELD:
            self.damping = fit.residual


class Fitting(Projection):
    """A projection whose first columns are the steps of the parameters, and whose rows include the data's."""

    def __init__(
        self,
        inversion: Inversion,
        rows: Rows,
        state: State,
        neurons: Neurons,
        penalties: np.ndarray,
        device: torch.device,
    ) -> None:
        self._inversion, self._is_cut_short = inversion, False
        super().__init__(rows, state, neurons, penalties, device)

    def _damping(self, norms: np.ndarray) -> np.ndarray:
        inversion, sizes = self._inversion, regression.sizes_of(self._inversion.parameters, self._origin)
        return np.minimum(0.1 * inversion.damping / sizes, 1e6 * norms + 1 / sizes)  # The latter holds them.

    def _keep(self, matrix: np.ndarray) -> None:
        self._data = matrix[:, self.rows.data].copy()

    def _keep_columns(self, kept: np.ndarray) -> None:
        self._data = self._data[np.append(kept, -1)]

    def _misfit(self, tangent: Tangent) -> float:
        rows = self.rows.weighted(self._weights, tangent.residuals)
        rows[self.rows.data] = 0
        return math.sqrt(square) if (square := np.square(rows).sum()) >= 0 else math.inf

    def _fit(self, factor: Factor, kept: np.ndarray) -> Fit:
        """With the best step of the parameters that their bounds allow. The residual is the equation's alone."""
        vector, excess = factor.solution(), 0.0
        if count := len(self._origin):
            directions, information = factor.conditional(count)
            change = self._step(vector, directions, information, kept) - vector[:count]
            vector, excess = vector + directions @ change, float(np.square(information @ change).sum())
        of_data = float(np.square(vector @ self._data[kept] - self._data[-1]).sum())
        network = self._expansion(vector, kept, self._origin)
        network = replace(network, parameters=regression.clipped(self._inversion.parameters, network.parameters))
        return Fit(network, math.sqrt(max(factor.misfit**2 + excess - of_data, 1e-12 * of_data)))

    def _step(
        self, vector: np.ndarray, directions: np.ndarray, information: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        inversion, joint = self._inversion, vector[: len(self._origin)]
        if inversion.damping == math.inf:
            return 0 * joint
        if inversion.is_light and not inversion.window.problem.require_equation().orders.fields:
            vectors = vector - directions @ joint, *directions.T
            here, *slopes = (inversion.predictions(self._expansion(each, kept)) / inversion.sigma for each in vectors)
            misfit = here - inversion.observations.values / inversion.sigma
            found = regression.gauss_newton_step(inversion.parameters, self._origin, np.transpose(slopes), misfit)
        else:
            found = regression.bounded_step(inversion.parameters, self._origin, information, information @ joint)
        step, self._is_cut_short = found
        return step

    def _is_acceptable(self, tangent: Tangent, predicted: float) -> bool:
        """A step on the observations alone need not lower the sum of squares in which those are light."""

        def merit(tangent: Tangent) -> float:
            rows = self.rows.weighted(self._weights, tangent.residuals)
            rows[self.rows.data] /= self._inversion.weight
            return float(np.square(rows).sum())

        is_as_predicted = self._misfit(tangent) <= AS_PREDICTED * predicted
        return self._inversion.is_light and (is_as_predicted or merit(tangent) < merit(self.tangent))

    def _has_converged(self, residual: float, predicted: float, enough: float) -> bool:
        return not self._is_cut_short and super()._has_converged(residual, predicted, enough)

    def directions(self) -> list[Expansion]:
        """For each parameter, the derivative of the network by it."""
        count = len(self._origin)
        return [self._expansion(each, self._all) for each in (self._factor.conditional(count)[0].T if count else ())]

    def draws(self, observed: int, random: np.random.Generator) -> tuple[list[Expansion], float]:
        """What draws of noise in the data's rows do to the network while the parameters are held.

        Also returns the trace of the hat matrix of the first rows, which are `observed`.
        """
        count, level, data = len(self._origin), self._inversion.noise_level(self.rows.sizes), self._data[:-1]
        noise = random.choice([-1.0, 1.0], (data.shape[1], PROBES))
        parts = self._factor.normal_solution(np.hstack([data[:, :observed] @ noise[:observed], data @ noise]))
        if count:
            parts -= self._factor.conditional(count)[0] @ parts[:count]
        trace = float((noise[:observed] * (data[:, :observed].T @ parts[:, :PROBES])).sum()) / PROBES
        return [self._expansion(level * each, self._all) for each in parts.T[PROBES:]], trace

    def roughness(self, network: Expansion, observed: int) -> float:
        """The norm of the penalty's rows, over the noise of an observation's row."""
        rows = self.rows.weighted(
            self._weights, self.rows.tangent(self.rows.jets(network), network.parameters).residuals
        )
        return float(np.linalg.norm(rows[self.rows.data][observed:])) / self._inversion.noise_level(self.rows.sizes)
