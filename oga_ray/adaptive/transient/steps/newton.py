"""The stages of one step, by Newton's method with a frozen Jacobian and Anderson's acceleration."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.transient.steps import radau
from oga_ray.adaptive.transient.steps.system import System

MOST_ITERATIONS = 16  # The most iterations with one Jacobian.
# A correction below this share of the residual, which the neurons leave in any case, changes
# nothing.
UNNOTICED = 0.01
PATIENCE = 4  # So many iterations in a row may fail to halve the least correction so far.
DIVERGED = 30.0  # An iteration has diverged once a correction is so many times the first one.
Residual = Callable[[np.ndarray], np.ndarray]  # The weighted rows, for a function at the stages.


@dataclass(frozen=True)
class Stages:
    """The stages of a step, as Newton's best iterate has them."""

    function: np.ndarray  # The coefficients and their derivatives in time, at the nodes.
    rows: np.ndarray  # Its weighted residuals.
    correction: float  # The norm of the change that Newton's method would still make.
    change: float  # That of its distance from the first iterate.
    iterations: int
    is_converged: bool

    @property
    def residual(self) -> float:
        """The norm of the weighted residuals."""
        return _norm(self.rows)


def solve_stages(
    system: System,
    residual: Residual,
    start: np.ndarray,
    first: np.ndarray,
    length: float,
    accuracy: Callable[[float], float],
) -> Stages | None:
    """Iterate from the `first` changes until the correction is within its `accuracy`, or no longer
    falls.

    Returns None if not even the first iterate has a finite residual.
    """
    y = np.zeros(first.shape)
    iterates: list[np.ndarray] = []
    corrections: list[np.ndarray] = []
    best = None
    progress = 0
    mark = math.inf
    for iteration in range(MOST_ITERATIONS):
        function = radau.derivatives(
            start, first + system.coefficients(y) if iteration else first, length
        )
        rows = residual(function)
        correction = system.correction(rows, function[0], length)
        size = _norm(correction)
        if not size < (DIVERGED * _norm(corrections[0]) if corrections else math.inf):
            break
        if best is None or size < best.correction:
            change = _norm(y)
            is_converged = size <= max(accuracy(change), UNNOTICED * _norm(rows))
            best = Stages(function, rows, size, change, iteration, is_converged)
        if size < mark / 2:
            progress = iteration
            mark = size
        if best.is_converged or iteration - progress >= PATIENCE:
            break
        iterates.append(y + correction)
        corrections.append(correction)
        y = _mixed(iterates, corrections)
    return best


def solve_linear(
    system: System, residual: Residual, start: np.ndarray, length: float, iterations: int = 1
) -> np.ndarray:
    """Return the function at the stages, for a system that has the equation's slopes.

    One iteration is exact but for rounding. Further ones remove what ill-conditioned factors have
    left.
    """
    changes = first_changes(start, length)
    for _ in range(iterations):
        function = radau.derivatives(start, changes, length)
        changes = changes + system.coefficients(
            system.correction(residual(function), function[0], length)
        )
    return radau.derivatives(start, changes, length)


def first_changes(start: np.ndarray, length: float) -> np.ndarray:
    """Return the first iterate, less the start.

    It stays there, or in an equation of second order keeps its rate.
    """
    if len(start) > 1:
        return np.outer(length * radau.NODES, start[1])
    return np.zeros((radau.STAGES, start.shape[1]))


def _norm(y: np.ndarray) -> float:
    return math.sqrt(np.vdot(y, y) / radau.STAGES)


def _mixed(iterates: list[np.ndarray], corrections: list[np.ndarray]) -> np.ndarray:
    """Return the affine combination of the iterates for which that of their corrections is least
    (Anderson, 1965).
    """
    if len(iterates) == 1:
        return iterates[0]
    differences = np.diff(np.reshape(corrections, (len(corrections), -1)), axis=0)
    lengths = np.linalg.norm(differences, axis=1).clip(1e-300)
    shares = (
        np.linalg.lstsq(differences.T / lengths, corrections[-1].ravel(), rcond=1e-8)[0] / lengths
    )
    return iterates[-1] - np.tensordot(shares, np.diff(iterates, axis=0), 1)
