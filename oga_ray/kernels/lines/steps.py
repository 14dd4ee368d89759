"""The steps of a line sum on one grid line. `cpu` explains the method."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.jit import helper
from oga_ray.kernels.simd.memory import aligned_zeros
from oga_ray.kernels.simd.vectors import EIGHT, SIXTEEN, Lanes, fma, item, load, store

# A neuron parallel to the lines is tilted by this much: below rounding, and its powers do not
# overflow.
LEAST_SLOPE = 2.0**-60


class GridLines(NamedTuple):
    """A grid as the kernels take it, for one pass over `channels` from `first` on."""

    centres: ndarray  # (lines, dim)
    axis: int
    axis_cells: int
    line_cells: int  # Fewer, where a lone line is cut into segments.
    # For unequal cells, a row per run of equal ones: cells per length, cells up to z = 0, and all.
    pieces: ndarray
    nodes: ndarray
    powers: ndarray  # (points of a line, orders, lanes)
    first: int
    channels: int
    chunks: int


class Scratch(NamedTuple):
    """One task's work arrays."""

    table: ndarray
    local: ndarray  # Twice a line's fields.
    shifts: ndarray  # Each neuron's s.
    rows: ndarray  # The offset of each neuron's row in the table.


@helper
def describe(neurons: ndarray, lines: GridLines, orders: Lanes, lanes: Lanes) -> Any:
    """Return for each neuron the affine map from a line's centre to s with the side that it lives
    on, and its channels' factors.
    """
    axis = lines.axis
    first = lines.first
    length = len(lines.powers)
    degree = len(orders) - 1
    width = len(lanes)
    count = len(neurons)
    dim = neurons.shape[1] - 1
    stride = (count + 15) // 16 * 16
    factors = aligned_zeros((count, width), neurons)
    terms = aligned_zeros((dim + 3, stride), neurons)
    for i in range(count):
        slope = neurons[i, axis]
        if abs(slope) < LEAST_SLOPE:
            slope = LEAST_SLOPE
            terms[dim + 1, i] = -1.0  # A line that lies in the kink stays dead despite the tilt.
        inverse = 1 / slope
        lower = 1.0
        for j in range(dim + 1):
            terms[j, i] = neurons[i, j] * inverse
        terms[dim + 2, i] = length + 1 if slope < 0 else 0
        for _ in range(degree - 1):
            lower *= slope
        for lane in range(lines.channels):
            if first + lane > 0:
                factors[i, lane] = degree * lower * neurons[i, first + lane - 1]
            else:
                factors[i, lane] = lower * slope if degree else 1.0
    return terms, factors


@helper
def scratch(powers: ndarray, terms: ndarray) -> Scratch:
    length, orders, width = powers.shape
    table = aligned_zeros((2 * length + 2) * orders * width, powers)
    local = aligned_zeros(2 * length * width, powers)
    return Scratch(
        table, local, aligned_zeros(terms.shape[1], powers), aligned_zeros(terms.shape[1], np.int32)
    )


@helper
def locate(
    terms: ndarray, lines: GridLines, line: int, row_size: int, start: int, stop: int, work: Scratch
) -> None:
    """Write each neuron's s on this line, and the offset of its table row, for the points from
    `start` to `stop`.
    """
    centres = lines.centres
    pieces = lines.pieces
    nodes = lines.nodes
    shifts = work.shifts
    rows = work.rows
    zero = simd.zeros(SIXTEEN)
    dim = centres.shape[1]
    stride = terms.shape[1]
    for i in range(0, stride, 16):
        s = load(terms, dim * stride + i, zero)
        for j in range(dim):
            s = fma(load(terms, j * stride + i, zero), item(centres, line * dim + j), s)
        s = s + load(terms, (dim + 1) * stride + i, zero)
        cut = zero if len(pieces) else fma(s, -lines.axis_cells, 0.5 * lines.line_cells)
        for at in range(0, pieces.size, 3):
            passed = fma(s, -item(pieces, at), item(pieces, at + 1))
            cut = cut + simd.minimum(simd.maximum(passed, zero), item(pieces, at + 2))
        cell = simd.floor(cut)
        below = cell * len(nodes)
        fraction = cut - cell
        for node in range(len(nodes)):
            below = below + simd.exceeds(fraction, item(nodes, node))
        below = simd.minimum(simd.maximum(below, start), stop)
        store(shifts, i, s)
        store(rows, i, (below + load(terms, (dim + 2) * stride + i, zero)) * row_size)


