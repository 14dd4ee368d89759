"""Linear functions of the jet at many points, for neurons or for many sums of them at once."""

from functools import reduce

import numpy as np
from torch import Tensor

from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import times_matrix
from oga_ray.numerics.device import current_device

# The most entries of a matrix of neurons by points that is only summed over, by the device.
CHUNKS = {"cpu": 1 << 22, "cuda": 1 << 28}
# What is taken of a function at each point: slopes (terms, points) times its jet, on one side of a
# surface or added up over both.
Functional = list[tuple[Sites, np.ndarray]]


def rows_under(functional: Functional, neurons: Neurons) -> Tensor:
    """Return a row of values at the points for each neuron, on the current device."""
    count = functional[0][1].shape[1]
    out = local.zeros(len(neurons), count + local.LANES)
    for sites, slopes in functional:
        sites.add_features(neurons, slopes, out, 0)
    return out[:, :count]


def values_under(functional: Functional, neurons: Neurons, sums: np.ndarray) -> np.ndarray:
    """Return a row of values at the points for each column of coefficients in `sums`."""
    count = functional[0][1].shape[1]
    step = 16 + CHUNKS[current_device().type] // (count + 1)
    parts = [slice(first, first + step) for first in range(0, len(neurons), step)]
    terms = (times_matrix(sums[own].T, rows_under(functional, neurons[own])) for own in parts)
    return reduce(np.add, terms)
