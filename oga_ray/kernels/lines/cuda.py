"""Line sums for ReLU^k on tensor grids, as fused float64 Triton kernels. `cpu` explains the method.

A program holds one segment of a line in its registers. There are no atomics and no tables in
memory, and the order of every sum depends on the grid alone.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from oga_ray.kernels.activations import Relu
from oga_ray.kernels.cuda import MAX_SPLITS, add_up, launch
from oga_ray.kernels.dense import cuda as dense
from oga_ray.kernels.points import TensorGrid

# One value for each thread of four warps. Not tuned on a GPU.
BLOCKS = {
    "POINTS": 128,
    "NEURONS": 128,
}
FEW = dense.BLOCKS["NEURONS"]  # Up to so many neurons are evaluated sooner than they are sorted.


@triton.jit
def _before(values: tl.tensor, index: tl.tensor) -> tl.tensor:
    """Return the sums of the first `index` values."""
    return tl.where(index > 0, tl.gather(tl.cumsum(values, 0), tl.maximum(index - 1, 0), 0), 0)


@triton.jit
def _from(values: tl.tensor, index: tl.tensor) -> tl.tensor:
    """Return the sums of the values from `index` on.

    As a difference from the total, a short sum would lose its digits.
    """
    sums = tl.cumsum(values, 0, reverse=True)
    return tl.where(
        index < values.shape[0], tl.gather(sums, tl.minimum(index, values.shape[0] - 1), 0), 0
    )


@triton.jit
def _on_segment(
    centres: tl.tensor,
    segments: tl.tensor,
    lines: tl.tensor,
    line: tl.tensor,
    rows: tl.tensor,
    is_real: tl.tensor,
    axis: tl.tensor,
    DIM: tl.constexpr,
    POINTS: tl.constexpr,
    HALVINGS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return each neuron's value at the segment's centre, its slope, and how many of the points lie
    before its kink.
    """
    centre = tl.load(rows + DIM, mask=is_real, other=0)
    for j in tl.static_range(DIM):
        place = tl.where(axis == j, tl.load(segments + POINTS), tl.load(centres + j * lines + line))
        centre += tl.load(rows + j, mask=is_real, other=0) * place
    slope = tl.load(rows + axis, mask=is_real, other=0)
    cut = tl.zeros(centre.shape, tl.int32)
    for level in tl.static_range(HALVINGS + 1):
        step = max(POINTS >> (level + 1), 1)
        cut += tl.where(
            (centre + slope * tl.load(segments + cut + (step - 1)) > 0) == (slope < 0), step, 0
        )
    return centre, slope, cut


@triton.jit
def _share(
    field: tl.tensor,
    z: tl.tensor,
    centre: tl.tensor,
    slope: tl.tensor,
    cut: tl.tensor,
    ORDER: tl.constexpr,
) -> tl.tensor:
    """Return Σ field (centre + slope z)^ORDER over the points at which each neuron is alive."""
    total = tl.zeros_like(centre)
    factor = tl.zeros_like(centre) + 1
    for power in tl.static_range(ORDER + 1):
        total = total * centre + factor * tl.where(
            slope < 0, _before(field, cut), _from(field, cut)
        )
        factor = factor * slope * (ORDER - power) / (power + 1)
        field = field * z
    return total


