"""Derivatives of local neurons at scattered points. All coordinates are those of the unit box."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.local import cpu
from oga_ray.kernels.local.cpu import LANES as LANES
from oga_ray.kernels.local.neurons import Neurons, chain_rule
from oga_ray.kernels.local.ranges import MomentRanges
from oga_ray.kernels.simd.memory import large_empty
from oga_ray.numerics.device import current_device, to_device, to_host
from oga_ray.numerics.team import side_by_side
from oga_ray.problem.derivatives import VALUE, Derivative

# The most entries of a temporary matrix: so few that it stays in the cache, or on a GPU so many
# that one wait serves all.
TILES = {"cpu": 1 << 20, "cuda": 1 << 28}


def on_gpu() -> ModuleType:
    from oga_ray.kernels.local import cuda  # Triton comes only with a CUDA build of torch.

    return cuda


def zeros(rows: int, columns: int) -> Tensor:
    """Return a large matrix of zeros on the current device. On the CPU all threads clear it."""
    device = current_device()
    if device.type != "cpu":
        return torch.zeros(rows, columns, dtype=torch.float64, device=device)
    matrix = large_empty((rows, columns))
    step = 1 + TILES["cpu"] // columns
    side_by_side(lambda start: matrix[start : start + step].fill(0.0), range(0, rows, step))
    return torch.from_numpy(matrix)


def tree_moments(
    out: Tensor,
    ends: np.ndarray,
    nodes: np.ndarray,
    factors: np.ndarray,
    tree: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Do `cpu.tree_moments` on the device that has the matrix `out`."""
    if out.is_cpu:
        cpu.tree_moments(out.numpy(), ends, nodes, factors, tree, rows)
        return
    start, end = ends.tolist()
    ranges = MomentRanges.of(start, nodes, factors, tree, rows)
    on_gpu().range_moments(out, *map(to_device, ranges), end)


@dataclass(frozen=True)
class Sites:
    """Points (m, dim) with their subdomains, and the derivatives that are wanted there, in a box
    with these sides.
    """

    points: np.ndarray
    subdomains: np.ndarray
    sides: tuple[float, ...]
    space: int
    terms: tuple[Derivative, ...] = (VALUE,)

    @cached_property
    def _packed(self) -> np.ndarray:
        packed = np.zeros((len(self.sides) + 1, len(self.points) + -len(self.points) % LANES))
        packed[:-1, : len(self.points)] = self.points.T
        packed[-1, : len(self.points)] = self.subdomains
        return packed

    def jet(self, neurons: Neurons, coefficients: np.ndarray) -> np.ndarray:
        """Return the derivatives (terms, m) of a network."""
        factors, rule = chain_rule(self.terms, self.space, self.sides)
        ranges = self._ranges(rule, neurons)
        tables = self._packed, neurons.table, np.ascontiguousarray(coefficients), rule, ranges
        if current_device().type == "cpu":
            sums = np.zeros((len(rule), self._packed.shape[1]))
            cpu.add_sums(*tables, sums)
        else:
            sums = to_host(on_gpu().sums(*map(to_device, tables)))
        jet = np.zeros((len(self.terms), len(self.points)))
        for term, factor, row in zip(rule[:, 0], factors, sums):
            jet[term] += factor * row[: len(self.points)]
        return jet

    def add_features(self, neurons: Neurons, slopes: np.ndarray, out: Tensor, start: int) -> None:
        """Add Σ slopes × derivatives of each neuron to its row of `out`, from the column `start`
        on.
        """
        if not (
            out.is_contiguous()
            and len(out) >= len(neurons)
            and out.shape[1] >= start + self._packed.shape[1]
        ):
            raise ValueError(
                f"the output {out.shape} does not fit {len(neurons)} neurons and the points"
            )
        factors, rule = chain_rule(self.terms, self.space, self.sides)
        used = slopes[rule[:, 0]].any(1)
        scaled = np.zeros((used.sum(), self._packed.shape[1]))
        scaled[:, : len(self.points)] = slopes[rule[used, 0]] * factors[used, None]
        ranges = self._ranges(rule[used], neurons)
        tables = self._packed, neurons.table, rule[used], ranges, scaled
        if out.is_cpu:
            cpu.add_features(*tables, out.numpy(), start)
        else:
            on_gpu().add_features(*map(to_device, tables), out, start)

    def sums(self, neurons: Neurons, slopes: np.ndarray) -> np.ndarray:
        """Return for each neuron the sum of slopes × derivatives over all the points."""
        sums = np.zeros(len(neurons))
        step = 1 + TILES[current_device().type] // self._packed.shape[1]
        for first in range(0, len(neurons), step):
            some = neurons[first : first + step]
            out = zeros(len(some), self._packed.shape[1])
            self.add_features(some, slopes, out, 0)
            sums[first : first + step] = out.numpy().sum(1) if out.is_cpu else to_host(out.sum(1))
        return sums

    def _ranges(self, rule: np.ndarray, neurons: Neurons) -> np.ndarray:
        """Return for each neuron where the rows of the chain rule for its unknown begin and end."""
        unknowns = np.array([term.unknown for term in self.terms])[rule[:, 0]]
        return np.searchsorted(unknowns, neurons.unknown[:, None] + [0, 1])


def unresolved(
    cells: np.ndarray, neurons: Neurons, coefficients: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return how much of each neuron may pass between the points of the cells, where its argument
    spans more than `limit`.

    A row of `cells` has the lower and the upper corner, a weight and a subdomain. Returns the
    weighted squares: summed for each neuron, and with the `coefficients` for each cell and axis.
    """
    by_neuron = np.zeros(len(neurons))
    by_cell = np.zeros((cpu.TASKS, len(cells), neurons.dim))
    cpu.add_unresolved(
        cells, neurons.table, float(limit), by_neuron, by_cell, np.ascontiguousarray(coefficients)
    )
    return by_neuron, by_cell.sum(0)


def load_kernels() -> None:
    """Compile the kernels or load them from the cache, so that a run does not count that as its own
    time.
    """
    neurons = Neurons.blank(1, 1)
    sites = Sites(np.zeros((1, 1)), np.zeros(1), (1.0,), 1)
    out = zeros(1, LANES)
    sites.add_features(neurons, sites.jet(neurons, np.ones(1)), out, 0)
    unresolved(np.zeros((1, 4)), neurons, np.ones(1), 1.0)
    tree_moments(
        out,
        np.array([0, 1]),
        np.zeros(1, np.int64),
        np.ones((1, 1)),
        np.zeros((1, 2)),
        np.zeros((1, 3)),
    )
