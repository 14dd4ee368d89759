"""What the observations say of the unknown parameters."""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.problem.statement.measured.observations import Observations

NEGLIGIBLE = 0.25  # A solver's error of this share of the error from noise adds 3% to that.
# A singular value of the sensitivities, scaled to unit norms, that is mostly the solver's error.
INDISTINCT = 1e-3
# A parameter is involved in a singular vector if it has more than this share of it.
INVOLVED = 0.05
UNDETERMINED = 10.0  # A parameter is undetermined if its standard error is so many times its size.
NORMAL_QUANTILE = 1.959963984540054  # Half a 95% interval, in standard errors.
ABOVE_SOLVER = 3.0  # A misfit within so many times the solver's error says nothing of the model.


@dataclass(frozen=True)
class Inference:
    """A fit to observations, with the model linearised there."""

    observations: Observations  # The observations that were fitted.
    slopes: np.ndarray  # The derivatives (observations, parameters) of the model's values.
    gains: (
        np.ndarray
    )  # The errors (observations, unknowns) of those for an error of 1 in an unknown.
    values: np.ndarray  # The parameters' values.
    sizes: np.ndarray  # The parameters' magnitudes, which are never 0.
    covariance: np.ndarray  # The parameters' covariance from the noise alone, without bounds.
    # Which parameters the observations cannot tell from others, or do not determine.
    indistinct: np.ndarray
    misfit: np.ndarray  # The model's value less each observation.
    sigma: np.ndarray  # The standard deviation of each observation's noise, as given or estimated.
    freedom: float  # The number of observations, less the effective number of parameters.
    # For each unknown, the root mean square of the error that the noise leaves in it.
    uncertainty: np.ndarray
    is_noisy: bool  # Whether the misfit is far above what the solver's error explains.
    solver_error: np.ndarray  # The root mean square of the solver's error in each unknown.
    solver_errors: np.ndarray | float  # The solver's error in each parameter.
    # From each parameter to the lower and to the upper end of its 95% interval, as two rows. Only a
    # final fit has it.
    reach: np.ndarray | None = None

    @property
    def noise_errors(self) -> np.ndarray:
        """The standard errors of the linearised model, for independent noise of a known size."""
        return np.where(self.indistinct, np.inf, np.sqrt(np.diag(self.covariance)))

    @property
    def margins(self) -> np.ndarray:
        """The `reach`, or else that of the linearised model, with the solver's errors."""
        if self.reach is None:
            reach = np.tile(NORMAL_QUANTILE * self.noise_errors, (2, 1))
        else:
            reach = self.reach
        return np.hypot(
            np.where(self.indistinct, np.inf, reach),
            NORMAL_QUANTILE * np.asarray(self.solver_errors),
        )

    @property
    def standard_errors(self) -> np.ndarray:
        """Return errors such that 1.96 of them on either side of each value hold
        its 95% interval.
        """
        return self.margins.max(0) / NORMAL_QUANTILE

    @property
    def reading_errors(self) -> np.ndarray:
        """The solver's error in the model's value for each observation."""
        return reading_errors(self.gains, self.solver_error)

    def solver_error_in(self, channel: int) -> float:
        """Return the largest of the solver's errors in a channel."""
        return float(self.reading_errors[self.observations.channel == channel].max())

    def exceeds_solver_error(self, channel: int) -> bool:
        """Return whether a channel's misfit is large enough to say anything of model or noise."""
        misfit = self.misfit[self.observations.channel == channel]
        return math.sqrt(np.mean(np.square(misfit))) >= ABOVE_SOLVER * self.solver_error_in(channel)

    @property
    def correlations(self) -> np.ndarray:
        """Return the correlations between the parameters' errors from noise."""
        deviations = np.sqrt(np.diag(self.covariance)).clip(1e-150)
        return np.where(
            np.eye(len(deviations), dtype=bool),
            1.0,
            (self.covariance / deviations / deviations[:, None]),
        )

    def shortfall(self, tolerance: float, scale: np.ndarray) -> float:
        """Return the largest factor by which the solver's errors are too large.

        They should be within the tolerance, or else far below the errors from noise.
        """
        of_noise = (self.uncertainty, self.noise_errors) if self.is_noisy else (0.0, 0.0)
        inside = self.solver_error / np.maximum(tolerance * scale, NEGLIGIBLE * of_noise[0])
        ratios = self.solver_errors / np.maximum(tolerance * self.sizes, NEGLIGIBLE * of_noise[1])
        return float(
            np.nan_to_num(
                np.append(inside, ratios[~self.indistinct]), nan=np.inf, posinf=np.inf
            ).max()
        )


def reading_errors(gains: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the error in each reading, from those in the unknowns, which may be infinite."""
    return (gains * np.where(gains > 0, errors, 0.0)).sum(1)


def covariance_root(
    sensitivities: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Factorise the covariance, from the derivatives (observations, parameters) of the scaled
    misfits.

    Return a matrix L with the covariance L Lᵀ; which of its columns the observations determine; and
    which parameters, of these sizes, they do not.
    """
    norms = np.linalg.norm(sensitivities, axis=0).clip(1e-8 / sizes)
    # There may be fewer observations.
    padded = np.pad(sensitivities / norms, ((0, len(sizes)), (0, 0)))
    singular, vectors = np.linalg.svd(padded, full_matrices=False)[1:]
    root = vectors.T / singular.clip(1e-8) / norms[:, None]
    is_sound = singular > INDISTINCT
    is_involved = (np.abs(vectors[~is_sound]) > INVOLVED).any(0)
    return (
        root,
        is_sound,
        is_involved | (np.linalg.norm(root[:, is_sound], axis=1) > UNDETERMINED * sizes),
    )
