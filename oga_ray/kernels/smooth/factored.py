"""tanh and sigmoid on tensor grids of two or three axes, on the CPU.

Both are affine in q = 1 / (1 + E), with a slope in proportion to q - q². E = exp(2 rate t) is a
product of one factor per axis, so a neuron costs a division per point and no exponential.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels.activations import Smooth
from oga_ray.kernels.dense import cpu as dense_cpu
from oga_ray.kernels.points import TensorGrid
from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.jit import chunk_count, chunk_range, helper, kernel
from oga_ray.kernels.simd.memory import aligned_zeros
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import EIGHT, fma, item, load, store

# The factors of a steeper neuron could overflow, so it goes to the dense kernel.
LARGEST_EXPONENT = 600
BATCH = 512  # The neurons whose factors are held at a time.


def serves(grid: TensorGrid, activation: Smooth) -> bool:
    return (
        grid.dim <= 3
        and not activation.quadratic
        and grid.count >= 8 * len(grid.axes[grid.line_axis])
    )


def _long_axes(grid: TensorGrid) -> tuple[ndarray, list[tuple[int, ndarray]]]:
    """Return the centre of the grid, and three axes with their offsets from it.

    Single points come first.
    """
    coordinates = [axis.coordinates() for axis in grid.axes]
    centre = np.array([0.5 if len(x) > 1 else x[0] for x in coordinates])
    long = [(j, x - 0.5) for j, x in enumerate(coordinates) if len(x) > 1]
    return centre, [(0, np.zeros(1))] * (3 - len(long)) + long


def _exponents(
    grid: TensorGrid, activation: Smooth, neurons: Tensor
) -> tuple[ndarray, ndarray, ndarray]:
    """Return each neuron's exponent as a row (slopes, value at the centre), the neurons that are
    mild, and the rest.
    """
    exponents = 2 * activation.rate * neurons.numpy()
    reach = np.zeros(len(exponents))
    for slopes, middle in zip(exponents[:, :-1].T, grid.layout(_long_axes)[0]):
        exponents[:, -1] += middle * slopes
        reach += 0.5 * np.abs(slopes)
    mild = reach + np.abs(exponents[:, -1]) < LARGEST_EXPONENT
    return exponents, np.flatnonzero(mild), np.flatnonzero(~mild)


def _in_eights(values: ndarray) -> ndarray:
    return np.concatenate([values, np.zeros(-len(values) % 8)]).reshape(-1, 1, 8)


@helper
def _pair_eight(group: int, factors: Any, affine: Any, fields: ndarray, outs: ndarray) -> None:
    """Pair eight neurons, side by side in a vector, with all points."""
    first = factors[0][group]
    second = factors[1][group]
    third = factors[2][group]
    out = outs[group]
    zero = simd.zeros(EIGHT)
    length = len(third)
    count = fields.shape[1]
    last = len(fields) - 1
    along = aligned_zeros(8 * length, out)
    along[:] = third.ravel()
    for i in range(len(first)):
        plane = (zero, zero, zero, zero)  # Sums in three levels keep the rounding errors small.
        for j in range(len(second)):
            across = load(first, 8 * i, zero) * load(second, 8 * j, zero)
            start = (i * len(second) + j) * length
            a = b = c = d = zero
            for p in range(length):
                q = 1.0 / fma(across, load(along, 8 * p, zero), 1.0)
                a = fma(fma(q, affine[0], affine[1]), item(fields, start + p), a)
                if last:
                    slope = q * (1.0 - q)
                    b = fma(slope, item(fields, count + start + p), b)
                    c = fma(slope, item(fields, 2 * count + start + p), c)
                    d = fma(slope, item(fields, last * count + start + p), d)
            plane = (plane[0] + a, plane[1] + b, plane[2] + c, plane[3] + d)
        for channel in range(4):
            store(out, 8 * channel, load(out, 8 * channel, zero) + plane[channel])


@kernel
def _pair(
    first: ndarray, second: ndarray, third: ndarray, affine: Any, fields: ndarray, out: ndarray
) -> None:
    in_parallel(_pair_eight, len(out), ((first, second, third), affine, fields, out))


@helper
def _evaluate_lines(
    task: int,
    first: ndarray,
    second: ndarray,
    third: ndarray,
    affine: Any,
    outer: ndarray,
    chunks: int,
    out: ndarray,
) -> None:
    """Evaluate all neurons at eight points of a line at a time."""
    zero = simd.zeros(EIGHT)
    neurons = len(outer)
    length = out.shape[1] // (len(first) * len(second))
    across = aligned_zeros(neurons, out)
    local = aligned_zeros(32, out)
    gradient = len(out) > 1
    begin, end = chunk_range(task, chunks, len(first) * len(second))
    for line in range(begin, end):
        i, j = divmod(line, len(second))
        for n in range(neurons):
            across[n] = first[i, n] * second[j, n]
        for block in range(len(third)):
            a = b = c = d = zero
            for n in range(neurons):
                q = 1.0 / fma(load(third, 8 * (block * neurons + n), zero), item(across, n), 1.0)
                a = fma(fma(q, affine[0], affine[1]), item(outer, 4 * n), a)
                if gradient:
                    slope = q * (1.0 - q)
                    b = fma(slope, item(outer, 4 * n + 1), b)
                    c = fma(slope, item(outer, 4 * n + 2), c)
                    d = fma(slope, item(outer, 4 * n + 3), d)
            store(local, 0, simd.interleave((a, b, c, d)))
            for channel in range(len(out)):
                for p in range(min(8, length - 8 * block)):
                    out[channel, line * length + 8 * block + p] += local[4 * p + channel]


@kernel
def _evaluate(
    first: ndarray,
    second: ndarray,
    third: ndarray,
    affine: Any,
    outer: ndarray,
    chunks: int,
    out: ndarray,
) -> None:
    in_parallel(_evaluate_lines, chunks, (first, second, third, affine, outer, chunks, out))


def _affine(activation: Smooth) -> tuple[float, float]:
    """Return (a, b), such that σ = a q + b and ∇σ = -a (q - q²) ∇exponent."""
    return -2 * activation.linear, activation.constant + activation.linear


def evaluate(
    grid: TensorGrid, activation: Smooth, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
    exponents, mild, steep = _exponents(grid, activation, neurons)
    affine = _affine(activation)
    if len(steep):
        dense_cpu.evaluate(grid, activation, neurons[steep], coefficients[steep], out)
    else:
        out.zero_()
    (a, x), (b, y), (c, z) = grid.layout(_long_axes)[1]
    for start in range(0, len(mild), BATCH):
        members = mild[start : start + BATCH]
        rows = exponents[members]
        outer = np.zeros((len(members), 4))
        outer[:, 0] = coefficients.numpy()[members]
        outer[:, 1 : grid.dim + 1] = -affine[0] * outer[:, :1] * rows[:, :-1]
        factors = (
            x[:, None] * rows[:, a] + rows[:, -1],
            y[:, None] * rows[:, b],
            _in_eights(z) * rows[:, c, None],
        )
        _evaluate(
            *map(np.exp, factors), affine, outer, chunk_count(len(x) * len(y), 4), out.numpy()
        )


def pair(grid: TensorGrid, activation: Smooth, neurons: Tensor, fields: Tensor) -> Tensor:
    exponents, mild, steep = _exponents(grid, activation, neurons)
    affine = _affine(activation)
    total = np.empty(len(exponents))
    if len(steep):
        total[steep] = dense_cpu.pair(grid, activation, neurons[steep], fields).numpy()
    for start in range(0, len(mild), BATCH):
        members = mild[start : start + BATCH]
        rows = exponents[members]
        factors = [_in_eights(rows[:, j]) * x[:, None] for j, x in grid.layout(_long_axes)[1]]
        factors[0] += _in_eights(rows[:, -1])
        sums = np.zeros((len(factors[0]), 4, 8))
        _pair(*map(np.exp, factors), affine, fields.numpy(), sums)
        value, *partials = sums.transpose(1, 0, 2).reshape(4, -1)[: len(fields), : len(members)]
        total[members] = value - affine[0] * sum(
            partial * slopes for partial, slopes in zip(partials, rows.T)
        )
    return torch.from_numpy(total)
