"""Multilinear hat functions on a tensor mesh that follows a problem's data and layers."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import sparse

from oga_ray.kernels.points import Axis
from oga_ray.numerics.gauss import gauss_nodes
from oga_ray.problem.inspection.data.features import Zone
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.quadrature.cells import fitted_axis
from oga_ray.ridges.quadrature.unit_box import spare_cells

NODES = gauss_nodes(3)
WEIGHTS = np.array([5, 8, 5]) / 18
# With these two points per cell in place of Gauss's, a wave's length is right to fourth order.
_BLEND = (0.5 - 6**-0.5, 0.5 + 6**-0.5)
# The most cells along each axis before the data add theirs, by dimension. A factorisation then
# takes about a second.
MOST_CELLS = (1 << 15, 160, 24)
GRADED_CELLS = (24, 8, 3)  # The most cells in one layer, by dimension.
RADIANS_PER_CELL = 0.6  # The phase of a wave across one cell, which gives ten cells to a wave.
# A coefficient's integral per cell; the axes of ∂φ and ∂ψ.
Term = tuple[np.ndarray, int | None, int | None]


def mesh_axes(problem: Inspected, neurons: int, fineness: int) -> list[Axis]:
    """Return a mesh with a few cells to each wiggle of a network's error, and smaller ones towards
    the boundary and jumps.
    """
    dim = problem.box.dim
    sides = problem.box.sides
    scales = problem.scales
    features = problem.features
    usual = (
        max(1024, 2 * neurons),
        max(24, 2.5 * neurons**0.5),
        max(10, 1.6 * neurons ** (1 / 3)),
    )[dim - 1]
    axes = []
    for axis, (side, outflow, zones) in enumerate(zip(sides, scales.outflow, features.zones)):
        jumps = [*features.jumps[axis], *features.edges[axis]]
        zones = [*zones, *features.around_balls(axis)]
        cells = math.ceil(
            min(fineness * max(usual, side / scales.wave / RADIANS_PER_CELL), MOST_CELLS[dim - 1])
        )
        cells += cells % 2
        # Between close faces, what happens at the ends dies out within their distance.
        layer = min(outflow, scales.decay, min(sides) / 4) / side / 2
        graded = _graded(
            1 / cells, min(layer, 1 / cells / (2**12, 4, 1)[dim - 1]), GRADED_CELLS[dim - 1]
        )
        parts = [0.0, 1.0, *(jumps if len(jumps) <= 4 else [])]
        layers: list[Zone] = [
            (part - 2 * size, part + 2 * size, size) for part in parts for size in graded
        ]
        axes.append(
            fitted_axis(cells, NODES, features.breaks(axis), [*zones, *layers], spare_cells(dim))
        )
    return axes


def _graded(usual: float, finest: float, most: int) -> list[float]:
    count = min(most, math.ceil(math.log2(usual / finest) - 1e-9))
    return np.geomspace(finest, usual, count + 1)[:-1].tolist()


def hat_values(axis: Axis, fractions: Sequence[float], slopes: bool = False) -> sparse.csr_array:
    """Return the hats, or their derivatives, with a row for each of these fractions
    of each cell.
    """
    count = len(fractions)
    local = np.stack([1 - np.array(fractions), fractions], axis=1)
    entries = np.tile(local, (axis.cells, 1, 1))
    if slopes:
        entries = np.broadcast_to([-1.0, 1.0], entries.shape) / np.diff(axis.edges())[:, None, None]
    columns = np.arange(axis.cells).repeat(count)[:, None] + np.arange(2)
    rows = np.arange(0, 2 * axis.cells * count + 1, 2)
    return sparse.csr_array(
        (entries.ravel(), columns.ravel(), rows), shape=(axis.cells * count, axis.cells + 1)
    )


@lru_cache(maxsize=8)  # The faces share the interior's axes.
def _tests(axis: Axis) -> list[sparse.csr_array]:
    return [hat_values(axis, NODES, slopes).T.tocsr() for slopes in (False, True)]


def along_axes(matrices: Sequence[sparse.csr_array], values: np.ndarray) -> np.ndarray:
    """Apply the Kronecker product of the matrices."""
    for matrix in matrices:
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.reshape([matrix.shape[0] for matrix in matrices])


class Hats:
    """The hat functions on the product of some axes, with three Gauss points per cell.

    With no axes, there is one.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.shape = [axis.cells + 1 for axis in axes]
        self.cells = [axis.cells for axis in axes]
        self._tests = [_tests(axis) for axis in axes]

    def test(self, values: np.ndarray, along: int | None = None) -> np.ndarray:
        """Sum the values times each hat over the Gauss points, or times its derivative `along` an
        axis.
        """
        return along_axes(
            [pair[axis == along] for axis, pair in enumerate(self._tests)], values
        ).ravel()

    def at_points(self, nodal: np.ndarray) -> np.ndarray:
        return along_axes(self._interpolation, nodal).ravel()

    @cached_property
    def _interpolation(self) -> list[sparse.csr_array]:
        return [hat_values(axis, NODES) for axis in self.axes]

    def match_rises(self, slopes: np.ndarray, ends: np.ndarray, axis: int) -> None:
        """Shift the slopes along an axis so that they integrate, in each cell, to the rise between
        its two `ends`.

        Gauss points alone would miss a steep step between two kinks, just as those that the network
        was trained on.
        """
        before = 3**axis * math.prod(self.cells[:axis])
        cells = self.cells[axis]
        slopes = slopes.reshape(before, cells, 3, -1)
        ends = ends.reshape(before, cells, 2, -1)
        means = (ends[:, :, 1] - ends[:, :, 0]) / np.diff(self.axes[axis].edges())[:, None]
        slopes += (means - sum(weight * slopes[:, :, node] for node, weight in enumerate(WEIGHTS)))[
            :, :, None
        ]

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        """Sum the values over each cell's Gauss points."""
        for axis, cells in enumerate(self.cells):
            lines = values.reshape(math.prod(self.cells[:axis]), 3 * cells, -1)
            values = np.add.reduceat(lines, range(0, 3 * cells, 3), axis=1)
        return values.reshape(self.cells)

    def matrix(self, terms: Sequence[Term]) -> sparse.csr_array:
        """Return the matrix of Σ ∫ c ∂φ ∂ψ over these terms, between all hats φ and ψ."""
        dim = len(self.axes)
        count = math.prod(self.shape)
        value = np.stack([1 - np.array(_BLEND), _BLEND], axis=1)
        slope = np.array([[-1.0, 1.0]] * 2)
        scaled = []
        elements = []
        for integrals, test, trial in terms:
            factors = [
                (slope if j == test else value).T @ (slope if j == trial else value) / 2
                for j in range(dim)
            ]
            elements.append(reduce(np.kron, [np.ones((1, 1)), *factors]).ravel())
            scaled.append((integrals / self.widths(test) / self.widths(trial)).ravel())
        numbers = np.arange(count).reshape(self.shape)
        corners = [
            numbers[tuple(slice(k, k + n) for k, n in zip(at, self.cells))]
            for at in np.ndindex(*[2] * dim)
        ]
        nodes = np.stack([np.ravel(corner) for corner in corners], axis=1)
        entries = np.einsum("tc,te->ce", scaled, elements).ravel()
        where = nodes.repeat(2**dim, axis=1).ravel(), np.tile(nodes, 2**dim).ravel()
        return sparse.coo_array((entries, where), shape=(count, count)).tocsr()

    def widths(self, along: int | None) -> np.ndarray | float:
        """Return the cells' widths along one axis, shaped to broadcast over all cells."""
        if along is None:
            return 1.0
        return np.diff(self.axes[along].edges()).reshape(
            [-1 if j == along else 1 for j in range(len(self.axes))]
        )