@helper
def add_shares(
    work: Scratch,
    start: int,
    stop: int,
    powers: ndarray,
    orders: Lanes,
    lanes: Lanes,
    sums: ndarray,
) -> None:
    """Add to `sums` what the fields in `local`, from `start` to `stop`, give with each neuron."""
    table, local, shifts, rows = work
    length = len(powers)
    width = len(lanes)
    size = len(orders) * len(lanes)
    zero = simd.zeros(lanes)
    below = above = zero_row = simd.repeat(zero, orders)
    store(table, stop * size, zero_row)
    store(table, (length + 1 + start) * size, zero_row)
    for p in range(start, stop):
        back = start + stop - 1 - p
        below = fma(
            simd.repeat(load(local, p * width, zero), orders),
            load(powers, p * size, zero_row),
            below,
        )
        store(table, (length + 2 + p) * size, below)
        above = fma(
            simd.repeat(load(local, back * width, zero), orders),
            load(powers, back * size, zero_row),
            above,
        )
        store(table, back * size, above)
    # With a single channel, the lanes are free for eight neurons.
    whole = len(sums) // 8 * 8 if width == 1 else 0
    for i in range(0, whole, 8):
        columns = simd.load_columns(table, rows, i, orders)
        eight = load(shifts, i, simd.zeros(EIGHT))
        shares = columns[-1]
        for q in range(len(orders) - 2, -1, -1):
            shares = fma(shares, eight, columns[q])
        store(sums, i, load(sums, i, shares) + shares)
    for i in range(whole, len(sums)):
        row = item(rows, i)
        s = item(shifts, i)
        share = load(table, row + size - width, zero)
        for q in range(len(orders) - 2, -1, -1):
            share = fma(share, s, load(table, row + q * width, zero))
        store(sums, i * width, load(sums, i * width, zero) + share)


@helper
def spread(factors: ndarray, powers: ndarray, orders: Lanes, lanes: Lanes, work: Scratch) -> None:
    """Evaluate the network on one line.

    The neurons that are alive above their cut go to one half of `local`, and the others to the
    other half.
    """
    table, local, shifts, rows = work
    length = len(powers)
    width = len(lanes)
    size = len(orders) * len(lanes)
    zero = simd.zeros(lanes)
    for i in range(len(factors)):
        row = item(rows, i)
        terms = simd.geometric(load(factors, i * width, zero), item(shifts, i), orders)
        store(table, row, load(table, row, terms) + terms)
    # Rows are cleared as they are read. The two rows of neurons that miss the line are never read.
    below = above = zero_row = simd.repeat(zero, orders)
    for p in range(length):
        back = length - 1 - p
        above = above + load(table, p * size, zero_row)
        store(table, p * size, zero_row)
        store(local, p * width, simd.fold(above * load(powers, p * size, zero_row), orders))
        below = below + load(table, (length + 2 + back) * size, zero_row)
        store(table, (length + 2 + back) * size, zero_row)
        store(
            local,
            (length + back) * width,
            simd.fold(below * load(powers, back * size, zero_row), orders),
        )


@helper
def read_line(
    fields: ndarray, first: int, line: int, length: int, lanes: Lanes, local: ndarray
) -> bool:
    """Copy a line's channels, point by point, into `local`. False if they are all zero."""
    width = len(lanes)
    last = len(fields) - 1
    count = fields.shape[1]
    zero = simd.zeros(EIGHT)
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
def write_line(
    local: ndarray, first: int, line: int, length: int, lanes: Lanes, out: ndarray
) -> None:
    """Copy the sum of the two halves of `local` to a line's channels.

    This is the adjoint of `read_line`.
    """
    width = len(lanes)
    count = out.shape[1]
    zero = simd.zeros(EIGHT)
    used = min(width, len(out) - first)
    if length < 8:
        for p in range(length):
            for lane in range(used):
                out[first + lane, line * length + p] = (
                    local[p * width + lane] + local[(length + p) * width + lane]
                )
        return
    wide = simd.interleave((zero, zero, zero, zero))
    for block in range(0, length, 8):
        p = min(block, length - 8)
        at = first * count + line * length + p
        if width == 1:
            store(out, at, load(local, p, zero) + load(local, length + p, zero))
            continue
        a, b, c, d = simd.deinterleave(
            load(local, 4 * p, wide) + load(local, 4 * (length + p), wide)
        )
        store(out, at, a)
        if used > 1:
            store(out, at + count, b)
        if used > 2:
            store(out, at + 2 * count, c)
        if used > 3:
            store(out, at + 3 * count, d)


@helper
def collect(sums: ndarray, factors: ndarray, out: ndarray) -> None:
    """Add up a power of two of chunks by halving, which vectorises and rounds less than adding them
    in a row.
    """
    flat = sums.reshape(-1)
    size = factors.size
    half = len(flat) // 2
    while 0 < size <= half:
        for at in range(np.uint64(half)):
            flat[at] += item(flat, half + np.int64(at))
        half //= 2
    for i in range(len(out)):
        for lane in range(factors.shape[1]):
            out[i] += sums[0, i, lane] * factors[i, lane]
