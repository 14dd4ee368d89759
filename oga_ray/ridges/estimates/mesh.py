"""Up to three dimensions: the error equation, solved with multilinear finite elements.

The error e of a network u solves a(e, v) = -⟨r(u), v⟩ for every hat function v, where a is the weak
form linearised at u. The mesh need not resolve the solution, only the error, and that only roughly.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from oga_ray import kernels
from oga_ray.kernels.points import Points
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.estimates import pointwise
from oga_ray.ridges.estimates.estimate import Doubt, Estimate, norm_of
from oga_ray.ridges.estimates.hats import RADIANS_PER_CELL, Hats, Term
from oga_ray.ridges.estimates.pointwise import Network
from oga_ray.ridges.estimates.resolution import Sampled, cross_point
from oga_ray.ridges.galerkin.assembly import interior_region

# An eigenvalue's relative error per squared radian of a cell: three times what was seen.
DISPERSION = 0.02
# Above this centred error, the mesh's own quadrature hardly shows in the estimate.
QUADRATURE_FLOOR = 1e-4


def on(points: Points, network: Network, channels: int = 1) -> Tensor:
    """Return a network's values at the points, and with more `channels` its gradient."""
    return kernels.measure(points, *network, kernels.empty_fields(points, channels))


class MeshEstimator(ABC):
    """The interior's part of the error equation.

    A subclass adds the boundary, and sets the three attributes below.
    """

    _free: np.ndarray  # The nodes whose error is solved for.
    _transport: sparse.csr_array  # The operator without its reaction.
    # The `Estimate`'s fields that say what this mesh cannot resolve, if anything.
    _unresolved: dict[str, Any]

    def __init__(self, problem: Inspected, hats: Hats, points: Points, shares: Tensor) -> None:
        """`shares` are the weights of the `points` in the unit box."""
        self._problem = problem
        self._equation = problem.require_equation()
        self._hats = hats
        weights = shares * problem.box.volume
        self._interior = interior_region(problem, points, weights)
        self._weights = weights.numpy()
        self._volumes = hats.test(self._weights)

    @abstractmethod
    def _weak_residual(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """Return u at the points, and the residual against each hat."""

    @abstractmethod
    def _boundary_defects(self, network: Network) -> np.ndarray:
        """Return the boundary's part of the pointwise residual, against each hat."""

    def _known_error(self, network: Network) -> np.ndarray:
        """Return the error at the nodes that are not solved for."""
        return np.zeros(len(self._volumes))

    def _inner_transport(self) -> sparse.csr_array:
        """Return the matrix of diffusion and convection, without the boundary's terms."""
        hats = self._hats
        operator = self._interior.operator
        terms: list[Term] = []
        assert operator is not None and operator.stiffness is not None
        diffusion = hats.per_cell(operator.stiffness.numpy())
        for axis in range(len(hats.axes)):
            stiffness = diffusion * (
                1.0 if operator.stretch is None else float(operator.stretch[axis])
            )
            if operator.cross is not None:
                cross = [hats.per_cell(entry) for entry in operator.cross[axis].numpy()]
                stiffness = stiffness + cross[axis]
                terms += [
                    (entry, axis, other) for other, entry in enumerate(cross) if other != axis
                ]
            if operator.drift is not None:
                drift = hats.per_cell(operator.drift[axis].numpy())
                terms.append((drift, None, axis))
                peclet = np.maximum(
                    np.abs(drift) * hats.widths(axis) / (2 * stiffness).clip(1e-300), 1e-8
                )
                # Exponential fitting: upwind, where need be.
                stiffness = stiffness * peclet / np.tanh(peclet)
            terms.append((stiffness, axis, axis))
        return hats.matrix(terms)

    def _mass(self, weighted: np.ndarray) -> sparse.csr_array:
        return self._hats.matrix([(self._hats.per_cell(weighted), None, None)])

    def _factored(self, slopes: np.ndarray) -> tuple[sparse.csr_array, SuperLU | None]:
        """Return the operator with these weighted slopes of the reaction, and a solver that is None
        if it is singular.
        """
        matrix = self._transport + self._mass(slopes) if slopes.any() else self._transport
        try:
            free = matrix[self._free][:, self._free].tocsc()
            return matrix, splu(
                free, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return matrix, None

    @cached_property
    def _linear(self) -> tuple[sparse.csr_array, SuperLU | None]:
        assert self._interior.operator is not None
        return self._factored(self._interior.operator.mass.numpy())

    def __call__(self, network: Network) -> Estimate:
        return self._solved(network, *self._weak_residual(network))

    def of_smooth(self, network: Network) -> Estimate:
        """Return the estimate for a network whose error may be far below that of the mesh's
        quadrature.
        """
        rough = self(network)
        if not rough.centred < QUADRATURE_FLOOR or any(self._problem.features.jumps):
            return rough
        fine = self._solved(network, *self._pointwise_residual(network))
        # Near a corner, the weak residual sees more.
        return fine if 3 * fine.error < rough.error else rough

    def _against_hats(self, fields: Tensor) -> np.ndarray:
        """Return the interior's residual, from (u, ∇u), which are overwritten."""
        value, *fluxes = self._interior.to_residual(fields).numpy()
        return self._hats.test(value) + sum(
            self._hats.test(flux, axis) for axis, flux in enumerate(fluxes)
        )

    def _pointwise_residual(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """Return u at the points, and the strong residual against each hat.

        It needs second derivatives.
        """
        u, left = pointwise.inside(self._problem, self._interior.points, network)
        inside = self._hats.test(self._weights * (left - self._source).numpy())
        return u.numpy(), inside + self._boundary_defects(network)

    @cached_property
    def _source(self) -> Tensor:
        problem = self._problem
        return sample(
            problem.require_elliptic().source,
            problem.box.from_unit(self._interior.points.coordinates),
        )

    def _solved(self, network: Network, u: np.ndarray, residual: np.ndarray) -> Estimate:
        """Solve the error equation for this residual against the hats, and test whether its answer
        can be trusted.
        """
        interior = self._interior
        weights = self._weights
        error = self._known_error(network)
        if self._problem.traits.has_null_space:
            residual -= self._volumes * (residual.sum() / self._volumes.sum())

        if interior.reaction_slope:
            slopes = interior.reaction_slope(torch.from_numpy(u)).numpy()
        else:
            slopes = None
        matrix, solver = self._linear if slopes is None else self._factored(slopes)
        outside = norm_of(u - u.clip(*self._equation.range), weights)
        if solver is None or not np.isfinite(residual).all():
            is_solved = not (residual.any() or error.any())
            return Estimate.of(0.0 if is_solved else math.inf, u, weights, self._node(0), outside)
        error[self._free] = solver.solve(-(residual + matrix @ error)[self._free])
        if self._problem.traits.has_null_space:
            error -= (np.sum(error * self._volumes) + np.sum(u * weights)) / self._volumes.sum()
        corrected = u + self._hats.at_points(error)
        worst = self._node(int(np.abs(error).argmax()))
        estimate = Estimate.of(norm_of(error, self._volumes), corrected, weights, worst, outside)
        if (
            slopes is not None
            and interior.reaction_slope
            and (slopes.min() < 0 or not self._problem.traits.convex)
        ):
            # By the maximum principle, a stable operator answers a positive source with a positive
            # function.
            response = solver.solve(self._volumes[self._free])
            estimate = replace(
                estimate, unstable=bool(response.min() < -0.05 * np.abs(response).max())
            )
            change = interior.reaction_slope(torch.from_numpy(corrected)).numpy() - slopes
            if self._is_sensitive(solver, slopes, change):
                return replace(estimate, doubt=Doubt.SENSITIVE)
        return replace(
            estimate, **self._unresolved or {"doubt": Doubt.SENSITIVE if self.is_resonant else None}
        )

    def _node(self, number: int) -> tuple[float, ...]:
        """Return the position in the unit box of the node with this number."""
        return tuple(
            axis.edges()[i]
            for axis, i in zip(self._hats.axes, np.unravel_index(number, self._hats.shape))
        )

    @cached_property
    def is_resonant(self) -> bool:
        """Whether a linear equation is too near a resonance for this mesh.

        A finer one may tell them apart.
        """
        traits = self._problem.traits
        operator = self._interior.operator
        if traits.convex or not traits.linear or operator is None:
            return False
        return self._linear[1] is None or self._is_sensitive(
            self._linear[1], operator.mass.numpy(), 0.0
        )

    def _is_sensitive(
        self, solver: SuperLU, slopes: np.ndarray, change: np.ndarray | float
    ) -> bool:
        """Return whether the eigenvalue nearest to 0 is less than the mesh, or a `change` of the
        slopes, can move it.
        """
        mode = np.zeros(len(self._volumes))
        volumes = self._volumes[self._free]
        mode[self._free] = np.random.RandomState(0).random_sample(len(self._free))
        for _ in range(5):  # Inverse iteration.
            mode /= norm_of(mode, self._volumes)
            mode[self._free] = solver.solve(volumes * mode[self._free])
        eigenvalue = 1 / norm_of(mode, self._volumes)
        density = (eigenvalue * self._hats.at_points(mode)) ** 2
        # To first order, an error δ in the reaction's slope moves the eigenvalue by ∫ δ mode². The
        # matrix has only each cell's mean slope, and waves on a mesh have the wrong length.
        per_cell = self._hats.per_cell
        weights = self._weights
        volume = per_cell(weights).clip(1e-300)
        lost = per_cell(density * slopes) - per_cell(slopes) * per_cell(density * weights) / volume
        by_mesh = 4 * np.abs(lost).sum() + DISPERSION * self._radians**2 * np.sum(
            density * (-slopes).clip(0)
        )
        assert self._interior.metric is not None
        # Rounding spoils each row's sum. With convection, the adjoint's mode says which rows count.
        overlap = np.abs(solver.solve(volumes * mode[self._free], "T") * mode[self._free])
        by_rounding = (
            1e-14
            * np.sum(overlap * self._transport.diagonal()[self._free])
            / np.sum(overlap * volumes)
        )
        by_rounding += 1e-7 * np.sum(density * self._interior.metric.mass.numpy())
        return not eigenvalue > 2 * abs(np.sum(density * change)) + by_mesh + by_rounding

    @cached_property
    def _radians(self) -> float:
        """The phase by which the solution's waves advance across the widest cell."""
        sides = zip(self._problem.box.sides, self._hats.axes)
        return (
            max(side * np.diff(axis.edges()).max() for side, axis in sides)
            / self._problem.scales.wave
        )

    def _doubt(self, rough: tuple[str, tuple[float, ...]] | None) -> dict[str, Any]:
        """Return the fields of an `Estimate` that say so, if a datum is too `rough` for the mesh,
        or the waves are.
        """
        if rough:
            return {"doubt": Doubt.ROUGH_DATA, "culprit": rough[0], "worst": rough[1]}
        interior = Sampled(self._interior, self._hats, self._weights)
        if (
            sum(map(bool, self._problem.features.jumps)) > 1
            and (corner := cross_point(interior)) is not None
        ):
            return {"doubt": Doubt.CROSS_POINT, "worst": self._node(corner)}
        return {"doubt": Doubt.SHORT_WAVES} if self._radians > 2 * RADIANS_PER_CELL else {}