@triton.jit(do_not_specialize=["lines", "length", "axis", "size"])
def pair_kernel(
    centres: tl.tensor,
    segments: tl.tensor,
    neurons: tl.tensor,
    fields: tl.tensor,
    out: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    axis: tl.tensor,
    size: tl.tensor,
    DIM: tl.constexpr,
    DEGREE: tl.constexpr,
    GRADIENT: tl.constexpr,
    POINTS: tl.constexpr,
    NEURONS: tl.constexpr,
    HALVINGS: tl.constexpr,
) -> None:
    neuron = tl.program_id(0).to(tl.int64) * NEURONS + tl.arange(0, NEURONS)
    rows = neurons + neuron * (DIM + 1)
    is_real = neuron < size
    lane = tl.arange(0, POINTS)
    per_line = tl.cdiv(length, POINTS)
    total = tl.zeros((NEURONS,), tl.float64)
    tile = tl.program_id(1).to(tl.int64)
    while tile < lines.to(tl.int64) * per_line:
        line = tile // per_line
        point = tile % per_line * POINTS + lane
        own = segments + tile % per_line * (POINTS + 1)
        centre, slope, cut = _on_segment(
            centres, own, lines, line, rows, is_real, axis, DIM, POINTS, HALVINGS
        )
        z = tl.load(own + lane)
        channel = fields + line * length + point
        total += _share(
            tl.load(channel, mask=point < length, other=0), z, centre, slope, cut, DEGREE
        )
        if GRADIENT and DEGREE > 0:
            j = 0
            while j < DIM:
                channel += lines.to(tl.int64) * length
                share = _share(
                    tl.load(channel, mask=point < length, other=0),
                    z,
                    centre,
                    slope,
                    cut,
                    DEGREE - 1,
                )
                total += DEGREE * tl.load(rows + j, mask=is_real, other=0) * share
                j += 1
        tile += tl.num_programs(1)
    tl.store(out + neuron * tl.num_programs(1) + tl.program_id(1), total, mask=is_real)


@triton.jit
def _count_up_to(ordered: tl.tensor, limits: tl.tensor, HALVINGS: tl.constexpr) -> tl.tensor:
    count = tl.zeros_like(limits)
    for level in tl.static_range(HALVINGS + 1):
        step = max(ordered.shape[0] >> (level + 1), 1)
        count += tl.where(tl.gather(ordered, count + (step - 1), 0) <= limits, step, 0)
    return count


@triton.jit
def _spread(
    outer: tl.tensor,
    z: tl.tensor,
    centre: tl.tensor,
    slope: tl.tensor,
    rising: tl.tensor,
    falling: tl.tensor,
    ORDER: tl.constexpr,
) -> tl.tensor:
    """Return Σ outer (centre + slope z)^ORDER over the neurons before `rising`, and over those from
    `falling` on.
    """
    total = tl.zeros_like(z)
    for done in tl.static_range(ORDER + 1):
        term = outer
        for _ in tl.static_range(ORDER - done):
            term *= slope
        total = total * z + _before(term, rising) + _from(term, falling)
        outer = outer * centre * (ORDER - done) / (done + 1)
    return total


