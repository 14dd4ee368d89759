"""Weighted least squares for unknown parameters: steps within their bounds and a trust region."""

from collections.abc import Sequence

import numpy as np

from oga_ray.problem.formulas.fitted import Fitted

SHRINKING = 0.75  # The largest share of its size by which a parameter moves towards 0 in one step.
# The largest multiple of its size by which a parameter moves away from 0 in one step.
GROWING = 3.0
CROSSING = 1e-3  # A parameter may change its sign only from within this share of its guess from 0.


def sizes_of(parameters: Sequence[Fitted], values: np.ndarray) -> np.ndarray:
    """Return the magnitudes of these values, which are never 0."""
    return np.maximum(
        np.abs(values), [(CROSSING if each.guess else 1) * each.scale for each in parameters]
    )


def clipped(parameters: Sequence[Fitted], values: np.ndarray) -> np.ndarray:
    return values.clip(*np.reshape([each.bounds for each in parameters], (-1, 2)).T)


def bounded_step(
    parameters: Sequence[Fitted], values: np.ndarray, matrix: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the step from the `values` that minimises ‖matrix step - right‖, and whether the trust
    region cut it short.
    """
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
    """Return the step from the scaled misfits and slopes, and whether the trust region cut it
    short.

    What the observations do not determine hardly moves.
    """
    damping = np.hypot(0.1 / sizes_of(parameters, values), 3e-4 * np.linalg.norm(slopes, axis=0))
    return bounded_step(
        parameters, values, np.vstack([slopes, np.diag(damping)]), np.append(-misfit, 0 * values)
    )
