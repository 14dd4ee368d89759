"""Line sums for ReLU^k on tensor grids, on the CPU.

On one grid line, with z the centred coordinate along it, a neuron is w^k (z + s)^k on one side of
the cut z = -s and zero on the other. Running sums of r z^p from both ends of the line therefore
give a neuron's share of `pair` from one table row, by Horner's rule in s. `evaluate` is the
adjoint: each neuron adds its powers of s to the row at its cut, and running sums spread them. A
call costs O(points + neurons lines).

A table row holds k + 1 groups of channels: the value alone, or four of the value and the
derivatives. Rows 0 to L serve neurons that are alive above the cut, and rows L + 1 to 2L + 1 those
alive below it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels.activations import Relu
from oga_ray.kernels.lines import steps
from oga_ray.kernels.lines.steps import GridLines, Scratch
from oga_ray.kernels.points import Axis, TensorGrid
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.jit import chunk_count, chunk_range, helper, kernel
from oga_ray.kernels.simd.memory import aligned_zeros
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import Lanes, item, load, store

MOST_CHANNELS = 4  # The most channels that one pass handles.
# The numbers of cells that a segment may have. A lone line is cut into equal segments, for the
# cache and for the threads.
SEGMENT_CELLS = range(256, 7, -1)


def _pieces(axis: Axis) -> ndarray:
    if not axis.bends:
        return np.empty((0, 3))
    numbers, positions = axis.pieces()
    densities = np.diff(numbers) / np.diff(positions)
    return np.stack([densities, (0.5 - positions[:-1]) * densities, np.diff(numbers)], axis=1)


def _plan(grid: TensorGrid, degree: int, channels: range, width: int) -> tuple[Any, ...]:
    """Return the kernels' description of the grid, for some channels in `width` lanes."""
    axis = grid.axes[grid.line_axis]
    centres = grid.line_centres.numpy().T.copy()
    cells = axis.cells
    if len(centres) == 1 and not axis.bends:
        cells = next((count for count in SEGMENT_CELLS if axis.cells % count == 0), cells)
        centres = centres.repeat(axis.cells // cells, axis=0)
        centres[:, grid.line_axis] += (np.arange(len(centres)) + 0.5) / len(centres) - 0.5
    z = axis.coordinates()[: cells * len(axis.nodes)] - 0.5 * cells / axis.cells
    # The coefficient of s^q in (z + s)^order. Torch aligns it to a cache line.
    powers = torch.zeros(len(z), degree + 1, width, dtype=torch.float64, device="cpu").numpy()
    for lane in range(width):
        order = degree if channels.start + lane == 0 else degree - 1
        for q in range(order + 1):
            powers[:, q, lane] = math.comb(order, q) * z ** (order - q)
    chunks = chunk_count(len(centres), max(1, 4096 // len(z)))
    cuts = axis.cells, cells, _pieces(axis), np.array(axis.nodes)
    lines = GridLines(centres, grid.line_axis, *cuts, powers, channels.start, len(channels), chunks)
    return lines, (0,) * (degree + 1), (0.0,) * width


def _plans(grid: TensorGrid, degree: int, channels: int) -> list[tuple[Any, ...]]:
    # A face has few points, so it takes the interior's kernels rather than wait for its own to
    # compile.
    width = 1 if channels == 1 and min(map(len, grid.axes)) > 1 else MOST_CHANNELS
    return [
        _plan(grid, degree, range(channels)[first : first + width], width)
        for first in range(0, channels, width)
    ]


@helper
def _pair_chunk(
    task: int,
    lines: GridLines,
    orders: Lanes,
    lanes: Lanes,
    terms: ndarray,
    fields: ndarray,
    sums: ndarray,
) -> None:
    length = len(lines.powers)
    size = len(orders) * len(lanes)
    work = steps.scratch(lines.powers, terms)
    begin, end = chunk_range(task, lines.chunks, len(lines.centres))
    for line in range(begin, end):
        if steps.read_line(fields, lines.first, line, length, lanes, work.local):
            steps.locate(terms, lines, line, size, np.int64(0), length, work)
            steps.add_shares(work, np.int64(0), length, lines.powers, orders, lanes, sums[task])


@kernel
def _pair(
    lines: GridLines, orders: Lanes, lanes: Lanes, neurons: ndarray, fields: ndarray, out: ndarray
) -> None:
    terms, factors = steps.describe(neurons, lines, orders, lanes)
    sums = aligned_zeros((lines.chunks, len(neurons), len(lanes)), out)
    in_parallel(_pair_chunk, lines.chunks, (lines, orders, lanes, terms, fields, sums))
    steps.collect(sums, factors, out)


@helper
def _evaluate_chunk(
    task: int,
    lines: GridLines,
    orders: Lanes,
    lanes: Lanes,
    terms: ndarray,
    factors: ndarray,
    out: ndarray,
) -> None:
    length = len(lines.powers)
    size = len(orders) * len(lanes)
    work = steps.scratch(lines.powers, terms)
    begin, end = chunk_range(task, lines.chunks, len(lines.centres))
    for line in range(begin, end):
        steps.locate(terms, lines, line, size, np.int64(0), length, work)
        steps.spread(factors, lines.powers, orders, lanes, work)
        steps.write_line(work.local, lines.first, line, length, lanes, out)


@kernel
def _evaluate(
    lines: GridLines,
    orders: Lanes,
    lanes: Lanes,
    neurons: ndarray,
    coefficients: ndarray,
    out: ndarray,
) -> None:
    terms, factors = steps.describe(neurons, lines, orders, lanes)
    for i in range(len(factors)):
        for lane in range(len(lanes)):
            factors[i, lane] *= coefficients[i]
    in_parallel(_evaluate_chunk, lines.chunks, (lines, orders, lanes, terms, factors, out))


class _Metric(NamedTuple):
    mass: ndarray
    stiffness: ndarray
    split: ndarray  # Each channel's factor on the mass, then on the stiffness.


@helper
def _weigh_neuron(
    factors: ndarray,
    powers: ndarray,
    orders: Lanes,
    lanes: Lanes,
    metric: _Metric,
    line: int,
    alive: Any,
    work: Scratch,
) -> None:
    """Write one neuron's channels, times the mass or the stiffness, at the points where it is
    `alive`.
    """
    width = len(lanes)
    zero = simd.zeros(lanes)
    offset = line * len(powers)
    mass, stiffness, split = metric
    local = work.local
    row = simd.geometric(load(factors, 0, zero), work.shifts[0], orders)
    of_value = load(split, 0, zero)
    of_slopes = load(split, MOST_CHANNELS, zero)
    for p in range(alive[0], alive[1]):
        weight = simd.fma(of_slopes, item(stiffness, offset + p), of_value * item(mass, offset + p))
        store(
            local,
            p * width,
            simd.fold(row * load(powers, p * width * len(orders), row), orders) * weight,
        )


@helper
def _gram_chunk(
    task: int,
    lines: GridLines,
    orders: Lanes,
    lanes: Lanes,
    terms: ndarray,
    own: Any,
    metric: _Metric,
    sums: ndarray,
) -> None:
    length = len(lines.powers)
    size = len(orders) * len(lanes)
    work = steps.scratch(lines.powers, terms)
    own_terms, own_factors = own
    begin, end = chunk_range(task, lines.chunks, len(lines.centres))
    for line in range(begin, end):
        steps.locate(own_terms, lines, line, size, np.int64(0), length, work)
        cut = work.rows[0] // size
        start, stop = (cut, length) if cut <= length else (0, cut - length - 1)
        if start < stop:
            _weigh_neuron(
                own_factors, lines.powers, orders, lanes, metric, line, (start, stop), work
            )
            steps.locate(terms, lines, line, size, start, stop, work)
            steps.add_shares(work, start, stop, lines.powers, orders, lanes, sums[task])


@kernel
def _gram_row(
    lines: GridLines, orders: Lanes, lanes: Lanes, neurons: ndarray, metric: _Metric, out: ndarray
) -> None:
    terms, factors = steps.describe(neurons, lines, orders, lanes)
    own = steps.describe(neurons[-1:], lines, orders, lanes)
    sums = aligned_zeros((lines.chunks, len(neurons), len(lanes)), out)
    in_parallel(_gram_chunk, lines.chunks, (lines, orders, lanes, terms, own, metric, sums))
    steps.collect(sums, factors, out)


def evaluate(
    grid: TensorGrid, activation: Relu, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
    for plan in grid.layout(_plans, activation.degree, out.shape[0]):
        _evaluate(*plan, neurons.numpy(), coefficients.numpy(), out.numpy())


def pair(grid: TensorGrid, activation: Relu, neurons: Tensor, fields: Tensor) -> Tensor:
    out = np.zeros(neurons.shape[0])
    for plan in grid.layout(_plans, activation.degree, fields.shape[0]):
        _pair(*plan, neurons.numpy(), fields.numpy(), out)
    return torch.from_numpy(out)


def gram_row(grid: TensorGrid, activation: Relu, neurons: Tensor, metric: Weights) -> Tensor:
    """Return Σ mass g h + stiffness stretch ∇g·∇h for the last neuron g and each neuron h, in up to
    three dimensions.

    It fuses `evaluate` and `pair`, writes no fields, and visits only the points where g is alive.
    """
    mass = metric.mass
    stiffness = metric.stiffness
    stretch = metric.stretch
    (plan,) = grid.layout(_plans, activation.degree, 1 if stiffness is None else grid.dim + 1)
    split = np.zeros((2, MOST_CHANNELS))
    out = np.zeros(neurons.shape[0])
    split[0, 0] = 1.0
    split[1, 1 : grid.dim + 1] = 1.0 if stretch is None else stretch.numpy()[:, 0]
    arrays = _Metric(mass.numpy(), (mass if stiffness is None else stiffness).numpy(), split)
    _gram_row(*plan, neurons.numpy(), arrays, out)
    return torch.from_numpy(out)