@triton.jit(do_not_specialize=["lines", "length", "axis", "size"])
def evaluate_kernel(
    centres: tl.tensor,
    segments: tl.tensor,
    neurons: tl.tensor,
    coefficients: tl.tensor,
    out: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    axis: tl.tensor,
    size: tl.tensor,
    DIM: tl.constexpr,
    DEGREE: tl.constexpr,
    GRADIENT: tl.constexpr,
    POINTS: tl.constexpr,
    NEURONS: tl.constexpr,
    HALVINGS: tl.constexpr,
    NEURON_HALVINGS: tl.constexpr,
    AXES: tl.constexpr,
) -> None:
    """Evaluate a network on one segment of a line.

    Once the neurons are sorted by side and kink, those that are alive at a point are some first and
    some last ones.
    """
    tile = tl.program_id(0).to(tl.int64)
    per_line = tl.cdiv(length, POINTS)
    lane = tl.arange(0, POINTS)
    line = tile // per_line
    point = tile % per_line * POINTS + lane
    own = segments + tile % per_line * (POINTS + 1)
    z = tl.load(own + lane)
    slot = tl.arange(0, NEURONS)
    axes = tl.arange(0, AXES)[:, None]
    total = tl.zeros((POINTS,), tl.float64)
    gradient = tl.zeros((AXES, POINTS), tl.float64)
    start = 0
    while start < size:
        rows = neurons + (start + slot) * (DIM + 1)
        is_real = start + slot < size
        centre, slope, cut = _on_segment(
            centres, own, lines, line, rows, is_real, axis, DIM, POINTS, HALVINGS
        )
        keys = tl.sort((cut + tl.where(slope < 0, POINTS + 1, 0)) * NEURONS + slot)
        order = keys % NEURONS
        places = keys // NEURONS
        rising = _count_up_to(places, lane, NEURON_HALVINGS)
        falling = _count_up_to(places, lane + (POINTS + 1), NEURON_HALVINGS)
        centre = tl.gather(centre, order, 0)
        slope = tl.gather(slope, order, 0)
        outer = tl.load(coefficients + start + order, mask=start + order < size, other=0)
        total += _spread(outer, z, centre, slope, rising, falling, DEGREE)
        if GRADIENT and DEGREE > 0:
            j = 0
            while j < DIM:
                weight = tl.load(
                    neurons + (start + order) * (DIM + 1) + j, mask=start + order < size, other=0
                )
                part = _spread(
                    DEGREE * outer * weight, z, centre, slope, rising, falling, DEGREE - 1
                )
                gradient += tl.where(axes == j, part[None, :], 0)
                j += 1
        start += NEURONS
    tl.store(out + line * length + point, total, mask=point < length)
    if GRADIENT:
        places = ((axes + 1) * lines.to(tl.int64) + line) * length + point[None, :]
        tl.store(out + places, gradient, mask=(axes < DIM) & (point < length)[None, :])


class _Lines(NamedTuple):
    centres: Tensor  # (dim, lines)
    segments: Tensor  # A row for each: its points' offsets from its centre, and last that centre.
    length: int


def _lines(grid: TensorGrid, points: int) -> _Lines:
    z = grid.axes[grid.line_axis].coordinates()
    padded = np.pad(z, (0, -len(z) % points), mode="edge").reshape(-1, points)
    middles = (padded[:, :1] + padded[:, -1:]) / 2
    segments = torch.as_tensor(np.hstack([padded - middles, middles]), device=grid.device)
    return _Lines(grid.line_centres.contiguous(), segments, len(z))


def _constants(dim: int, degree: int, gradient: bool) -> dict[str, int]:
    halvings = BLOCKS["POINTS"].bit_length() - 1
    return {"DIM": dim, "DEGREE": degree, "GRADIENT": gradient, "HALVINGS": halvings, **BLOCKS}


def evaluate(
    grid: TensorGrid, activation: Relu, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
    if len(neurons) <= FEW:
        dense.evaluate(grid, activation, neurons, coefficients, out)
        return
    centres, segments, length = grid.layout(_lines, BLOCKS["POINTS"])
    sizes = centres.shape[1], length, grid.line_axis, len(neurons)
    known = _constants(grid.dim, activation.degree, len(out) > 1)
    known |= {
        "AXES": triton.next_power_of_2(grid.dim),
        "NEURON_HALVINGS": BLOCKS["NEURONS"].bit_length() - 1,
    }
    launch(
        evaluate_kernel,
        (sizes[0] * len(segments),),
        centres,
        segments,
        neurons,
        coefficients,
        out,
        *sizes,
        **known,
    )


def pair(grid: TensorGrid, activation: Relu, neurons: Tensor, fields: Tensor) -> Tensor:
    centres, segments, length = grid.layout(_lines, BLOCKS["POINTS"])
    sizes = centres.shape[1], length, grid.line_axis, len(neurons)
    known = _constants(grid.dim, activation.degree, len(fields) > 1)
    partial = neurons.new_empty(len(neurons), min(MAX_SPLITS, sizes[0] * len(segments)))
    programs = triton.cdiv(len(neurons), BLOCKS["NEURONS"]), partial.shape[1]
    launch(pair_kernel, programs, centres, segments, neurons, fields, partial, *sizes, **known)
    return add_up(partial)
