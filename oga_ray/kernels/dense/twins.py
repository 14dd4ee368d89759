"""Many ReLU neurons on scattered points, each through the smaller of its two sides.

σ(t) = t^k - (-1)^k σ(-t). On a chunk of points at whose centre it is alive, a neuron is therefore a
polynomial plus a twin that is dead on most tiles, and the polynomials of all such neurons cost one
pass together.
"""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels.activations import Relu
from oga_ray.kernels.dense import cpu as dense_cpu
from oga_ray.kernels.dense.monomials import WIDTH, Vectors, add_powers
from oga_ray.kernels.dense.steps import TILE
from oga_ray.kernels.points import Points

SAVED_SHARE = 0.3  # The share of the tiles that a typical neuron skips by its twin.
# The fewest points for which twins pay. With fewer, the tiles are too large to be skipped.
LEAST_POINTS = 1 << 13


def pays(points: Points, activation: Relu, channels: int, neurons: int) -> bool:
    """Return whether the pass for the polynomials costs less than it saves.

    The weights are fitted to timings.
    """
    dim = points.dim
    degree = activation.degree
    # The identity fails in the kink of a step.
    if degree < 1 + (channels > 1) or points.count < LEAST_POINTS:
        return False
    monomials = math.comb(dim + degree, dim) + (channels - 1) * math.comb(dim + degree - 1, dim)
    vectors = 1 + neurons * len(points.layout(dense_cpu.chunks_of)) / points.count  # Per point.
    cost = 2.2 * monomials * vectors + 30 * dim * channels + 5e6 / points.count
    return cost < SAVED_SHARE * neurons * (dim + channels + 3)


def _chunks(points: Points) -> Vectors:
    """Return the dense kernel's chunks, each about its own mean.

    About a distant origin, the terms of a neuron with a small support would be far larger than its
    values.
    """
    x = points.coordinates.numpy()
    bounds = points.layout(dense_cpu.chunks_of) * TILE
    means = np.array([x[:, start:stop].mean(1) for start, stop in bounds])
    return Vectors(x, means, np.empty((len(means), 0)), -(-bounds.clip(max=points.count) // WIDTH))


def _split(points: Points, neurons: Tensor) -> tuple[Vectors, Vectors, ndarray]:
    """Return the points, the neurons as (w, t at the chunk's mean), and which of them each chunk
    flips.
    """
    x = points.layout(_chunks)
    columns = neurons.numpy().T.copy()
    at_means = np.tile(columns[-1], (len(x.blocks), 1))
    for weights, mean in zip(columns[:-1], x.origins.T):
        at_means += mean[:, None] * weights
    everyone = np.tile([0, -(-len(neurons) // WIDTH)], (len(x.blocks), 1))
    return x, Vectors(columns[:-1], np.zeros_like(x.origins), at_means, everyone), at_means > 0


def evaluate(
    points: Points, activation: Relu, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
    x, forms, flipped = _split(points, neurons)
    degree = activation.degree
    outer = coefficients.numpy()
    signed = np.where(flipped, -((-1) ** degree) * outer, outer)
    dense_cpu.evaluate_by_chunk(points, activation, neurons, flipped, signed, out)
    value, partials = np.split(out.numpy()[:, None], [1])
    add_powers(forms, (flipped * outer)[None], degree, x, value)
    if len(partials):
        add_powers(
            forms, flipped * (degree * forms.columns * outer)[:, None], degree - 1, x, partials
        )


def pair(
    points: Points, activation: Relu, neurons: Tensor, fields: Tensor, dtype: type = np.float64
) -> Tensor:
    x, forms, flipped = _split(points, neurons)
    degree = activation.degree
    sums = dense_cpu.pair_by_chunk(points, activation, neurons, flipped, fields, dtype)
    # Right for the flipped neurons, once their polynomials are added.
    whole = -((-1) ** degree) * sums
    value, partials = np.split(fields.numpy()[:, None], [1])
    add_powers(x, value, degree, forms, whole[None], dtype)
    if len(partials):
        shares = np.zeros((len(partials), *sums.shape))
        add_powers(x, partials, degree - 1, forms, shares, dtype)
        for weights, share in zip(forms.columns, shares):
            whole += degree * weights * share
    return dense_cpu.add_chunks(np.where(flipped, whole, sums))
