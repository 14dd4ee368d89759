"""The mesh of a domain that is no plain box. The residual is integrated on cut cells, and Dirichlet values are
penalised.

The matrix spreads a cut cell's coefficients over all of it. That is rough, but no sliver makes it singular.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from oga_ray.estimates import pointwise
from oga_ray.estimates.hats import ScatteredHats, mesh_axes
from oga_ray.estimates.mesh import MeshEstimator, on
from oga_ray.estimates.pointwise import CPU, Network
from oga_ray.estimates.resolution import CUT
from oga_ray.galerkin.assembly import boundary_region
from oga_ray.galerkin.form import Region
from oga_ray.inspection.problem import Inspected
from oga_ray.problems.boundary import BoundaryPart
from oga_ray.quadrature import measures
from oga_ray.quadrature.unit_box import gauss_nodes

ORDERS = (6, 4, 3)  # Gauss points per cell and axis: where it is affordable, more than the training rule has.
PENALTY = 20.0  # In units of diffusion / cell. The boundary then seems to lie a twentieth of a cell further out.
ROUGH = 0.5  # Of a datum's integral, for what its cells' means miss. Ten cells to a wave leave a fifth.


@dataclass(frozen=True)
class _Piece:
    part: BoundaryPart
    region: Region
    hats: ScatteredHats
    weights: np.ndarray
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
        self._unresolved = self._doubt(self._rough_datum(hats))
        self._soften(hats)
        self._transport = self._inner_transport()
        for piece in self._pieces:
            self._transport += piece.hats.values().T @ sparse.diags_array(piece.mass) @ piece.hats.values()

    def _piece(self, part: BoundaryPart) -> _Piece:
        points, weights, normal = measures.part_on_axes(part, self._hats.axes, CPU)
        region = boundary_region(self._problem, part, points, weights, normal)
        # From just inside, as a face may lie on the edge of a cell that is cut away.
        hats = ScatteredHats(self._hats.axes, (points.coordinates - 1e-11 * normal.T).numpy())
        mass = region.operator.mass.numpy() if region.operator else np.zeros(points.count)
        if region.operator and region.operator.drift is not None:
            mass = PENALTY * np.linalg.norm(region.operator.drift.numpy() / hats.cell_widths, axis=0)
        return _Piece(part, region, hats, weights.numpy(), normal, mass)

    @property
    def _stiffness(self) -> np.ndarray:
        assert self._interior.operator and self._interior.operator.stiffness is not None
        return self._interior.operator.stiffness.numpy()

    def _rough_datum(self, hats: ScatteredHats) -> tuple[str, tuple[float, ...]] | None:
        """The name and the roughest point of a datum that the cells' means do not resolve, if there is one."""
        assert self._interior.operator is not None
        if boundary_peak := self._problem.features.boundary_peak:
            return boundary_peak.name, boundary_peak.point
        inside = self._interior, hats, self._weights
        loads = {"source": inside} | {f"value on {p.part.name}": (p.region, p.hats, p.weights) for p in self._pieces}
        sizes = {name: float(region.load[0].abs().sum()) for name, (region, *_) in loads.items()}
        checks = [
            ("diffusion", *inside, self._stiffness),
            ("diffusion", *inside, self._weights**2 / self._stiffness),
            ("reaction", *inside, self._interior.operator.mass.numpy()),
            *(
                (n, *part, part[0].load[0].numpy())
                for n, part in loads.items()
                if sizes[n] > 1e-9 * max(sizes.values())
            ),
        ]
        for name, region, own, weights, weighted in checks:
            rough = np.abs(weighted - weights * own.cell_means(weighted, weights))
            if rough.sum() > ROUGH * np.abs(weighted).sum():
                return name, tuple(region.points.coordinates[:, rough.argmax()].tolist())
        return None

    def _soften(self, hats: ScatteredHats) -> None:
        """Give each cell that an interface cuts the harmonic mean of its diffusion, so the estimate errs upwards."""
        weights, stiffness = self._weights, self._stiffness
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
                residual += piece.hats.test(piece.mass * defect + (region.operator.drift * trace[1:]).sum(0).numpy())
            else:
                residual += piece.hats.test(region.to_residual(trace)[0].numpy())
        return u, residual

    def _boundary_defects(self, network: Network) -> np.ndarray:
        residual = np.zeros(len(self._volumes))
        for piece in self._pieces:
            defect = pointwise.defect(self._problem, piece.part, piece.region.points.coordinates, piece.normal, network)
            is_fixed = piece.part.condition.type == "dirichlet"
            residual += piece.hats.test((piece.mass if is_fixed else piece.weights) * defect.numpy())
        return residual
