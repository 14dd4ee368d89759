"""The kernels for local neurons in Triton, in float64.

They take the same tables as the CPU's, and follow the same chain rule. Sums have a fixed order.
"""

import triton
import triton.language as tl
from torch import Tensor

from oga_ray.kernels.cuda import launch
from oga_ray.kernels.local import cpu
from oga_ray.kernels.local import neurons as definition

POINTS = 128  # The points of one program: one for each thread. Not tuned on a GPU.
SPLITS = 16  # The programs that share the neurons of a network, at one block of points.
ROWS = 16  # The rows of a matrix whose sums over one range of columns are formed together.
COLUMNS = 32  # The columns that are read at a time for that.
SINE = tl.constexpr(definition.SINE)
LOGARITHM = tl.constexpr(definition.LOGARITHM)
ONSET = tl.constexpr(definition.ONSET)
VANISHED = tl.constexpr(cpu.VANISHED)
RULE_WIDTH = tl.constexpr(2 + definition.MAX_ORDER)
SIZES = ["count", "size", "dim", "stride", "start"]


@triton.jit
def _argument(
    x: tl.tensor, count: tl.tensor, neuron: tl.tensor, dim: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return a neuron's argument without the bias, and what its similarity does at these points.

    That is a factor on the argument, and a further term in its derivative in time. `x` points to
    the first coordinate of each point, and `neuron` to a row of the table.
    """
    z = tl.zeros(x.shape, tl.float64)
    y = tl.zeros(x.shape, tl.float64)
    axis = 0
    while axis < dim:
        y = tl.load(x + axis * count) - tl.load(neuron + 1 + dim + axis)
        z += y * (tl.load(neuron + 1 + axis) + y * tl.load(neuron + 1 + 2 * dim + axis))
        axis += 1

    factor = tl.full(x.shape, 1, tl.float64)
    in_time = tl.zeros(x.shape, tl.float64)
    similarity = tl.load(neuron + 4 * dim + 2)
    if similarity > 0:
        inverse = 1 / tl.maximum(y, ONSET)
        factor = tl.where(similarity == 1, inverse, tl.sqrt(inverse))
        z *= factor
        in_time = -z * inverse * similarity
    return z, factor, in_time


@triton.jit
def _activation(
    z: tl.tensor, activation: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Return σ and its first four derivatives."""
    if activation >= LOGARITHM:
        inverse = 1 / z
        power = (LOGARITHM - activation) / 2
        if activation == LOGARITHM:
            value = tl.log(z)
            first = inverse
        else:
            value = tl.sqrt(inverse)
            first = value * power * inverse
        second = first * inverse * (power - 1)
        third = second * inverse * (power - 2)
        fourth = third * inverse * (power - 3)
    elif activation == SINE:
        value = tl.sin(z)
        first = tl.cos(z)
        second = -value
        third = -first
        fourth = value
    else:
        decay = tl.exp(-tl.maximum(z, VANISHED))
        value = (z > VANISHED).to(tl.float64) / (decay + 1)
        first = value * value * decay
        second = first * (1 - 2 * value)
        third = first * (1 - 6 * first)
        fourth = second * (1 - 12 * first)
    return value, first, second, third, fourth


@triton.jit
def _products(
    x: tl.tensor,
    count: tl.tensor,
    neuron: tl.tensor,
    dim: tl.tensor,
    rule: tl.tensor,
    first_row: tl.tensor,
    last_row: tl.tensor,
    slopes: tl.tensor,
) -> tl.tensor:
    """Return for one neuron the sum of some products of the chain rule, each times its `slopes`."""
    z, stretch, in_time = _argument(x, count, neuron, dim)
    value, first, second, third, fourth = _activation(
        z + tl.load(neuron), tl.load(neuron + 4 * dim + 3)
    )

    total = tl.zeros(x.shape, tl.float64)
    row = first_row
    while row < last_row:
        order = tl.load(rule + row * RULE_WIDTH + 1)
        product = tl.where(order == 0, value, tl.where(order == 1, first, second))
        product = tl.where(order == 3, third, tl.where(order == 4, fourth, product))
        slot = 0
        while slot < order:
            which = tl.load(rule + row * RULE_WIDTH + 2 + slot)
            axis = which % dim
            bend = 2 * tl.load(neuron + 1 + 2 * dim + axis)
            y = tl.load(x + axis * count) - tl.load(neuron + 1 + dim + axis)
            factor = stretch * tl.where(which < dim, tl.load(neuron + 1 + axis) + bend * y, bend)
            product *= tl.where(which == dim - 1, factor + in_time, factor)
            slot += 1
        if slopes is not None:
            product *= tl.load(slopes + row * count)
        total += product
        row += 1

    subdomain = tl.load(neuron + 4 * dim + 4)
    if subdomain >= 0:
        total = tl.where(tl.load(x + dim * count) == subdomain, total, tl.zeros_like(total))
    return total


@triton.jit(do_not_specialize=SIZES, do_not_specialize_on_alignment=["out"])
def features_kernel(
    points: tl.tensor,
    neurons: tl.tensor,
    rule: tl.tensor,
    ranges: tl.tensor,
    slopes: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    dim: tl.tensor,
    stride: tl.tensor,
    start: tl.tensor,
    POINTS: tl.constexpr,
) -> None:
    # One axis, as CUDA's others are short.
    tile = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(count, POINTS)
    index = tile // tiles
    point = tile % tiles * POINTS + tl.arange(0, POINTS)
    first_row = tl.load(ranges + 2 * index)
    last_row = tl.load(ranges + 2 * index + 1)
    if first_row < last_row:
        read = tl.minimum(point, count - 1)
        neuron = neurons + index * (4 * dim + 5)
        found = _products(
            points + read, count, neuron, dim, rule, first_row, last_row, slopes + read
        )
        own = out + index * stride + start + point
        tl.store(own, tl.load(own, mask=point < count) + found, mask=point < count)


@triton.jit(do_not_specialize=SIZES)
def sums_kernel(
    points: tl.tensor,
    neurons: tl.tensor,
    coefficients: tl.tensor,
    rule: tl.tensor,
    ranges: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    POINTS: tl.constexpr,
) -> None:
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    row = tl.program_id(1).to(tl.int64)
    split = tl.program_id(2).to(tl.int64)
    x = points + tl.minimum(point, count - 1)
    total = tl.zeros((POINTS,), tl.float64)
    index = split
    while index < size:
        if (tl.load(ranges + 2 * index) <= row) & (row < tl.load(ranges + 2 * index + 1)):
            neuron = neurons + index * (4 * dim + 5)
            found = _products(x, count, neuron, dim, rule, row, row + 1, None)
            total += tl.load(coefficients + index) * found
        index += tl.num_programs(2)
    tl.store(out + (split * tl.num_programs(1) + row) * count + point, total, mask=point < count)


@triton.jit(do_not_specialize=SIZES, do_not_specialize_on_alignment=["out"])
def moments_kernel(
    out: tl.tensor,
    columns: tl.tensor,
    factors: tl.tensor,
    centres: tl.tensor,
    spans: tl.tensor,
    numbers: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    stride: tl.tensor,
    start: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    mean = tl.program_id(0).to(tl.int64)
    row = tl.program_id(1).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    first = tl.load(spans + 3 * mean)
    last = tl.load(spans + 3 * mean + 1)
    kind = tl.load(spans + 3 * mean + 2)
    centre = tl.load(numbers + 2 * mean)

    total = tl.zeros((ROWS, COLUMNS), tl.float64)
    while first < last:
        place = first + tl.arange(0, COLUMNS)
        read = tl.minimum(place, last - 1)
        arm = tl.load(centres + kind * count + read) - centre
        factor = tl.load(factors + kind * count + read) + arm * tl.load(factors + read)
        entries = out + row[:, None] * stride + tl.load(columns + read)[None, :]
        is_real = (row < size)[:, None] & (place < last)[None, :]
        total += tl.load(entries, mask=is_real, other=0) * factor[None, :]
        first += COLUMNS
    found = tl.sum(total, 1) * tl.load(numbers + 2 * mean + 1)
    tl.store(out + row * stride + start + mean, found, mask=row < size)


def add_features(
    points: Tensor,
    neurons: Tensor,
    rule: Tensor,
    ranges: Tensor,
    slopes: Tensor,
    out: Tensor,
    start: int,
) -> None:
    """Do `cpu.add_features` on the GPU."""
    count = points.shape[1]
    tiles = len(neurons) * triton.cdiv(count, POINTS)
    if tiles and len(rule):
        sizes = count, len(points) - 1, out.stride(0), start
        launch(
            features_kernel,
            (tiles,),
            points,
            neurons,
            rule,
            ranges,
            slopes,
            out,
            *sizes,
            POINTS=POINTS,
        )


def sums(
    points: Tensor, neurons: Tensor, coefficients: Tensor, rule: Tensor, ranges: Tensor
) -> Tensor:
    """Return what `cpu.add_sums` adds."""
    count = points.shape[1]
    splits = min(SPLITS, len(neurons))
    partial = points.new_empty(splits, len(rule), count)
    if partial.numel():
        grid = triton.cdiv(count, POINTS), len(rule), splits
        sizes = count, len(neurons), len(points) - 1
        launch(
            sums_kernel,
            grid,
            points,
            neurons,
            coefficients,
            rule,
            ranges,
            partial,
            *sizes,
            POINTS=POINTS,
        )
    return partial.sum(0)


def range_moments(
    out: Tensor,
    columns: Tensor,
    factors: Tensor,
    centres: Tensor,
    spans: Tensor,
    numbers: Tensor,
    start: int,
) -> None:
    """Write the sums that a `MomentRanges` describes into `out`, from the column `start` on."""
    grid = len(spans), triton.cdiv(len(out), ROWS)
    sizes = len(columns), len(out), out.stride(0), start
    tables = columns, factors, centres, spans, numbers
    launch(moments_kernel, grid, out, *tables, *sizes, ROWS=ROWS, COLUMNS=COLUMNS)
