"""What the Triton kernels share, and the passes between the two operations.

All sums have a fixed order.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from oga_ray.kernels.reference import Weights
from oga_ray.numerics import clock

# The most programs that share one block of neurons in `pair`. A lone block then fills an A100.
MAX_SPLITS = 1024
FEW_SPLITS = 32  # Up to so many partial sums are added by one warp.
POINTS = 512  # The points that one program handles at a time.
ROWS = 16  # The rows of a triangular matrix that one program handles.
COLUMNS = 64  # The columns that such a program reads at a time.
loaded: set[Any] = set()  # The compiled variants that have been launched.


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """Launch a Triton kernel.

    The first launch of each variant compiles or loads it, which counts as set-up and not as a run's
    seconds.
    """
    start = clock.now()
    # Fused multiply-adds double the rate and decide the last digits, so they are not left to
    # Triton's default.
    variant = kernel[grid](*arguments, **constants, enable_fp_fusion=True)
    if variant not in loaded:
        loaded.add(variant)
        clock.add_set_up(clock.now() - start)


@triton.jit
def tanh_of(t: tl.tensor, rate: tl.tensor) -> tl.tensor:
    """Return tanh(rate t)."""
    return 1 - 2 / (tl.exp(tl.minimum(2 * rate * t, 80.0)) + 1)


@triton.jit
def dot_products(
    vectors: tl.tensor,
    point: tl.tensor,
    count: tl.tensor,
    neurons: tl.tensor,
    neuron: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
) -> tl.tensor:
    """Return w·v for a block of neurons (rows) and points (columns)."""
    total = tl.zeros((neuron.shape[0], point.shape[0]), tl.float64)
    j = 0
    while j < dim:  # No constant, or all weights would be kept in registers, and spill.
        weight = tl.load(neurons + neuron * (dim + 1) + j, mask=neuron < size, other=0.0)
        total += weight[:, None] * tl.load(vectors + point, mask=point < count, other=0.0)[None, :]
        vectors = vectors + count
        j = j + 1
    return total


@triton.jit(do_not_specialize=["splits"])
def add_up_kernel(
    partial: tl.tensor, out: tl.tensor, splits: tl.tensor, WIDTH: tl.constexpr
) -> None:
    row = tl.program_id(0).to(tl.int64)
    column = tl.arange(0, WIDTH)
    tl.store(
        out + row,
        tl.sum(tl.load(partial + row * splits + column, mask=column < splits, other=0), 0),
    )


def add_up(partial: Tensor) -> Tensor:
    """Return each row's sum. Torch would choose the order of a sum by the number of rows."""
    out = partial.new_empty(len(partial))
    splits = partial.shape[1]
    width = FEW_SPLITS if splits <= FEW_SPLITS else max(MAX_SPLITS, triton.next_power_of_2(splits))
    launch(add_up_kernel, (len(partial),), partial.contiguous(), out, splits, WIDTH=width)
    return out


@triton.jit(do_not_specialize=["count", "axes"])
def weigh_kernel(
    fields: tl.tensor,
    mass: tl.tensor,
    stiffness: tl.tensor,
    stretch: tl.tensor,
    drift: tl.tensor,
    codrift: tl.tensor,
    source: tl.tensor,
    count: tl.tensor,
    axes: tl.tensor,
    POINTS: tl.constexpr,
) -> None:
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    is_real = point < count
    at = point
    u = tl.load(fields + point, mask=is_real)
    value = u * tl.load(mass + point, mask=is_real)
    j = 0
    while j < axes:
        slope = tl.load(fields + count + at, mask=is_real)
        flux = tl.zeros_like(u)
        if drift is not None:
            value += tl.load(drift + at, mask=is_real) * slope
        if stiffness is not None:
            flux = slope * tl.load(stiffness + point, mask=is_real)
        if stretch is not None:
            flux *= tl.load(stretch + j)
        if codrift is not None:
            flux += tl.load(codrift + at, mask=is_real) * u
        tl.store(fields + count + at, flux, mask=is_real)
        at = at + count
        j = j + 1
    if source is not None:
        value -= tl.load(source + point, mask=is_real)
    tl.store(fields + point, value, mask=is_real)


def weigh(fields: Tensor, weights: Weights, source: Tensor | None) -> None:
    """Do `passes.weigh` on the GPU."""
    tables = (
        weights.mass,
        weights.stiffness,
        weights.stretch,
        weights.drift,
        weights.codrift,
        source,
    )
    contiguous = (None if table is None else table.contiguous() for table in tables)
    channels, count = fields.shape
    launch(
        weigh_kernel,
        (triton.cdiv(count, POINTS),),
        fields,
        *contiguous,
        count,
        channels - 1,
        POINTS=POINTS,
    )


@triton.jit(do_not_specialize=["size", "stride"])
def triangular_kernel(
    basis: tl.tensor,
    vector: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    stride: tl.tensor,
    TRANSPOSED: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Write T vector, or -Tᵀ vector if TRANSPOSED, and after it a 1.

    T is the lower triangle of `basis`.
    """
    row = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    total = tl.zeros((ROWS, COLUMNS), tl.float64)
    start = 0
    end = tl.minimum(size, (tl.program_id(0) + 1) * ROWS)
    if TRANSPOSED:
        start = tl.program_id(0) * ROWS
        end = size
    while start < end:
        column = start + tl.arange(0, COLUMNS)
        i, j = (column[None, :], row[:, None]) if TRANSPOSED else (row[:, None], column[None, :])
        entries = tl.load(basis + i.to(tl.int64) * stride + j, mask=(j <= i) & (i < size), other=0)
        total += entries * tl.load(vector + column, mask=column < size, other=0)[None, :]
        start += COLUMNS
    sums = -tl.sum(total, 1) if TRANSPOSED else tl.sum(total, 1)
    tl.store(out + row, tl.where(row < size, sums, 1), mask=row <= size)


@triton.jit(do_not_specialize=["size"])
def lengths_kernel(
    row: tl.tensor,
    inside: tl.tensor,
    combination: tl.tensor,
    norms: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    POINTS: tl.constexpr,
) -> None:
    projected = tl.zeros((POINTS,), tl.float64)
    cancellation = tl.zeros((POINTS,), tl.float64)
    start = 0
    while start < size:
        at = start + tl.arange(0, POINTS)
        along = tl.load(inside + at, mask=at < size, other=0)
        scaled = tl.load(combination + at, mask=at < size, other=0) * tl.load(
            norms + at, mask=at < size, other=0
        )
        projected = projected + along * along
        cancellation = cancellation + scaled * scaled
        start = start + POINTS
    tl.store(out, tl.load(row + size))
    tl.store(out + 1, tl.sum(projected, 0))
    tl.store(out + 2, tl.sum(cancellation, 0))


def project(basis: Tensor, norms: Tensor, row: Tensor) -> tuple[Tensor, float, float, float]:
    """Do `passes.project` on the GPU."""
    inside = row.new_empty(len(row))
    combination = row.new_empty(len(row))
    lengths = row.new_empty(3)
    size = len(row) - 1
    grid = (triton.cdiv(len(row), ROWS),)
    for source, target in ((row, inside), (inside, combination)):
        launch(
            triangular_kernel,
            grid,
            basis,
            source,
            target,
            size,
            basis.stride(0),
            target is combination,
            ROWS,
            COLUMNS,
        )
    launch(lengths_kernel, (1,), row, inside, combination, norms, lengths, size, POINTS=POINTS)
    norm_squared, projected, cancellation = lengths.tolist()
    return combination, norm_squared, projected, cancellation
