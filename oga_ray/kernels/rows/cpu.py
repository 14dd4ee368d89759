"""The rows' two operations as one fused kernel, and their Jacobian as another.

A group of neurons sweeps the tiles in order, so its sums depend neither on the other neurons nor on
the threads.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.rows.operators import TILE, Rows, tiled
from oga_ray.kernels.rows.recipe import RELU, TANH, Recipe, recipe_for
from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.activations import sine_and_cosine, tanh
from oga_ray.kernels.simd.jit import helper, kernel
from oga_ray.kernels.simd.memory import aligned_zeros
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import EIGHT, SIXTEEN, fma, item, load, store

GROUP = 8  # The neurons that sweep the tiles together.
WIDE = (0.0,) * 32  # Enough lanes to hide the latency of a long chain of operations.
# The neurons that are handled at a time on folded rows. Every product has this shape, so none
# depends on the other neurons.
BATCH = 256
NO_VECTORS = np.empty((0, 0, TILE))


@helper
def _two_functions(tile: ndarray, neuron: ndarray, recipe: Recipe, work: ndarray) -> None:
    """Write the recipe's two functions of one neuron on a tile to `work`, one after the other.

    Short loops let the processor overlap their turns.
    """
    dim = len(neuron) - 1
    wide = simd.zeros(WIDE)
    zero = simd.zeros(SIXTEEN)
    for p in range(0, TILE, len(WIDE)):
        long = simd.fill(wide, item(neuron, dim))
        for j in range(dim):
            long = fma(load(tile, j * TILE + p, wide), item(neuron, j), long)
        store(work, p, long)
    if recipe.family == RELU:
        for p in range(0, TILE, 16):
            t = load(work, p, zero)
            store(work, p, simd.maximum(t, 0.0))
            store(work, TILE + p, simd.exceeds(t, 0.0))
    elif recipe.family == TANH:
        for p in range(0, TILE, len(WIDE)):
            store(work, p, tanh(load(work, p, wide) * recipe.rate))
    else:
        for p in range(0, TILE, 16):
            sine, cosine = sine_and_cosine(load(work, p, zero))
            store(work, p, sine)
            store(work, TILE + p, cosine)


@helper
def _add_up(
    coefficients: ndarray, symbols: ndarray, recipe: Recipe, work: ndarray, out: ndarray
) -> None:
    zero = simd.zeros(SIXTEEN)
    table = recipe.table
    spans = recipe.spans
    for order in range(len(spans)):
        line = order * table.shape[1]
        first = spans[order, 0]
        last = spans[order, 1]
        length = spans[order, 2]
        for p in range(0, TILE, 16):
            weight = zero
            value = simd.fill(zero, item(table, line + 1))
            for power in range(1, length):
                value = fma(value, load(work, p, zero), item(table, line + 1 + power))
            value = fma(load(work, TILE + p, zero), item(table, line), value)
            for term in range(first, last):
                weight = fma(load(coefficients, term * TILE + p, zero), item(symbols, term), weight)
            store(out, p, fma(value, weight, load(out, p, zero)) if order else value * weight)


@helper
def _add_products(local: ndarray, vectors: ndarray, sums: ndarray) -> None:
    """Add the neurons' products with the vectors to `sums`.

    Two neurons by three vectors at a time fill the registers.
    """
    zero = simd.zeros(EIGHT)
    for k in range(0, len(vectors), 3):
        for i in range(0, GROUP, 2):
            a = b = c = d = e = f = zero
            for p in range(0, TILE, 8):
                one = load(local, i * TILE + p, zero)
                other = load(local, (i + 1) * TILE + p, zero)
                v = load(vectors, k * TILE + p, zero)
                a = fma(one, v, a)
                d = fma(other, v, d)
                v = load(vectors, (k + 1) * TILE + p, zero)
                b = fma(one, v, b)
                e = fma(other, v, e)
                v = load(vectors, (k + 2) * TILE + p, zero)
                c = fma(one, v, c)
                f = fma(other, v, f)
            for j, (upper, lower) in enumerate(((a, d), (b, e), (c, f))):
                sums[i, k + j] += simd.total(upper)
                sums[i + 1, k + j] += simd.total(lower)
    for i in range(GROUP):
        squares = zero
        for p in range(0, TILE, 8):
            one = load(local, i * TILE + p, zero)
            squares = fma(one, one, squares)
        sums[i, len(vectors)] += simd.total(squares)


class SweepArguments(NamedTuple):
    """The arrays of one sweep of neurons over the tiles."""

    tiles: ndarray
    neurons: ndarray
    symbols: ndarray
    vectors: ndarray  # If there are any, `out` gets the products with them.
    out: ndarray
    start: int
    points: int


@helper
def _sweep_group(group: int, job: SweepArguments, recipe: Recipe) -> None:
    first = group * GROUP
    local = aligned_zeros(GROUP * TILE, job.tiles)
    members = min(GROUP, len(job.neurons) - first)
    work = aligned_zeros(2 * TILE, job.tiles)
    for index in range(len(job.tiles)):
        tile = job.tiles[index]
        coefficients = job.tiles[index, job.neurons.shape[1] - 1 :]
        for i in range(members):
            _two_functions(tile, job.neurons[first + i], recipe, work)
            _add_up(coefficients, job.symbols[first + i], recipe, work, local[i * TILE :])
        if len(job.vectors):
            _add_products(local, job.vectors[index], job.out[first:])
            continue
        for i in range(members):
            source = local[i * TILE :]
            target = job.out[first + i][job.start + index * TILE :]
            for p in range(min(TILE, job.points - index * TILE)):
                target[p] = source[p]


@kernel
def _sweep(job: SweepArguments, recipe: Recipe) -> None:
    in_parallel(_sweep_group, (len(job.neurons) + GROUP - 1) // GROUP, (job, recipe))


def _launch(
    rows: Rows, activation: Activation, shift: int, tables: tuple[Tensor, Tensor], *more: object
) -> None:
    arrays = (table.contiguous().numpy() for table in tables)
    job = SweepArguments(rows.tiles.numpy(), *arrays, *more, rows.points.shape[1])  # type: ignore[call-arg,arg-type]
    _sweep(job, recipe_for(activation, rows.symbols, shift))


def combine(
    rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, shift: int
) -> Tensor:
    out = neurons.new_empty(len(neurons), rows.points.shape[1])
    _launch(rows, activation, shift, (neurons, symbols), NO_VECTORS, out.numpy(), 0)
    return out


def features(rows: Rows, activation: Activation, neurons: Tensor, out: Tensor, start: int) -> None:
    symbols = rows.symbols.at(neurons)
    if rows.fold == 1:
        _launch(rows, activation, 0, (neurons, symbols), NO_VECTORS, out.numpy(), start)
    else:
        out[:, start : start + rows.count] = rows.folded(
            combine(rows, activation, neurons, symbols, 0)
        )


class JacobianArguments(NamedTuple):
    """The arrays from which one Jacobian is computed, and to which it is written."""

    tiles: ndarray
    neurons: ndarray
    symbols: ndarray  # Times the coefficients.
    gradients: ndarray  # Of those, by w. Empty if they are all 0.
    double: ndarray  # The output is the one of these two that is not empty.
    single: ndarray
    start: int
    points: int


@helper
def _differentiate(neuron: int, job: JacobianArguments, recipe: Recipe, raised: Recipe) -> None:
    dim = job.neurons.shape[1] - 1
    zero = simd.zeros(SIXTEEN)
    room = aligned_zeros(4 * TILE, job.tiles)
    work = room[: 2 * TILE]
    by_bias = room[2 * TILE :]
    line = room[3 * TILE :]
    for index in range(len(job.tiles)):
        tile = job.tiles[index]
        coefficients = job.tiles[index, dim:]
        size = min(TILE, job.points - index * TILE)
        _two_functions(tile, job.neurons[neuron], recipe, work)
        _add_up(coefficients, job.symbols[neuron], raised, work, by_bias)
        for j in range(dim + 1):
            has_gradient = j < dim and len(job.gradients) > 0
            if has_gradient:
                _add_up(coefficients, job.gradients[neuron, j], recipe, work, line)
            for p in range(0, TILE, 16):
                centred = load(tile, j * TILE + p, zero) - 0.5 if j < dim else zero + 1.0
                store(
                    line,
                    p,
                    fma(
                        load(by_bias, p, zero),
                        centred,
                        load(line, p, zero) if has_gradient else zero,
                    ),
                )
            if len(job.double):
                double = job.double[neuron, j][job.start + index * TILE :]
                for p in range(size):
                    double[p] = line[p]
            else:
                single = job.single[neuron, j][job.start + index * TILE :]
                for p in range(size):
                    single[p] = line[p]


@kernel
def _differentiate_all(job: JacobianArguments, recipe: Recipe, raised: Recipe) -> None:
    in_parallel(_differentiate, len(job.neurons), (job, recipe, raised))


def jacobian(
    rows: Rows,
    activation: Activation,
    neurons: Tensor,
    coefficients: Tensor,
    out: Tensor,
    start: int,
) -> None:
    symbols = rows.symbols
    outer = coefficients[:, None]
    if any(symbols.orders):
        gradients = symbols.gradients(neurons) * outer[:, None]
    else:
        gradients = neurons.new_empty(0, 0, 0)
    tables = (
        table.contiguous().numpy()
        for table in (rows.tiles, neurons, symbols.at(neurons) * outer, gradients)
    )
    outputs = (
        out.numpy() if out.numpy().dtype == kind else np.empty((0, 0, 0), kind)
        for kind in ("f8", "f4")
    )
    job = JacobianArguments(*tables, *outputs, start, rows.count)  # type: ignore[call-arg,arg-type]
    _differentiate_all(job, recipe_for(activation, symbols, 0), recipe_for(activation, symbols, 1))


def _folded_products(
    rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, vectors: Tensor
) -> Tensor:
    values = rows.folded(combine(rows, activation, neurons, symbols, 0))
    whole = torch.nn.functional.pad(values, (0, 0, 0, BATCH - len(values)))
    return torch.cat([whole @ vectors.T, whole.square().sum(1, keepdim=True)], dim=1)[: len(values)]


def products(rows: Rows, activation: Activation, neurons: Tensor, vectors: Tensor) -> Tensor:
    symbols = rows.symbols.at(neurons)
    if rows.fold > 1:
        parts = zip(neurons.split(BATCH), symbols.split(BATCH))
        return torch.cat([_folded_products(rows, activation, *part, vectors) for part in parts])
    packed = tiled(torch.nn.functional.pad(vectors, (0, 0, 0, -len(vectors) % 3)))
    sums = np.zeros((len(neurons) + GROUP, packed.shape[1] + 1))
    _launch(rows, activation, 0, (neurons, symbols), packed.numpy(), sums, 0)
    return torch.from_numpy(sums[: len(neurons), [*range(len(vectors)), -1]])
