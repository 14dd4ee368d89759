"""An inverse problem: observations are rows beside the equation's, and unknown parameters columns
beside the neurons.

The weight of the observations follows the equation's residual, so that noise cannot bend the
equation. While they are light, the parameters take Gauss-Newton steps on the observations alone,
with the sensitivities that the factorisation gives. That is shooting, which may end in a local
minimum. The other way is to begin with heavy observations: the network then interpolates them, and
the parameters are those that leave the least residual.
"""

import copy
import math

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.inverse import data_rows
from oga_ray.adaptive.inverse.predictions import Prediction, jets_of, predict
from oga_ray.adaptive.rows.blocks import Sampler
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.statistics.noise import noise_of
from oga_ray.adaptive.steady.projection import Fit
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.statement.measured.observations import Observations

# The first weight of the observations for shooting. A weight is that of all observations together:
# the norm of their rows for a deviation by each unknown's size.
SHOOTING = 0.01
MATCHING = 30.0  # The first weight of the observations if the network is to match them first.
WITH_FIELDS = 3.0  # The first weight of the observations if a whole field is unknown.
# Later the weight is this times √(residual / misfit). More bends the equation, and less is ignored.
BALANCE = 0.1
# That factor with an unknown field, which has many directions that the observations hardly see.
FIELD_BALANCE = 0.5
FALL = 8.0  # The largest factor by which the weight or the smoothing changes in one stage.
LIGHT = 0.06  # A weight at which the observations hardly bend the equation.
MATCHED = 4  # The number of stages with heavy observations.
MOST_HELD = 4  # The most stages in which the equation is first solved with the parameters' guesses.
# The most observations that become rows. All of them count in the steps of the parameters.
MOST_ROWS = 4000
FIRST_SMOOTHING = 0.3  # The first weight of the penalty: one over the roughness that is expected.
MOST_SMOOTHING = 1e4  # The largest weight of the penalty on roughness.


class Inversion:
    """Holds what changes from stage to stage: the weight of the observations, their noise, and the
    smoothing.
    """

    def __init__(self, view: ProblemView, observations: Observations, weight: float) -> None:
        equation = view.problem.require_equation()
        self.view = view
        self.observations = observations
        self.parameters = equation.parameters
        self._is_held = False
        own = self.observations
        magnitudes = view.problem.magnitudes
        if magnitudes:
            self._expected = magnitudes.expected
        else:
            self._expected = np.array([own.by_channel.get(0, np.zeros(1)).std() or 1.0])
        self.weight = weight
        self._smoothing = FIRST_SMOOTHING
        self.sigma = 0.1 * self._by_reading(self._expected) if own.sigma is None else own.sigma
        # The cost of a step of a parameter by its own size. At first they are held.
        self.damping = math.inf
        self._balance = FIELD_BALANCE if equation.orders.fields else BALANCE
        self._chosen = np.sort(np.random.default_rng(0).permutation(len(own))[:MOST_ROWS])

    def _by_reading(self, sizes: np.ndarray) -> np.ndarray:
        """Return the size of each reading's channel, if the unknowns have these sizes."""
        return self.observations.sizes(sizes)[self.observations.channel]

    def held(self) -> "Inversion":
        """Return a copy in which the parameters never move, and the observations
        keep their weight.
        """
        other = copy.copy(self)
        other.damping = math.inf
        other._is_held = True
        return other

    @property
    def is_light(self) -> bool:
        """Return whether the observations are too light to bend the equation."""
        return self.weight < LIGHT

    def noise_level(self, sizes: np.ndarray) -> float:
        """Return the standard deviation of an observation's weighted row."""
        return self.weight / float(
            np.linalg.norm((self._by_reading(sizes) / self.sigma)[self._chosen])
        )

    def rows(self, cells: Cells, sizes: np.ndarray) -> list[data_rows.Weighted]:
        """Return the blocks of the observations and then those of the penalty, each with its
        weights.
        """
        sampler = Sampler(self.view, cells)
        level = self.noise_level(sizes)
        penalty = (
            (block, level * self._smoothing * own)
            for block, own in data_rows.roughness(sampler, self._expected)
        )
        return [
            *data_rows.observed(sampler, self.observations, self._chosen, level / self.sigma),
            *penalty,
        ]

    def predict(
        self, network: Expansion, directions: list[Expansion], values: np.ndarray
    ) -> Prediction:
        """Predict the readings from a network, and from its derivatives by the parameters."""
        jets = jets_of(self.view, [network, *directions])
        return predict(self.view.problem, self.observations, jets, values)

    @property
    def observed_rows(self) -> int:
        return len(self._chosen)

    def smooth(self, penalty: float, effective: float) -> None:
        """Update the smoothing by MacKay's rule.

        `penalty` is the penalty's norm over the noise, and `effective` the effective number of
        parameters.
        """
        if penalty:
            factor = min(max(math.sqrt(max(effective, 0.5)) / penalty, 1 / FALL), FALL)
            self._smoothing = min(factor * self._smoothing, MOST_SMOOTHING)

    def estimate_noise(
        self, misfit: np.ndarray, freedom: float, sizes: np.ndarray, least: np.ndarray
    ) -> np.ndarray:
        """Estimate each observation's standard deviation anew, as `noise_of` does,
        and return it.
        """
        self.sigma = noise_of(self.observations, misfit, freedom, sizes, least)
        return self.sigma

    def is_noisy(self, fit: Fit, misfit: np.ndarray, sizes: np.ndarray) -> bool:
        """Return whether the observations are light, and their misfit is far above the equation's
        residual.
        """
        return (
            self.weight < LIGHT * self._balance / BALANCE
            and self.misfit_level(misfit, sizes) > 10 * fit.residual
        )

    def misfit_level(self, misfit: np.ndarray, sizes: np.ndarray) -> float:
        """Return the misfit, or the given noise if that is larger, relative to the
        unknowns' sizes.
        """
        norm = float(np.linalg.norm(misfit / self.sigma))
        if self.observations.sigma is not None:
            norm = max(norm, math.sqrt(len(misfit)))
        return norm / float(np.linalg.norm(self._by_reading(sizes) / self.sigma))

    def go_on_from(
        self, fit: Fit, inference: Inference, sizes: np.ndarray, is_settled: bool, stages: int
    ) -> None:
        """Let the weight follow the residual, and the parameters move once the
        equation is solved.
        """
        if self._is_held:
            return
        ratio = fit.residual / max(self.misfit_level(inference.misfit, sizes), 1e-300)
        if self.damping < math.inf and is_settled and (stages >= MATCHED or self.weight < MATCHING):
            self.weight = min(
                max(self._balance * math.sqrt(ratio), self.weight / FALL),
                max(self.weight, 3 * BALANCE),
            )
        if (
            self.damping < math.inf
            or not self.is_light
            or (is_settled and ratio < BALANCE)
            or stages >= MOST_HELD
        ):
            self.damping = fit.residual
