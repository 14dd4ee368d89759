"""Sums of plane waves on a tensor grid, as matrix products.

exp(i w·x) is a product over the axes. So a neuron costs four operations per point, where a sine
takes about fifty.
"""

import numpy as np
from torch import Tensor

from oga_ray.kernels.activations import Activation, Wave
from oga_ray.kernels.points import Points, TensorGrid
from oga_ray.numerics.team import side_by_side

# The least length of the grid's lines, and their least number. With less, the factors cost as much
# as the sines.
LEAST_LENGTH = 8
ENTRIES = 1 << 16  # The lines times the neurons in one product.
LEAST_LINES = 64  # The fewest lines in one product.


def serves(points: Points, activation: Activation) -> bool:
    if not (
        isinstance(points, TensorGrid)
        and isinstance(activation, Wave)
        and points.device_type == "cpu"
    ):
        return False
    return LEAST_LENGTH <= len(points.axes[points.line_axis]) <= points.count // LEAST_LENGTH


def add_up(
    grid: Points,
    activation: Activation,
    neurons: Tensor,
    weights: Tensor,
    orders: list[int],
    out: Tensor,
) -> Tensor:
    """Fill each row of `out` with Σ weight σ⁽ᵒʳᵈᵉʳ⁾(w·x + b), for a row of `weights` and one of the
    `orders`.
    """
    assert isinstance(grid, TensorGrid) and isinstance(activation, Wave)
    *inner, biases = neurons.numpy().T
    factors = [np.exp(1j * np.outer(axis.coordinates(), w)) for axis, w in zip(grid.axes, inner)]
    along = factors.pop(grid.line_axis) * np.exp(1j * biases)
    # a sin t + b cos t is the real part of (b - ia) exp(it), and that of pq is the dot product of p
    # and conj(q).
    phases = [complex(turned.cosine, -turned.sine) for turned in map(activation.turned, orders)]
    rights = [
        (along * (phase * own)).conj().view(np.float64).T
        for phase, own in zip(phases, weights.numpy())
    ]
    lines = out.numpy().reshape(len(orders), -1, len(along))
    count = lines.shape[1]
    step = max(LEAST_LINES, ENTRIES // max(1, len(neurons)))

    def fill(start: int) -> None:
        places = np.unravel_index(
            np.arange(start, min(start + step, count)), [len(each) for each in factors]
        )
        across = factors[0][places[0]]
        for factor, place in zip(factors[1:], places[1:]):
            across *= factor[place]
        for right, own in zip(rights, lines):
            np.matmul(across.view(np.float64), right, out=own[start : start + step])

    side_by_side(fill, range(0, count, step))
    return out
