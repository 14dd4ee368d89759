"""The mesh of a domain that is no plain box. It has cut cells, and penalises Dirichlet values.

The matrix spreads a cut cell's coefficients over all of it. That is rough, but no sliver makes it
singular.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from oga_ray.numerics.gauss import gauss_nodes
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.ridges.estimates import pointwise
from oga_ray.ridges.estimates.hats import ScatteredHats, mesh_axes
from oga_ray.ridges.estimates.mesh import MeshEstimator, on
from oga_ray.ridges.estimates.pointwise import CPU, Network
from oga_ray.ridges.estimates.resolution import CUT, Sampled, rough_datum
from oga_ray.ridges.galerkin.assembly import boundary_region
from oga_ray.ridges.quadrature import measures

# The Gauss points along each axis of a cell, by dimension: where it is affordable, more than in
# training.
ORDERS = (6, 4, 3)
# The penalty, in units of diffusion / cell. The boundary then seems to lie a twentieth of a cell
# further out.
PENALTY = 20.0


@dataclass(frozen=True)
class _Cut(Sampled):
    """A region on scattered points. A cell resolves only a datum's mean."""

    hats: ScatteredHats
    rough_share = 0.5  # Ten cells to a wave leave a fifth.

    def off_the_boundary(self) -> np.ndarray:
        return np.ones_like(self.weights)

    def roughness(self, weighted: np.ndarray) -> np.ndarray:
        return np.abs(weighted - self.weights * self.hats.cell_means(weighted, self.weights))


@dataclass(frozen=True)
class _Piece(_Cut):
    part: BoundaryPart
    normal: Tensor
    mass: np.ndarray  # Weighted: a Robin coefficient, or the penalty.


class CutMesh(MeshEstimator):
    """The finite element estimator on a tensor mesh that need not follow the boundary."""

    def __init__(self, problem: Inspected, neurons: int, fineness: int) -> None:
        nodes = gauss_nodes(ORDERS[problem.box.dim - 1])
        axes = [replace(axis, nodes=nodes) for axis in mesh_axes(problem, neurons, fineness)]
        points, shares = measures.on_axes(problem, axes, CPU)
        hats = ScatteredHats(axes, points.coordinates.numpy())
        super().__init__(problem, hats, points, shares)
        self._pieces = [self._piece(part) for part in self._equation.boundary]
        self._free = np.flatnonzero(self._volumes > 0)[int(problem.traits.has_null_space) :]
        interior = _Cut(self._interior, hats, self._weights)
        peak = problem.features.boundary_peak
        loaded = {f"value on {piece.part.name}": piece for piece in self._pieces}
        self._unresolved = self._doubt(
            (peak.name, peak.point) if peak else rough_datum(interior, loaded)
        )
        self._soften(interior)
        self._transport = self._inner_transport()
        for piece in self._pieces:
            self._transport += (
                piece.hats.values().T @ sparse.diags_array(piece.mass) @ piece.hats.values()
            )

    def _piece(self, part: BoundaryPart) -> _Piece:
        points, weights, normal = measures.part_on_axes(part, self._hats.axes, CPU)
        region = boundary_region(self._problem, part, points, weights, normal)
        # From just inside, as a face may lie on the edge of a cell that is cut away.
        hats = ScatteredHats(self._hats.axes, (points.coordinates - 1e-11 * normal.T).numpy())
        mass = region.operator.mass.numpy() if region.operator else np.zeros(points.count)
        if region.operator and region.operator.drift is not None:
            mass = PENALTY * np.linalg.norm(
                region.operator.drift.numpy() / hats.cell_widths, axis=0
            )
        return _Piece(region, hats, weights.numpy(), part, normal, mass)

    def _soften(self, interior: _Cut) -> None:
        """Give each cell that an interface cuts the harmonic mean of its diffusion, so the estimate
        errs upwards.
        """
        hats = interior.hats
        weights = interior.weights
        stiffness = interior.stiffness
        harmonic = 1 / hats.cell_means(weights**2 / stiffness, weights)
        is_cut = harmonic < CUT * hats.cell_means(stiffness, weights)
        if self._interior.operator and (cross := self._interior.operator.cross) is not None:
            cross *= torch.from_numpy(np.where(is_cut, harmonic * weights / stiffness, 1.0))
        np.multiply(harmonic, weights, out=stiffness, where=is_cut)

    def _weak_residual(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        fields = on(self._interior.points, network, self._interior.channels)
        u = fields[0].numpy().copy()
        residual = self._against_hats(fields)
        for piece in self._pieces:
            region = piece.region
            trace = on(region.points, network, region.channels)
            if region.operator and region.operator.drift is not None:
                defect = (trace[0] - region.load[0] / region.operator.mass).numpy()
                residual += piece.hats.test(
                    piece.mass * defect + (region.operator.drift * trace[1:]).sum(0).numpy()
                )
            else:
                residual += piece.hats.test(region.to_residual(trace)[0].numpy())
        return u, residual

    def _boundary_defects(self, network: Network) -> np.ndarray:
        residual = np.zeros(len(self._volumes))
        for piece in self._pieces:
            defect = pointwise.defect(
                self._problem, piece.part, piece.region.points.coordinates, piece.normal, network
            )
            is_fixed = piece.part.condition.type == "dirichlet"
            residual += piece.hats.test(
                (piece.mass if is_fixed else piece.weights) * defect.numpy()
            )
        return residual
