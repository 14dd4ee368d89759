"""Linear functions of the jet at many points, for neurons or for many sums of them at once."""

from functools import reduce

import numpy as np

from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import matrix_product

CHUNK = 1 << 22  # The most entries of a matrix of neurons by points that is only summed over.
# What is taken of a function at each point: slopes (terms, points) times its jet, on one side of a
# surface or added up over both.
Functional = list[tuple[Sites, np.ndarray]]


def rows_under(
    functional: Functional, neurons: Neurons, sums: np.ndarray | None = None
) -> np.ndarray:
    """Return a row of values at the points for each neuron, or for each column of their `sums`."""
    count = functional[0][1].shape[1]
    if sums is not None:
        step = 16 + CHUNK // (count + 1)
        parts = [slice(first, first + step) for first in range(0, len(neurons), step)]
        terms = (matrix_product(sums[own].T, rows_under(functional, neurons[own])) for own in parts)
        return reduce(np.add, terms)
    out = local.zeros(len(neurons), count + local.LANES)
    for sites, slopes in functional:
        sites.add_features(neurons, slopes, out, 0)
    return out[:, :count]
