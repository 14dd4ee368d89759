"""The mesh of a box with one condition on each face: all is a tensor product, and Dirichlet nodes
are fixed.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import TensorGrid
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.ridges.estimates import pointwise
from oga_ray.ridges.estimates.hats import Hats, mesh_axes
from oga_ray.ridges.estimates.mesh import MeshEstimator, on
from oga_ray.ridges.estimates.pointwise import CPU, Network
from oga_ray.ridges.estimates.resolution import Sampled, missed_load, rough_datum, soften_cut_cells
from oga_ray.ridges.galerkin.assembly import boundary_region
from oga_ray.ridges.quadrature.unit_box import on_grid


@dataclass(frozen=True)
class _MeshFace(Sampled):
    """One face of the box, with the hats on it."""

    nodes: np.ndarray  # Its hats' numbers in the mesh.
    value: np.ndarray | None  # Of a Dirichlet condition.


class BoxMesh(MeshEstimator):
    """The finite element estimator on a box.

    The error at a Dirichlet node is the network's defect around it.
    """

    def __init__(self, problem: Inspected, neurons: int, fineness: int) -> None:
        hats = Hats(mesh_axes(problem, neurons, fineness))
        super().__init__(problem, hats, *on_grid(hats.axes, CPU))
        self._cell_ends = [
            TensorGrid([replace(a, nodes=(0.0, 1.0)) if a is axis else a for a in hats.axes], CPU)
            for axis in hats.axes
        ]
        self._faces = {part: self._face(part) for part in self._equation.boundary}
        # By the Dirichlet faces, which share their edges.
        self._coverage = np.zeros(len(self._volumes))
        for face in self._faces.values():
            if face.value is not None:
                self._coverage[face.nodes] += face.hats.test(face.weights)
        is_fixed = self._coverage > 0
        is_fixed[0] |= problem.traits.has_null_space
        self._free = np.flatnonzero(~is_fixed)
        self._missed_load = np.zeros(len(self._volumes))
        if any(problem.features.zones):
            self._missed_load += missed_load(problem, hats.axes, None)
            for part, face in self._faces.items():
                if face.value is None:
                    self._missed_load[face.nodes] += missed_load(problem, hats.axes, part)
        interior = Sampled(self._interior, hats, self._weights)
        loaded = {f"value on {part.name}": face for part, face in self._faces.items()}
        self._unresolved = self._doubt(rough_datum(interior, loaded))
        soften_cut_cells(interior)
        self._transport = self._inner_transport()
        for face in self._faces.values():
            if face.value is None and face.region.operator:
                own = face.hats.matrix(
                    [(face.hats.per_cell(face.region.operator.mass.numpy()), None, None)]
                ).tocoo()
                places = face.nodes[own.row], face.nodes[own.col]
                self._transport += sparse.coo_array((own.data, places), shape=self._transport.shape)

    def _face(self, part: BoundaryPart) -> _MeshFace:
        assert part.face is not None
        hats = self._hats
        points, shares = on_grid(self._hats.axes, CPU, part.face)
        nodes = (
            np.arange(len(self._volumes))
            .reshape(hats.shape)
            .take(-part.face.upper, part.face.axis)
            .ravel()
        )
        x = self._problem.box.from_unit(points.coordinates)
        value = None
        if part.condition.type == "dirichlet":
            value = sample(partial(self._equation.boundary_value, part), x).numpy()
        region = boundary_region(self._problem, part, points, shares * part.area, part.normal(x))
        own = Hats([axis for j, axis in enumerate(hats.axes) if j != part.face.axis])
        return _MeshFace(region, own, shares.numpy(), nodes, value)

    def _weak_residual(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        fields = on(self._interior.points, network, self._interior.channels)
        # For ReLU, the values alone would take a kernel of their own, which is a tenth of a first
        # solve's wait.
        channels = len(fields) if isinstance(network[0], Relu) else 1
        for axis, ends in enumerate(self._cell_ends):
            self._hats.match_rises(
                fields[1 + axis].numpy(), on(ends, network, channels)[:1].numpy(), axis
            )
        u = fields[0].numpy().copy()
        residual = self._against_hats(fields) - self._missed_load
        for face in self._faces.values():
            if face.value is None:
                trace = on(face.region.points, network)
                residual[face.nodes] += face.hats.test(face.region.to_residual(trace)[0].numpy())
        return u, residual

    def _boundary_defects(self, network: Network) -> np.ndarray:
        residual = np.zeros(len(self._volumes))
        for part, face in self._faces.items():
            if face.value is None:
                unit = face.region.points.coordinates
                defect = pointwise.defect(
                    self._problem, part, unit, part.normal(unit.T), network
                ).numpy()
                residual[face.nodes] += face.hats.test(face.weights * defect) * part.area
        return residual

    def _known_error(self, network: Network) -> np.ndarray:
        error = np.zeros(len(self._volumes))
        for face in self._faces.values():
            if face.value is not None:
                defect = face.hats.test(
                    face.weights * (face.value - on(face.region.points, network)[0].numpy())
                )
                error[face.nodes] += defect / self._coverage[face.nodes]
        return error
