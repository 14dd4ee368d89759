"""What the observations say of the unknown parameters, and how well the model fits them."""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.problems.observations import Observations

NEGLIGIBLE = 0.25  # Of an error from noise. A solver's error of that share adds 3% to it.
INDISTINCT = 1e-3  # A singular value of the sensitivities, scaled to unit norms, that is mostly the solver's error.
INVOLVED = 0.05  # A parameter's share in the singular vector.
UNDETERMINED = 10.0  # A standard error, over the parameter's size.
SIGNIFICANT = 4.5  # Standard deviations of a test's statistic: by chance, less than once in 10⁵ runs.
LEAST_EXCESS = 1.1  # Of the misfit over the given noise. A smaller one may be significant, but hardly matters.
LEAST_CORRELATION = 0.1  # Likewise, between neighbouring misfits.
ABOVE_SOLVER = 3.0  # A misfit within so many times the solver's error says nothing of the model.


@dataclass(frozen=True)
class Inference:
    values: np.ndarray  # Of the parameters.
    sizes: np.ndarray  # Their magnitudes, but not 0.
    covariance: np.ndarray  # From the noise alone, as if there were no bounds.
    indistinct: np.ndarray  # Which parameters the observations cannot tell from others, or do not determine.
    misfit: np.ndarray  # The model's value less each observation.
    sigma: np.ndarray  # The standard deviation of each observation's noise, as given or estimated.
    freedom: float  # The number of observations, less the effective number of parameters.
    uncertainty: np.ndarray  # For each unknown, the root mean square of the error that the noise leaves in it.
    is_noisy: bool  # Whether the misfit is far above what the solver's error explains.
    solver_error: np.ndarray  # For each unknown, a root mean square.
    solver_errors: np.ndarray | float  # Of the parameters.

    @property
    def noise_errors(self) -> np.ndarray:
        return np.where(self.indistinct, np.inf, np.sqrt(np.diag(self.covariance)))

    @property
    def standard_errors(self) -> np.ndarray:
        return np.hypot(self.noise_errors, self.solver_errors)

    @property
    def correlations(self) -> np.ndarray:
        """Those of the noise's part of the errors."""
        deviations = np.sqrt(np.diag(self.covariance)).clip(1e-150)
        return np.where(np.eye(len(deviations), dtype=bool), 1.0, (self.covariance / deviations / deviations[:, None]))

    def shortfall(self, tolerance: float, scale: np.ndarray) -> float:
        """The solver's errors over those that are within the tolerance, or else far below those from the noise."""
        of_noise = (self.uncertainty, self.noise_errors) if self.is_noisy else (0.0, 0.0)
        inside = self.solver_error / np.maximum(tolerance * scale, NEGLIGIBLE * of_noise[0])
        ratios = self.solver_errors / np.maximum(tolerance * self.sizes, NEGLIGIBLE * of_noise[1])
        return float(np.nan_to_num(np.append(inside, ratios[~self.indistinct]), nan=np.inf, posinf=np.inf).max())


def covariance_root(sensitivities: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the derivatives (observations, parameters) of the misfits, each over its noise.

    Returns a matrix L with the covariance L Lᵀ; which of its columns the observations determine; and which parameters,
    of these sizes, they do not.
    """
    norms = np.linalg.norm(sensitivities, axis=0).clip(1e-8 / sizes)
    padded = np.pad(sensitivities / norms, ((0, len(sizes)), (0, 0)))  # There may be fewer observations.
    singular, vectors = np.linalg.svd(padded, full_matrices=False)[1:]
    root, is_sound = vectors.T / singular.clip(1e-8) / norms[:, None], singular > INDISTINCT
    is_involved = (np.abs(vectors[~is_sound]) > INVOLVED).any(0)
    return root, is_sound, is_involved | (np.linalg.norm(root[:, is_sound], axis=1) > UNDETERMINED * sizes)


def lack_of_fit(observations: Observations, inference: Inference, unknown: int) -> str:
    """Pearson's χ² test if the noise is given, and Moran's test between nearest neighbours. Words, if one fails."""
    from scipy.spatial import KDTree  # Slow to import.

    own = observations.unknown == unknown
    scaled, count = (inference.misfit / inference.sigma)[own], int(own.sum())
    if np.sqrt(np.mean(np.square(inference.misfit[own]))) < ABOVE_SOLVER * inference.solver_error[unknown]:
        return ""
    if observations.sigma is not None:
        excess, spread = float(np.mean(np.square(scaled))), math.sqrt(2 / (9 * count))
        if excess ** (1 / 3) > 1 + SIGNIFICANT * spread and excess > LEAST_EXCESS**2:  # By Wilson and Hilferty.
            return f"the misfit is {math.sqrt(excess):.3g} times `sigma`"
    if count < 3:
        return ""
    nearest = KDTree(observations.unit[own]).query(observations.unit[own], 3)[1]
    pairs = np.unique(np.sort(np.c_[np.arange(count).repeat(3), nearest.ravel()]), axis=0)
    products = scaled[pairs[pairs[:, 0] != pairs[:, 1]]].prod(1)
    correlation = float(products.mean() / np.mean(np.square(scaled)))
    is_significant = correlation > max(SIGNIFICANT / math.sqrt(len(products)), LEAST_CORRELATION)
    return f"neighbouring misfits have a correlation of {correlation:.2f}, unlike noise" if is_significant else ""