class ScatteredHats(Hats):
    """The hat functions of a tensor mesh, on any points (dim, m)."""

    def __init__(self, axes: Sequence[Axis], points: np.ndarray) -> None:
        super().__init__(axes)
        edges = [axis.edges() for axis in axes]
        index = [np.searchsorted(own[1:-1], x, side="right") for own, x in zip(edges, points)]
        self.cell_of = np.ravel_multi_index(index, self.cells)
        self.cell_widths = np.array([np.diff(own)[i] for own, i in zip(edges, index)])  # (dim, m)
        self._fractions = (points - [own[i] for own, i in zip(edges, index)]) / self.cell_widths
        corners = np.array(list(np.ndindex(*[2] * len(axes)))).T
        self._nodes = np.ravel_multi_index(
            tuple(np.array(index)[:, :, None] + corners[:, None]), self.shape
        )
        self._values: dict[int | None, sparse.csr_array] = {}

    def values(self, along: int | None = None) -> sparse.csr_array:
        """Return the hats, or their derivatives, with a row for each point."""
        if along not in self._values:
            entries = np.ones((len(self.cell_of), 1))
            for axis, (fraction, width) in enumerate(zip(self._fractions, self.cell_widths)):
                if axis == along:
                    pair = np.c_[-1 / width, 1 / width]
                else:
                    pair = np.c_[1 - fraction, fraction]
                entries = (entries[:, :, None] * pair[:, None]).reshape(len(entries), -1)
            starts = np.arange(0, entries.size + 1, entries.shape[1])
            shape = (len(entries), math.prod(self.shape))
            self._values[along] = sparse.csr_array(
                (entries.ravel(), self._nodes.ravel(), starts), shape=shape
            )
        return self._values[along]

    def test(self, values: np.ndarray, along: int | None = None) -> np.ndarray:
        return values @ self.values(along)

    def at_points(self, nodal: np.ndarray) -> np.ndarray:
        return self.values() @ nodal

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell_of, values, math.prod(self.cells)).reshape(self.cells)

    def cell_means(self, weighted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return at each point the mean over its cell."""
        return (
            self.per_cell(weighted).ravel()[self.cell_of]
            / self.per_cell(weights).ravel()[self.cell_of]
        )
