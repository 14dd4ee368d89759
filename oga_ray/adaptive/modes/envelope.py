"""A Gaussian that shows where the low modes of a problem in many dimensions live.

It is the one with the least energy, which the self-consistent harmonic approximation finds. Its
principal axes become those of all neurons.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri

from oga_ray.adaptive.modes.aim import slopes_of
from oga_ray.problem.derivatives import LAPLACIAN, Derivative
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.quadrature.scattered import sobol

STEPS = 30  # The most steps of the iteration.
POINTS_PER_TERM = 16  # The points of one step, for each coefficient of a quadratic.
MOST_CHANGE = 3.0  # The largest factor by which a variance changes in one step.
WIDEST = 0.45  # The largest variance, over the domain's. That of a sine's square is about 0.4.
SETTLED = 1e-3  # A step that changes no variance by more than this share is the last.


@dataclass(frozen=True)
class ModeEnvelope:
    """A normal distribution, which stands for the square of the lowest mode."""

    mean: np.ndarray
    axes: np.ndarray  # The principal axes, as orthonormal columns.
    widths: np.ndarray  # The standard deviation along each.
    fills_domain: bool = False  # Whether the boundary, and no potential, confines it on some side.

    @classmethod
    def with_covariance(cls, mean: np.ndarray, covariance: np.ndarray) -> "ModeEnvelope":
        variances, axes = np.linalg.eigh(covariance)
        return cls(mean, axes, np.sqrt(variances))

    @classmethod
    def of(cls, problem: Inspected, unit: float) -> "ModeEnvelope":
        """Fit the envelope of a problem, whose eigenvalues have about this `unit`."""
        probes = problem.domain.probes().numpy()
        widest = cls.with_covariance(probes.mean(0), WIDEST * np.cov(probes.T))
        dim = problem.box.dim
        normal = ndtri(sobol(max(4096, POINTS_PER_TERM * dim**2 // 2), dim, 0))
        found = widest
        for _ in range(STEPS):
            better = found._improved(problem, unit, normal, widest)
            is_settled = np.abs(better.widths / found.widths - 1).max() < SETTLED
            is_settled &= np.abs(found.standardised(better.mean)).max() < SETTLED
            found = better
            if is_settled:
                break
        ratios = np.linalg.norm(widest.standardised(widest.mean + found._roots.T), ord=2)
        return replace(found, fills_domain=bool(ratios > 0.9))

    @property
    def _roots(self) -> np.ndarray:
        return self.axes * self.widths

    def at(self, normal: np.ndarray) -> np.ndarray:
        """Map points (m, dim) of the standard normal distribution to this one."""
        return self.mean + normal @ self._roots.T

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Map points of this distribution to the standard normal one."""
        return (x - self.mean) @ self.axes / self.widths

    def _improved(
        self, problem: Inspected, unit: float, normal: np.ndarray, widest: "ModeEnvelope"
    ) -> "ModeEnvelope":
        """Return the ground state of the quadratic that fits the potential under this envelope."""
        x = torch.from_numpy(self.at(normal))
        is_inside = problem.domain.includes(x).numpy()
        operator = problem.require_equation().operator
        stiffness, mass = slopes_of(operator, x[is_inside], x[is_inside], unit)
        ratios = stiffness / mass[0]
        if mass[1:].any() or is_inside.mean() < 0.2 or not np.isfinite(ratios).all():
            return self
        diffusion = _diffusion(dict(zip(operator.terms, ratios.mean(1))), problem.box.dim)
        side = np.sign(diffusion[0, 0])
        inverse = self.axes.T / self.widths[:, None]
        kinetic = side * inverse @ diffusion @ inverse.T / 4
        if not (np.linalg.eigvalsh(kinetic) > 0).all():
            return self

        gradient, curvature = _quadratic(normal[is_inside], side * ratios[0])
        root = _function_of(kinetic, np.sqrt)
        inverse_root = np.linalg.inv(root)
        # The covariance S that balances both has S curvature S = kinetic.
        relative = _function_of(inverse_root @ curvature @ inverse_root, _clipped)
        curvature = root @ relative @ root
        covariance = root @ _function_of(root @ curvature @ root, lambda own: own**-0.5) @ root
        step = -np.linalg.solve(curvature, gradient) / 2
        mean = self.at(step / max(1.0, float(np.abs(step).max())) / 2)
        if not problem.domain.includes(torch.from_numpy(mean[None])):
            mean = self.mean

        to_widest = widest.standardised(widest.mean + self._roots.T).T
        within = _function_of(to_widest @ covariance @ to_widest.T, lambda own: own.clip(max=1.0))
        return ModeEnvelope.with_covariance(mean, widest._roots @ within @ widest._roots.T)


def _clipped(ratios: np.ndarray) -> np.ndarray:
    return ratios.clip(MOST_CHANGE**-2, MOST_CHANGE**2)


def _function_of(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def _diffusion(slopes: dict[Derivative, float], dim: int) -> np.ndarray:
    """Return the matrix a of the terms -Σ aᵢⱼ ∂ᵢ∂ⱼ u in an operator with these slopes."""
    found = -slopes.get(LAPLACIAN, 0.0) * np.eye(dim)
    for term, slope in slopes.items():
        if len(term.axes) == term.order == 2:
            found[term.axes] -= slope
    return (found + found.T) / 2


def _quadratic(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit c + b·x + xᵀ Q x to values at points, and return b and Q."""
    dim = points.shape[1]
    rows, columns = np.triu_indices(dim)
    design = np.c_[np.ones(len(points)), points, points[:, rows] * points[:, columns]]
    coefficients = np.linalg.solve(design.T @ design, design.T @ values)
    upper = np.zeros((dim, dim))
    upper[rows, columns] = coefficients[1 + dim :]
    return coefficients[1 : 1 + dim], (upper + upper.T) / 2
