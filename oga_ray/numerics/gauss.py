"""The Gauss-Legendre rule on [0, 1]."""

from functools import cache

import numpy as np

_leggauss = cache(np.polynomial.legendre.leggauss)


def gauss_nodes(count: int) -> tuple[float, ...]:
    """Return the nodes of the rule with so many points."""
    return tuple((_leggauss(count)[0] + 1) / 2)


def gauss_weights(count: int) -> np.ndarray:
    return _leggauss(count)[1] / 2
