"""Fused float64 Triton kernels for scattered points on CUDA. No atomics, so results
repeat exactly.
"""

from dataclasses import astuple

import triton
import triton.language as tl
from torch import Tensor

from oga_ray.kernels.activations import Activation, Relu, Smooth, Wave
from oga_ray.kernels.cuda import MAX_SPLITS, add_up, dot_products, launch, tanh_of
from oga_ray.kernels.points import Points

BLOCKS = {"POINTS": 64, "NEURONS": 8}  # Four values per thread of four warps. Not tuned on a GPU.
# The negative degrees that stand for the smooth activations in a kernel.
FAMILIES = {Smooth: -1, Wave: -2}


@triton.jit
def _activate(t: tl.tensor, shape: tl.tensor, DEGREE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return σ(t) and σ'(t). A negative degree selects one of FAMILIES, whose numbers are at
    `shape`.
    """
    if DEGREE == -2:
        sine = tl.sin(t)
        cosine = tl.cos(t)
        value = tl.load(shape) * sine + tl.load(shape + 1) * cosine
        slope = tl.load(shape) * cosine - tl.load(shape + 1) * sine
    elif DEGREE == -1:
        rate = tl.load(shape)
        constant = tl.load(shape + 1)
        linear = tl.load(shape + 2)
        quadratic = tl.load(shape + 3)
        tanh = tanh_of(t, rate)
        value = constant + tanh * (linear + quadratic * tanh)
        slope = rate * (linear + 2 * quadratic * tanh) * (1 - tanh * tanh)
    else:
        value = (t > 0).to(tl.float64)
        slope = tl.zeros_like(t)
        for _ in tl.static_range(DEGREE):
            slope = DEGREE * value
            value = value * t
    return value, slope


@triton.jit(do_not_specialize=["count", "size", "dim"])
def pair_kernel(
    coordinates: tl.tensor,
    neurons: tl.tensor,
    shape: tl.tensor,
    fields: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    DEGREE: tl.constexpr,
    GRADIENT: tl.constexpr,
    POINTS: tl.constexpr,
    NEURONS: tl.constexpr,
) -> None:
    neuron = tl.program_id(0).to(tl.int64) * NEURONS + tl.arange(0, NEURONS)
    bias = tl.load(neurons + neuron * (dim + 1) + dim, mask=neuron < size, other=0.0)
    total = tl.zeros((NEURONS, POINTS), tl.float64)
    start = tl.program_id(1).to(tl.int64) * POINTS
    while start < count:
        point = start + tl.arange(0, POINTS)
        t = dot_products(coordinates, point, count, neurons, neuron, size, dim) + bias[:, None]
        value, slope = _activate(t, shape, DEGREE)
        total += value * tl.load(fields + point, mask=point < count, other=0.0)[None, :]
        if GRADIENT:
            total += slope * dot_products(fields + count, point, count, neurons, neuron, size, dim)
        start += tl.num_programs(1) * POINTS
    tl.store(
        out + neuron * tl.num_programs(1) + tl.program_id(1), tl.sum(total, 1), mask=neuron < size
    )


@triton.jit(do_not_specialize=["count", "size", "dim"])
def evaluate_kernel(
    coordinates: tl.tensor,
    neurons: tl.tensor,
    shape: tl.tensor,
    coefficients: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    dim: tl.tensor,
    DEGREE: tl.constexpr,
    GRADIENT: tl.constexpr,
    POINTS: tl.constexpr,
    NEURONS: tl.constexpr,
) -> None:
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    total = tl.zeros((NEURONS, POINTS), tl.float64)
    start = 0
    while start < size:
        neuron = start + tl.arange(0, NEURONS)
        bias = tl.load(neurons + neuron * (dim + 1) + dim, mask=neuron < size, other=0.0)
        outer = tl.load(coefficients + neuron, mask=neuron < size, other=0.0)
        t = dot_products(coordinates, point, count, neurons, neuron, size, dim) + bias[:, None]
        value, slope = _activate(t, shape, DEGREE)
        total += outer[:, None] * value
        if GRADIENT:
            j = 0
            place = out + point
            # The sums stay in memory: in many dimensions they would not fit the registers.
            while j < dim:
                place += count
                weight = outer * tl.load(
                    neurons + neuron * (dim + 1) + j, mask=neuron < size, other=0.0
                )
                before = tl.load(place, mask=(point < count) & (start > 0), other=0.0)
                tl.store(place, before + tl.sum(weight[:, None] * slope, 0), mask=point < count)
                j += 1
            tl.debug_barrier()
        start += NEURONS
    tl.store(out + point, tl.sum(total, 0), mask=point < count)


def _shape(points: Points, activation: Activation) -> Tensor:
    # In a tensor, because Triton would pass Python floats in single precision.
    return points.coordinates.new_tensor(astuple(activation))


def _constants(activation: Activation, fields: Tensor) -> dict[str, int]:
    degree = activation.degree if isinstance(activation, Relu) else FAMILIES[type(activation)]
    return {"DEGREE": degree, "GRADIENT": len(fields) > 1, **BLOCKS}


def evaluate(
    points: Points, activation: Activation, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
    grid = (triton.cdiv(points.count, BLOCKS["POINTS"]),)
    sizes = (points.count, len(neurons), points.dim)
    shape = points.layout(_shape, activation)
    constants = _constants(activation, out)
    launch(
        evaluate_kernel,
        grid,
        points.coordinates,
        neurons,
        shape,
        coefficients,
        out,
        *sizes,
        **constants,
    )


def pair(points: Points, activation: Activation, neurons: Tensor, fields: Tensor) -> Tensor:
    splits = min(MAX_SPLITS, triton.cdiv(points.count, 4 * BLOCKS["POINTS"]))
    partial = neurons.new_empty(len(neurons), splits)
    grid = (triton.cdiv(len(neurons), BLOCKS["NEURONS"]), splits)
    sizes = (points.count, len(neurons), points.dim)
    shape = points.layout(_shape, activation)
    constants = _constants(activation, fields)
    launch(
        pair_kernel, grid, points.coordinates, neurons, shape, fields, partial, *sizes, **constants
    )
    return add_up(partial)
