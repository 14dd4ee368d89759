"""The rows' operations as fused float64 Triton kernels.

The order of every sum depends on the rows alone.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.cuda import add_up, dot_products, launch, tanh_of
from oga_ray.kernels.rows import recipe
from oga_ray.kernels.rows.operators import Rows, Symbols

BLOCKS = {"POINTS": 16, "NEURONS": 16}  # Two values per thread of four warps. Not tuned on a GPU.
# The most that a thread can have. Unless it is told so, the assembler spills to use fewer.
REGISTERS = 255
VECTORS = 32  # The vectors that are handled at a time: the residual and its probes.
# The programs that share a block of neurons in `products`. Each keeps a sum per vector in memory.
SPLITS = 8
RELU = tl.constexpr(recipe.RELU)
TANH = tl.constexpr(recipe.TANH)
# The plan's integers, before the recipe's spans.
ORDERS, TERMS, WIDTH, SPACE, TABLE_WIDTH, SPANS = (tl.constexpr(place) for place in range(6))
SIZES = ["count", "fold", "size", "dim", "stride", "start", "vector_count"]


@triton.jit
def _symbol(
    neurons: tl.tensor,
    neuron: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    scales: tl.tensor,
    plan: tl.tensor,
    term: tl.tensor,
) -> tl.tensor:
    """Return one term of `Symbols.at`.

    A factor below `dim` is that component of w, `dim` is |w|², and a greater one is 1.
    """
    width = tl.load(plan + WIDTH)
    space = tl.load(plan + SPACE)
    factors = plan + SPANS + 3 * tl.load(plan + ORDERS) + term * width
    product = tl.full(neuron.shape, 1, tl.float64)
    slot = 0
    while slot < width:
        factor = tl.load(factors + slot)
        if factor <= dim:
            is_square = factor == dim
            total = tl.zeros_like(product)
            j = tl.where(is_square, 0, factor)
            end = tl.where(is_square, space, factor + 1)
            while j < end:
                w = tl.load(
                    neurons + neuron * (dim + 1) + j, mask=neuron < size, other=0.0
                ) * tl.load(scales + j)
                total = total + tl.where(is_square, w * w, w)
                j = j + 1
            product *= total
        slot += 1
    return product


@triton.jit
def _two_functions(
    t: tl.tensor, rate: tl.tensor, FAMILY: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    if FAMILY == RELU:
        first = tl.maximum(t, 0.0)
        second = (t > 0).to(tl.float64)
    elif FAMILY == TANH:
        first = tanh_of(t, rate)
        second = tl.zeros_like(t)
    else:
        first = tl.sin(t)
        second = tl.cos(t)
    return first, second


@triton.jit
def _values(
    points: tl.tensor,
    coefficients: tl.tensor,
    numbers: tl.tensor,
    plan: tl.tensor,
    neurons: tl.tensor,
    symbols: tl.tensor,
    neuron: tl.tensor,
    row: tl.tensor,
    count: tl.tensor,
    fold: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    FAMILY: tl.constexpr,
) -> tl.tensor:
    """Return the values of a block of neurons in a block of rows.

    A lone row, such as a mean, spreads its parts over the lanes.
    """
    is_lone = count == 1
    whole = count * fold
    total = tl.zeros((neuron.shape[0], row.shape[0]), tl.float64)
    bias = tl.load(neurons + neuron * (dim + 1) + dim, mask=neuron < size, other=0.0)
    offset = 0
    while offset < whole:
        point = tl.where((row < count) | is_lone, row + offset, whole)
        t = dot_products(points, point, whole, neurons, neuron, size, dim) + bias[:, None]
        first, second = _two_functions(t, tl.load(numbers + dim), FAMILY)
        order = 0
        while order < tl.load(plan + ORDERS):
            line = numbers + dim + 1 + order * tl.load(plan + TABLE_WIDTH)
            span = plan + SPANS + 3 * order
            value = tl.zeros_like(t)
            weight = tl.zeros_like(t)
            power = 0
            term = tl.load(span)
            while power < tl.load(span + 2):
                value = value * first + tl.load(line + 1 + power)
                power = power + 1
            while term < tl.load(span + 1):
                if symbols is None:
                    symbol = _symbol(neurons, neuron, size, dim, numbers, plan, term)
                else:
                    symbol = tl.load(
                        symbols + neuron * tl.load(plan + TERMS) + term,
                        mask=neuron < size,
                        other=0.0,
                    )
                own = tl.load(
                    coefficients + term.to(tl.int64) * whole + point, mask=point < whole, other=0.0
                )
                weight = weight + symbol[:, None] * own[None, :]
                term = term + 1
            total = total + (value + tl.load(line) * second) * weight
            order = order + 1
        offset += tl.where(is_lone, row.shape[0], count)
    if is_lone:
        total = tl.where(row[None, :] == 0, tl.sum(total, 1)[:, None], 0.0)
    return total


@triton.jit(do_not_specialize=SIZES, do_not_specialize_on_alignment=["neurons", "symbols"])
def values_kernel(
    points: tl.tensor,
    coefficients: tl.tensor,
    numbers: tl.tensor,
    plan: tl.tensor,
    neurons: tl.tensor,
    symbols: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    fold: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    stride: tl.tensor,
    start: tl.tensor,
    FAMILY: tl.constexpr,
    POINTS: tl.constexpr,
    NEURONS: tl.constexpr,
) -> None:
    # One axis, as CUDA's others are short.
    tile = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(count, POINTS)
    neuron = tile // tiles * NEURONS + tl.arange(0, NEURONS)
    row = tile % tiles * POINTS + tl.arange(0, POINTS)
    values = _values(
        points,
        coefficients,
        numbers,
        plan,
        neurons,
        symbols,
        neuron,
        row,
        count,
        fold,
        size,
        dim,
        FAMILY,
    )
    is_real = (neuron < size)[:, None] & (row < count)[None, :]
    tl.store(out + neuron[:, None] * stride + start + row[None, :], values, mask=is_real)


@triton.jit(do_not_specialize=SIZES, do_not_specialize_on_alignment=["neurons", "vectors"])
def products_kernel(
    points: tl.tensor,
    coefficients: tl.tensor,
    numbers: tl.tensor,
    plan: tl.tensor,
    neurons: tl.tensor,
    vectors: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    fold: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    stride: tl.tensor,
    vector_count: tl.tensor,
    FAMILY: tl.constexpr,
    POINTS: tl.constexpr,
    NEURONS: tl.constexpr,
    VECTORS: tl.constexpr,
) -> None:
    neuron = tl.program_id(0).to(tl.int64) * NEURONS + tl.arange(0, NEURONS)
    split = tl.program_id(1)
    vector = tl.program_id(2).to(tl.int64) * VECTORS + tl.arange(0, VECTORS)
    splits = tl.num_programs(1)
    sums = tl.zeros((NEURONS, VECTORS), tl.float64)
    squares = tl.zeros((NEURONS, POINTS), tl.float64)
    start = split.to(tl.int64) * POINTS
    while start < count:
        row = start + tl.arange(0, POINTS)
        values = _values(
            points,
            coefficients,
            numbers,
            plan,
            neurons,
            None,
            neuron,
            row,
            count,
            fold,
            size,
            dim,
            FAMILY,
        )
        is_real = (row < count)[:, None] & (vector < vector_count)[None, :]
        entries = tl.load(
            vectors + vector[None, :] * stride + row[:, None], mask=is_real, other=0.0
        )
        sums = tl.dot(values, entries, sums, input_precision="ieee", out_dtype=tl.float64)
        squares = squares + values * values
        start = start + splits * POINTS
    own = out + neuron * (vector_count + 1) * splits + split
    tl.store(
        own[:, None] + vector[None, :] * splits,
        sums,
        mask=(neuron < size)[:, None] & (vector < vector_count)[None, :],
    )
    tl.store(
        own + vector_count * splits,
        tl.sum(squares, 1),
        mask=(neuron < size) & (tl.program_id(2) == 0),
    )


@lru_cache(maxsize=64)
def _tables(activation: Activation, symbols: Symbols, shift: int) -> tuple[Tensor, Tensor, int]:
    """Return a kernel's numbers, its plan and the activation's family.

    The numbers are the scales, the rate and the recipe's table. The plan has the sizes, spans and
    factors.
    """
    family, rate, table, spans = recipe.recipe_for(activation, symbols, shift)
    scales = symbols.scales
    factors = symbols.factors
    numbers = torch.cat([scales, scales.new_tensor([rate, *table.flat])])
    head = factors.new_tensor(
        [len(spans), *factors.shape, symbols.space, table.shape[1], *spans.flatten().tolist()]
    )
    return numbers, torch.cat([head, factors.flatten()]).int(), family


def _launch(
    kernel: Any,
    grid: tuple[int, ...],
    rows: Rows,
    activation: Activation,
    shift: int,
    neurons: Tensor,
    *arguments: Any,
    **more: int,
) -> None:
    numbers, plan, family = _tables(activation, rows.symbols, shift)
    tables = (
        rows.points.contiguous(),
        rows.coefficients.contiguous(),
        numbers,
        plan,
        neurons.contiguous(),
    )
    sizes = {"count": rows.count, "fold": rows.fold, "size": len(neurons), "dim": len(rows.points)}
    launch(
        kernel,
        grid,
        *tables,
        *arguments,
        **sizes,
        **more,
        FAMILY=family,
        maxnreg=REGISTERS,
        **BLOCKS,
    )


def _write(
    rows: Rows,
    activation: Activation,
    neurons: Tensor,
    symbols: Tensor | None,
    shift: int,
    out: Tensor,
    start: int,
) -> None:
    tiles = triton.cdiv(len(neurons), BLOCKS["NEURONS"]) * triton.cdiv(rows.count, BLOCKS["POINTS"])
    if tiles:
        _launch(
            values_kernel,
            (tiles,),
            rows,
            activation,
            shift,
            neurons,
            symbols,
            out,
            stride=out.stride(0),
            start=start,
        )


def combine(
    rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, shift: int
) -> Tensor:
    out = neurons.new_empty(len(neurons), rows.points.shape[1])
    _write(replace(rows, fold=1), activation, neurons, symbols.contiguous(), shift, out, 0)
    return out


def features(rows: Rows, activation: Activation, neurons: Tensor, out: Tensor, start: int) -> None:
    _write(rows, activation, neurons, None, 0, out, start)


def products(rows: Rows, activation: Activation, neurons: Tensor, vectors: Tensor) -> Tensor:
    splits = min(SPLITS, triton.cdiv(rows.count, BLOCKS["POINTS"]))
    partial = neurons.new_empty(len(neurons), len(vectors) + 1, splits)
    grid = triton.cdiv(len(neurons), BLOCKS["NEURONS"]), splits, triton.cdiv(len(vectors), VECTORS)
    if vectors.stride(1) != 1:
        vectors = vectors.contiguous()
    sizes = {"stride": vectors.stride(0), "vector_count": len(vectors), "VECTORS": VECTORS}
    _launch(products_kernel, grid, rows, activation, 0, neurons, vectors, partial, **sizes)
    return add_up(partial.flatten(0, 1)).view(partial.shape[:2])
