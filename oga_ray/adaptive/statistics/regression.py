"""Weighted least squares for unknown parameters: steps within their bounds and a trust region."""

from collections.abc import Sequence

import numpy as np

from oga_ray.problem.formulas.fitted import Fitted

# The most that a parameter changes in one step, as a share of its size.
SHRINKING = 0.75
GROWING = 3.0
CROSSING = 1e-3  # Of its guess. Only from so near 0 may a parameter change its sign.


def sizes_of(parameters: Sequence[Fitted], values: np.ndarray) -> np.ndarray:
    """The magnitudes of these values, but not 0."""
    return np.maximum(np.abs(values), [(CROSSING if each.guess else 1) * each.scale for each in parameters])


def clipped(parameters: Sequence[Fitted], values: np.ndarray) -> np.ndarray:
    return values.clip(*np.reshape([each.bounds for each in parameters], (-1, 2)).T)


def bounded_step(
    parameters: Sequence[Fitted], values: np.ndarray, matrix: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The step from the `values` that minimises ‖matrix step - right‖, and whether the trust region cut it short."""
    from scipy.optimize import lsq_linear  # Slow to import.

    sizes = sizes_of(parameters, values)
    towards_zero = np.where(np.abs(values) < sizes, GROWING, SHRINKING)
    below = -np.where(values > 0, towards_zero, GROWING)
    above = np.where(values < 0, towards_zero, GROWING)
    lowest, highest = (np.transpose([each.bounds for each in parameters]) - values) / sizes
    bounds = (np.maximum(below, lowest), np.minimum(above, highest))
    norm = np.linalg.norm(matrix * sizes)
    step = lsq_linear(matrix * sizes / norm, right / norm, bounds, "bvls", 1e-30).x
    return step * sizes, bool(((step <= below) | (step >= above)).any())


def gauss_newton_step(
    parameters: Sequence[Fitted], values: np.ndarray, slopes: np.ndarray, misfit: np.ndarray
) -> tuple[np.ndarray, bool]:
    """From the misfits and their slopes, both over the noise. What the observations do not determine hardly moves."""
    damping = np.hypot(0.1 / sizes_of(parameters, values), 3e-4 * np.linalg.norm(slopes, axis=0))
    return bounded_step(parameters, values, np.vstack([slopes, np.diag(damping)]), np.append(-misfit, 0 * values))
