"""Line sums for ReLU^k on tensor grids, on the CPU.

On one grid line, with z the centred coordinate along it, a neuron is w^k (z + s)^k on one side of the cut
z = -s and zero on the other. Running sums of r z^p from both ends of the line therefore give a neuron's
share of `pair` from one table row, by Horner's rule in s. `evaluate` is the adjoint: each neuron adds its
powers of s to the row at its cut, and running sums spread them. A call costs O(points + neurons lines).

A table row holds k + 1 groups of channels: the value alone, or four of the value and the derivatives.
Rows 0 to L serve neurons that are alive above the cut, and rows L + 1 to 2L + 1 those alive below it.
"""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels import simd
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.jit import aligned_zeros, chunk_count, chunk_range, helper, kernel
from oga_ray.kernels.points import TensorGrid
from oga_ray.kernels.simd import fma, item, load, store

# A neuron parallel to the lines is tilted by this much: below rounding, and its powers do not overflow.
LEAST_SLOPE = 2.0**-60
EIGHT = (0.0,) * 8


def _plan(grid: TensorGrid, degree: int, first: int, width: int) -> tuple[Any, ...]:
    """The kernels' description of the grid, for `width` channels from `first` on."""
    axis = grid.axes[grid.line_axis]
    z = axis.coordinates() - 0.5
    # The coefficient of s^q in (z + s)^order. Torch aligns it to a cache line.
    powers = torch.zeros(len(z), degree + 1, width, dtype=torch.float64, device="cpu").numpy()
    for lane in range(width):
        order = degree if first + lane == 0 else degree - 1
        for q in range(order + 1):
            powers[:, q, lane] = math.comb(order, q) * z ** (order - q)
    centres = grid.line_centres.numpy().T.copy()
    cuts = grid.line_axis, axis.cells, np.array(axis.nodes)
    chunks = chunk_count(len(centres), max(1, 4096 // len(z)))
    return centres, *cuts, powers, first, (0,) * (degree + 1), (0.0,) * width, chunks


@helper
def _describe(neurons: ndarray, axis: int, degree: int, first: int, width: int, length: int) -> Any:
    """Per neuron: the affine map from a line's centre to s, the side it lives on, its channel factors."""
    count, dim = len(neurons), neurons.shape[1] - 1
    terms, factors = np.zeros((dim + 3, (count + 7) // 8 * 8)), np.zeros((count, width))
    for i in range(count):
        slope = neurons[i, axis]
        if abs(slope) < LEAST_SLOPE:
            slope = LEAST_SLOPE
            terms[dim + 1, i] = -1.0  # A line that lies in the kink stays dead despite the tilt.
        inverse, lower = 1 / slope, 1.0
        for j in range(dim + 1):
            terms[j, i] = neurons[i, j] * inverse
        terms[dim + 2, i] = length + 1 if slope < 0 else 0
        for _ in range(degree - 1):
            lower *= slope
        for lane in range(min(width, dim + 1 - first)):
            if first + lane > 0:
                factors[i, lane] = degree * lower * neurons[i, first + lane - 1]
            else:
                factors[i, lane] = lower * slope if degree else 1.0
    return terms, factors


@helper
def _locate(
    terms: ndarray, centres: ndarray, line: int, cells: int, nodes: ndarray, row_size: int, shifts: ndarray,
    rows: ndarray,
) -> None:  # fmt: skip
    """Each neuron's s on this line, and the offset of its table row."""
    zero, dim, stride = simd.zeros(EIGHT), centres.shape[1], terms.shape[1]
    for i in range(0, stride, 8):
        s = load(terms, dim * stride + i, zero)
        for j in range(dim):
            s = fma(load(terms, j * stride + i, zero), item(centres, line * dim + j), s)
        s = s + load(terms, (dim + 1) * stride + i, zero)
        cut = fma(s, -cells, 0.5 * cells)
        cell = simd.minimum(simd.maximum(simd.floor(cut), 0.0), cells - 1)
        row, fraction = fma(cell, len(nodes), load(terms, (dim + 2) * stride + i, zero)), cut - cell
        for node in range(len(nodes)):
            row = row + simd.exceeds(fraction, item(nodes, node))
        store(shifts, i, s)
        store(rows, i, row * row_size)


@helper
def _read_line(fields: ndarray, first: int, line: int, length: int, lanes: Any, local: ndarray) -> bool:
    """Copy a line's channels, point by point, into `local`. False if they are all zero."""
    width, last, count, zero = len(lanes), len(fields) - 1, fields.shape[1], simd.zeros(EIGHT)
    if length < 8:
        for p in range(length):
            for lane in range(width):
                local[p * width + lane] = fields[min(first + lane, last), line * length + p]
        return True
    size = zero
    for block in range(0, length, 8):
        p = min(block, length - 8)  # The last block overlaps the one before it.
        a = load(fields, first * count + line * length + p, zero)
        size = size + simd.maximum(a, zero - a)
        if width == 1:
            store(local, p, a)
        else:  # A lane beyond the last channel repeats it, and has the factor 0.
            b = load(fields, min(first + 1, last) * count + line * length + p, zero)
            c = load(fields, min(first + 2, last) * count + line * length + p, zero)
            d = load(fields, min(first + 3, last) * count + line * length + p, zero)
            store(local, 4 * p, simd.interleave((a, b, c, d)))
            for other in (b, c, d):
                size = size + simd.maximum(other, zero - other)
    return simd.total(size) != 0


@helper
def _write_line(local: ndarray, first: int, line: int, length: int, lanes: Any, out: ndarray) -> None:
    """The adjoint of `_read_line`, for the sum of the two halves of `local`."""
    width, count, zero = len(lanes), out.shape[1], simd.zeros(EIGHT)
    used = min(width, len(out) - first)
    if length < 8:
        for p in range(length):
            for lane in range(used):
                out[first + lane, line * length + p] = local[p * width + lane] + local[(length + p) * width + lane]
        return
    wide = simd.interleave((zero, zero, zero, zero))
    for block in range(0, length, 8):
        p = min(block, length - 8)
        at = first * count + line * length + p
        if width == 1:
            store(out, at, load(local, p, zero) + load(local, length + p, zero))
            continue
        a, b, c, d = simd.deinterleave(load(local, 4 * p, wide) + load(local, 4 * (length + p), wide))
        store(out, at, a)
        if used > 1:
            store(out, at + count, b)
        if used > 2:
            store(out, at + 2 * count, c)
        if used > 3:
            store(out, at + 3 * count, d)


@helper
def _pair_chunk(
    centres: ndarray, begin: int, end: int, cells: int, nodes: ndarray, powers: ndarray, first: int,
    orders: Any, lanes: Any, terms: ndarray, fields: ndarray, sums: ndarray,
) -> None:  # fmt: skip
    length, width, size = len(powers), len(lanes), len(orders) * len(lanes)
    zero = simd.zeros(lanes)
    zero_row = simd.repeat(zero, orders)
    table, local = aligned_zeros((2 * length + 2) * size, powers), aligned_zeros(length * width, powers)
    shifts, rows = aligned_zeros(terms.shape[1], powers), np.empty(terms.shape[1], np.int32)
    for line in range(begin, end):
        if not _read_line(fields, first, line, length, lanes, local):
            continue
        below = above = zero_row
        for p in range(length):
            back = length - 1 - p
            r = simd.repeat(load(local, p * width, zero), orders)
            below = fma(r, load(powers, p * size, zero_row), below)
            store(table, (length + 2 + p) * size, below)
            r = simd.repeat(load(local, back * width, zero), orders)
            above = fma(r, load(powers, back * size, zero_row), above)
            store(table, back * size, above)
        _locate(terms, centres, line, cells, nodes, size, shifts, rows)
        for i in range(len(sums)):
            row, s = item(rows, i), item(shifts, i)
            share = load(table, row + size - width, zero)
            for q in range(len(orders) - 2, -1, -1):
                share = fma(share, s, load(table, row + q * width, zero))
            store(sums, i * width, load(sums, i * width, zero) + share)


@helper
def _collect(sums: ndarray, factors: ndarray, out: ndarray) -> None:
    for chunk in range(len(sums)):
        for i in range(len(out)):
            for lane in range(factors.shape[1]):
                out[i] += sums[chunk, i, lane] * factors[i, lane]


@kernel
def _pair(
    centres: ndarray, axis: int, cells: int, nodes: ndarray, powers: ndarray, first: int, orders: Any,
    lanes: Any, chunks: int, neurons: ndarray, fields: ndarray, out: ndarray,
) -> None:  # fmt: skip
    terms, factors = _describe(neurons, axis, len(orders) - 1, first, len(lanes), len(powers))
    sums = np.zeros((chunks, len(neurons), len(lanes)))
    for task in prange(chunks):
        begin, end = chunk_range(np.int64(task), chunks, len(centres))
        _pair_chunk(centres, begin, end, cells, nodes, powers, first, orders, lanes, terms, fields, sums[task])
    _collect(sums, factors, out)


@helper
def _evaluate_chunk(
    centres: ndarray, begin: int, end: int, cells: int, nodes: ndarray, powers: ndarray, first: int,
    orders: Any, lanes: Any, terms: ndarray, factors: ndarray, coefficients: ndarray, out: ndarray,
) -> None:  # fmt: skip
    length, width, size = len(powers), len(lanes), len(orders) * len(lanes)
    zero = simd.zeros(lanes)
    zero_row = simd.repeat(zero, orders)
    table, local = aligned_zeros((2 * length + 2) * size, powers), aligned_zeros(2 * length * width, powers)
    shifts, rows = aligned_zeros(terms.shape[1], powers), np.empty(terms.shape[1], np.int32)
    for line in range(begin, end):
        _locate(terms, centres, line, cells, nodes, size, shifts, rows)
        for i in range(len(factors)):
            row, s = item(rows, i), item(shifts, i)
            term = load(factors, i * width, zero) * item(coefficients, i)
            for q in range(len(orders)):
                store(table, row + q * width, load(table, row + q * width, zero) + term)
                term = term * s
        # Rows are cleared as they are read. The two rows of neurons that miss the line are never read.
        below = above = zero_row
        for p in range(length):
            back = length - 1 - p
            above = above + load(table, p * size, zero_row)
            store(table, p * size, zero_row)
            store(local, p * width, simd.fold(above * load(powers, p * size, zero_row), orders))
            below = below + load(table, (length + 2 + back) * size, zero_row)
            store(table, (length + 2 + back) * size, zero_row)
            share = simd.fold(below * load(powers, back * size, zero_row), orders)
            store(local, (length + back) * width, share)
        _write_line(local, first, line, length, lanes, out)


@kernel
def _evaluate(
    centres: ndarray, axis: int, cells: int, nodes: ndarray, powers: ndarray, first: int, orders: Any,
    lanes: Any, chunks: int, neurons: ndarray, coefficients: ndarray, out: ndarray,
) -> None:  # fmt: skip
    terms, factors = _describe(neurons, axis, len(orders) - 1, first, len(lanes), len(powers))
    for task in prange(chunks):
        begin, end = chunk_range(np.int64(task), chunks, len(centres))
        _evaluate_chunk(
            centres, begin, end, cells, nodes, powers, first, orders, lanes, terms, factors, coefficients, out
        )


def _plans(grid: TensorGrid, degree: int, channels: int) -> list[tuple[Any, ...]]:
    width = 1 if channels == 1 else 4
    return [_plan(grid, degree, first, width) for first in range(0, channels, width)]


def evaluate(grid: TensorGrid, activation: Relu, neurons: Tensor, coefficients: Tensor, out: Tensor) -> None:
    for plan in grid.layout(_plans, activation.degree, out.shape[0]):
        _evaluate(*plan, neurons.numpy(), coefficients.numpy(), out.numpy())


def pair(grid: TensorGrid, activation: Relu, neurons: Tensor, fields: Tensor) -> Tensor:
    out = np.zeros(neurons.shape[0])
    for plan in grid.layout(_plans, activation.degree, fields.shape[0]):
        _pair(*plan, neurons.numpy(), fields.numpy(), out)
    return torch.from_numpy(out)
