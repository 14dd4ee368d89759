"""Up to three dimensions: the error equation, solved with finite elements.

The mesh need not resolve the solution, only the error, and that only roughly.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from oga_ray import kernels
from oga_ray.estimates import pointwise
from oga_ray.estimates.estimate import Doubt, Estimate, norm_of
from oga_ray.estimates.hats import NODES, RADIANS_PER_CELL, Hats, Term, along_axes, hat_values, mesh_axes
from oga_ray.estimates.pointwise import Network
from oga_ray.estimates.resolution import Sampled, missed_load, pinch, rough_datum, soften_cut_cells
from oga_ray.features.scales import scales_of
from oga_ray.features.survey import survey
from oga_ray.forms.assembly import face_region, interior_region
from oga_ray.forms.quadrature import on_grid
from oga_ray.kernels.activations import Activation
from oga_ray.kernels.points import Points, TensorGrid
from oga_ray.problems.box import Face
from oga_ray.problems.fields import sample
from oga_ray.problems.problem import Definition

CPU = torch.device("cpu")
DISPERSION = 0.02  # An eigenvalue's relative error per squared radian of a cell: three times what was seen.
QUADRATURE_FLOOR = 1e-4  # Above this relative error, the mesh's own quadrature hardly shows in the estimate.


def _on(points: Points, network: Network, channels: int = 1) -> Tensor:
    return kernels.evaluate(points, *network, kernels.empty_fields(points, channels))


@dataclass(frozen=True)
class _Wall(Sampled):
    nodes: np.ndarray  # Its hats' numbers in the mesh.
    value: np.ndarray | None  # Of a Dirichlet condition.


class MeshEstimator:
    def __init__(self, problem: Definition, neurons: int, fineness: int) -> None:
        assert problem.equation is not None
        self._problem, self._equation = problem, problem.equation
        self._hats = hats = Hats(mesh_axes(problem, neurons, fineness))
        points, shares = on_grid(hats.axes, CPU)
        self._interior, self._weights = interior_region(problem, points, shares), shares.numpy() * problem.box.volume
        self._volumes = hats.test(self._weights)
        self._cell_ends = [
            TensorGrid([replace(a, nodes=(0.0, 1.0)) if a is axis else a for a in hats.axes], CPU) for axis in hats.axes
        ]
        self._walls = {face: self._wall(face) for face in problem.box.faces}
        self._coverage = np.zeros(len(self._volumes))  # By the Dirichlet walls, which share their edges.
        for wall in self._walls.values():
            if wall.value is not None:
                self._coverage[wall.nodes] += wall.hats.test(wall.weights)
        is_fixed = self._coverage > 0
        is_fixed[0] |= problem.traits.floating
        self._free = np.flatnonzero(~is_fixed)
        self._missed_load = np.zeros(len(self._volumes))
        if any(survey(problem).zones):
            self._missed_load += missed_load(problem, hats.axes, None)
            for face, wall in self._walls.items():
                if wall.value is None:
                    self._missed_load[wall.nodes] += missed_load(problem, hats.axes, face)
        self._unresolved = self._find_doubt()
        soften_cut_cells(Sampled(self._interior, hats, self._weights))
        self._transport = self._without_reaction()

    def _wall(self, face: Face) -> _Wall:
        hats, (points, shares) = self._hats, on_grid(self._hats.axes, CPU, face)
        nodes = np.arange(len(self._volumes)).reshape(hats.shape).take(-face.upper, face.axis).ravel()
        value = None
        if self._equation.conditions[face].type == "dirichlet":
            x = self._problem.box.from_unit(points.coordinates)
            value = sample(partial(self._equation.boundary_value, face), x).numpy()
        own = Hats([axis for j, axis in enumerate(hats.axes) if j != face.axis])
        return _Wall(face_region(self._problem, face, points, shares), own, shares.numpy(), nodes, value)

    def _without_reaction(self) -> sparse.csr_array:
        hats, operator = self._hats, self._interior.operator
        terms: list[Term] = []
        assert operator is not None and operator.stiffness is not None
        diffusion = hats.per_cell(operator.stiffness.numpy())
        for axis in range(len(hats.axes)):
            stiffness = diffusion * (1.0 if operator.stretch is None else float(operator.stretch[axis]))
            if operator.drift is not None:
                drift = hats.per_cell(operator.drift[axis].numpy())
                terms.append((drift, None, axis))
                peclet = np.maximum(np.abs(drift) * hats.widths(axis) / (2 * stiffness), 1e-8)
                stiffness = stiffness * peclet / np.tanh(peclet)  # Exponential fitting: upwind, where need be.
            terms.append((stiffness, axis, axis))
        matrix = hats.matrix(terms)
        for wall in self._walls.values():
            if wall.value is None and wall.region.operator:
                own = wall.hats.matrix([(wall.hats.per_cell(wall.region.operator.mass.numpy()), None, None)]).tocoo()
                matrix += sparse.coo_array((own.data, (wall.nodes[own.row], wall.nodes[own.col])), shape=matrix.shape)
        return matrix

    def _mass(self, weighted: np.ndarray) -> sparse.csr_array:
        return self._hats.matrix([(self._hats.per_cell(weighted), None, None)])

    def _factored(self, slopes: np.ndarray) -> tuple[sparse.csr_array, Any]:
        """The operator with these weighted slopes of the reaction, and a solver that is None if it is singular."""
        matrix = self._transport + self._mass(slopes) if slopes.any() else self._transport
        try:
            free = matrix[self._free][:, self._free].tocsc()
            return matrix, splu(free, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError:
            return matrix, None

    @cached_property
    def _linear(self) -> tuple[sparse.csr_array, Any]:
        assert self._interior.operator is not None
        return self._factored(self._interior.operator.mass.numpy())

    def __call__(self, activation: Activation, neurons: Tensor, coefficients: Tensor) -> Estimate:
        network = activation, neurons, coefficients
        return self._solved(network, *self._weak_residual(network))

    def of_smooth(self, activation: Activation, neurons: Tensor, coefficients: Tensor) -> Estimate:
        """For a network with a pointwise residual, whose error may be far below that of the mesh's quadrature."""
        network, rough = (activation, neurons, coefficients), self(activation, neurons, coefficients)
        if not rough.relative < QUADRATURE_FLOOR or any(survey(self._problem).jumps):
            return rough
        fine = self._solved(network, *self._pointwise_residual(network))
        return fine if 3 * fine.error < rough.error else rough  # Near a corner, the weak residual sees more.

    def _weak_residual(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """u at the points, and the residual against each hat."""
        hats, interior = self._hats, self._interior
        fields = _on(interior.points, network, interior.channels)
        for axis, ends in enumerate(self._cell_ends):
            hats.match_rises(fields[1 + axis].numpy(), _on(ends, network).numpy(), axis)
        u = fields[0].numpy().copy()
        value, *fluxes = interior.to_residual(fields).numpy()
        residual = hats.test(value) + sum(hats.test(flux, axis) for axis, flux in enumerate(fluxes))
        residual -= self._missed_load
        for wall in self._walls.values():
            if wall.value is None:
                trace = _on(wall.region.points, network)
                residual[wall.nodes] += wall.hats.test(wall.region.to_residual(trace)[0].numpy())
        return u, residual

    def _pointwise_residual(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        box = self._problem.box
        u, left = pointwise.inside(self._problem, self._interior.points.coordinates, network)
        residual = self._hats.test(self._weights * (left - self._source).numpy())
        for face, wall in self._walls.items():
            if wall.value is None:
                defect = pointwise.flux_defect(self._problem, face, wall.region.points.coordinates, network).numpy()
                residual[wall.nodes] += wall.hats.test(wall.weights * defect) * box.volume / box.sides[face.axis]
        return u.numpy(), residual

    @cached_property
    def _source(self) -> Tensor:
        return sample(self._equation.source, self._problem.box.from_unit(self._interior.points.coordinates))

    def _solved(self, network: Network, u: np.ndarray, residual: np.ndarray) -> Estimate:
        interior, weights, error = self._interior, self._weights, np.zeros_like(residual)
        for wall in self._walls.values():
            if wall.value is not None:
                defect = wall.hats.test(wall.weights * (wall.value - _on(wall.region.points, network)[0].numpy()))
                error[wall.nodes] += defect / self._coverage[wall.nodes]
        if self._problem.traits.floating:
            residual -= self._volumes * (residual.sum() / self._volumes.sum())

        slopes = interior.reaction_slope(torch.from_numpy(u)).numpy() if interior.reaction_slope else None
        matrix, solver = self._linear if slopes is None else self._factored(slopes)
        outside = norm_of(u - u.clip(*self._equation.range), weights)
        if solver is None or not np.isfinite(residual).all():
            is_solved = not (residual.any() or error.any())
            return Estimate(0.0 if is_solved else math.inf, norm_of(u, weights), self._node(0), outside)
        error[self._free] = solver.solve(-(residual + matrix @ error)[self._free])
        if self._problem.traits.floating:
            error -= (np.sum(error * self._volumes) + np.sum(u * weights)) / self._volumes.sum()
        corrected = u + self._at_points(error)
        worst = self._node(int(np.abs(error).argmax()))
        estimate = Estimate(norm_of(error, self._volumes), norm_of(corrected, weights), worst, outside)
        if slopes is not None and interior.reaction_slope and not self._problem.traits.convex:
            # By the maximum principle, a stable operator answers a positive source with a positive function.
            response = solver.solve(self._volumes[self._free])
            estimate = replace(estimate, unstable=bool(response.min() < -0.05 * np.abs(response).max()))
            change = interior.reaction_slope(torch.from_numpy(corrected)).numpy() - slopes
            if self._is_sensitive(solver, slopes, change):
                return replace(estimate, doubt=Doubt.SENSITIVE)
        return replace(estimate, **self._unresolved or {"doubt": Doubt.SENSITIVE if self.is_resonant else None})

    @cached_property
    def _interpolation(self) -> list[sparse.csr_array]:
        return [hat_values(axis, NODES) for axis in self._hats.axes]

    def _at_points(self, nodal: np.ndarray) -> np.ndarray:
        return along_axes(self._interpolation, nodal).ravel()

    def _node(self, number: int) -> tuple[float, ...]:
        return tuple(axis.edges()[i] for axis, i in zip(self._hats.axes, np.unravel_index(number, self._hats.shape)))

    @cached_property
    def is_resonant(self) -> bool:
        """Of a linear equation. A finer mesh may tell it apart from the resonance."""
        traits, operator = self._problem.traits, self._interior.operator
        if traits.convex or not traits.linear or operator is None:
            return False
        return self._linear[1] is None or self._is_sensitive(self._linear[1], operator.mass.numpy(), 0.0)

    def _is_sensitive(self, solver: Any, slopes: np.ndarray, change: np.ndarray | float) -> bool:
        """Whether the eigenvalue nearest to 0 is less than the mesh, or a `change` of the slopes, can move it."""
        mode, volumes = np.zeros(len(self._volumes)), self._volumes[self._free]
        mode[self._free] = np.random.RandomState(0).random_sample(len(self._free))
        for _ in range(5):
            mode /= norm_of(mode, self._volumes)
            mode[self._free] = solver.solve(volumes * mode[self._free])
        eigenvalue = 1 / norm_of(mode, self._volumes)
        density = (eigenvalue * self._at_points(mode)) ** 2
        # The matrix has each cell's mean slope. Its other errors are of that size, or else those of a wave's length.
        per_cell, weights = self._hats.per_cell, self._weights
        lost = per_cell(density * slopes) - per_cell(slopes) * per_cell(density * weights) / per_cell(weights)
        by_mesh = 4 * np.abs(lost).sum() + DISPERSION * self._radians**2 * np.sum(density * (-slopes).clip(0))
        assert self._interior.metric is not None
        # Rounding spoils each row's sum. With convection, the adjoint's mode says which rows count.
        overlap = np.abs(solver.solve(volumes * mode[self._free], "T") * mode[self._free])
        by_rounding = 1e-14 * np.sum(overlap * self._transport.diagonal()[self._free]) / np.sum(overlap * volumes)
        by_rounding += 1e-7 * np.sum(density * self._interior.metric.mass.numpy())
        return not eigenvalue > 2 * abs(np.sum(density * change)) + by_mesh + by_rounding

    @cached_property
    def _radians(self) -> float:
        """Of the solution's waves, in the widest cell."""
        sides = zip(self._problem.box.sides, self._hats.axes)
        return max(side * np.diff(axis.edges()).max() for side, axis in sides) / scales_of(self._problem).wave

    def _find_doubt(self) -> dict[str, Any]:
        """The fields of an `Estimate` that say so, if the mesh does not resolve the data or the waves."""
        interior = Sampled(self._interior, self._hats, self._weights)
        if rough := rough_datum(interior, self._walls):
            return {"doubt": Doubt.ROUGH_DATA, "culprit": rough[0], "worst": rough[1]}
        if sum(map(bool, survey(self._problem).jumps)) > 1 and (corner := pinch(interior)) is not None:
            return {"doubt": Doubt.PINCH, "worst": self._node(corner)}
        return {"doubt": Doubt.SHORT_WAVES} if self._radians > 2 * RADIANS_PER_CELL else {}
