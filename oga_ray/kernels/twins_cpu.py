"""Many ReLU neurons on scattered points, each through the smaller of its two sides.

σ(t) = t^k - (-1)^k σ(-t). A neuron that is alive at the centre of the box is therefore a polynomial plus a
twin that is dead on most tiles, and the polynomials of all such neurons cost one pass together.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels import dense_cpu
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.monomials_cpu import add_powers
from oga_ray.kernels.points import Points

SAVED_SHARE = 0.33  # Of the tiles, by a typical neuron.
LEAST_POINTS = 1 << 13  # With fewer, the tiles are too large to be skipped.


def pays(points: Points, activation: Relu, channels: int, neurons: int) -> bool:
    """Whether the pass for the polynomials costs less than it saves. The weights are fitted to timings."""
    dim, degree = points.dim, activation.degree
    if degree < 1 + (channels > 1) or points.count < LEAST_POINTS:  # The identity fails in the kink of a step.
        return False
    monomials = math.comb(dim + degree, dim) + (channels - 1) * math.comb(dim + degree - 1, dim)
    return 2.2 * monomials + 30 * dim * channels < SAVED_SHARE * neurons * (dim + channels + 3)


def _split(neurons: Tensor) -> tuple[Tensor, ndarray, ndarray]:
    """The neurons with some replaced by their twins; which ones; and those as columns (w, t at the centre)."""
    rows = neurons.numpy()
    centred = rows.T.copy()
    for weights in centred[:-1]:
        centred[-1] += 0.5 * weights
    flipped = centred[-1] > 0
    twins = torch.from_numpy(np.where(flipped[:, None], -rows, rows))
    return twins, flipped, np.ascontiguousarray(centred[:, flipped])


def evaluate(points: Points, activation: Relu, neurons: Tensor, coefficients: Tensor, out: Tensor) -> None:
    (twins, flipped, forms), degree = _split(neurons), activation.degree
    outer = coefficients.numpy()
    dense_cpu.evaluate(points, activation, twins, torch.from_numpy(outer * _signs(flipped, degree)), out)
    value, *partials = out.numpy()
    x, masses = (points.coordinates.numpy(), 0.5), outer[flipped]
    add_powers((forms, 0.0), masses, degree, x, value)
    for weights, partial in zip(forms, partials):
        add_powers((forms, 0.0), degree * weights * masses, degree - 1, x, partial)


def pair(points: Points, activation: Relu, neurons: Tensor, fields: Tensor, dtype: Any = np.float64) -> Tensor:
    (twins, flipped, forms), degree = _split(neurons), activation.degree
    total = dense_cpu.pair(points, activation, twins, fields, dtype).numpy() * _signs(flipped, degree)
    x, shares = (points.coordinates.numpy(), 0.5), np.zeros((len(fields), forms.shape[1]))
    for channel, field in enumerate(fields.numpy()):
        add_powers(x, field, degree - (channel > 0), (forms, 0.0), shares[channel])
    for weights, share in zip(forms, shares[1:]):
        shares[0] += degree * weights * share
    total[flipped] += shares[0]
    return torch.from_numpy(total)


def _signs(flipped: ndarray, degree: int) -> ndarray:
    return np.where(flipped, -((-1.0) ** degree), 1.0)
