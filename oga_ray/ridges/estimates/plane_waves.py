"""The plane waves on which an error equation is solved."""

import heapq
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM

PERIOD = 1.6  # The period of the longest wave, in sides of the box. An error need not be periodic.


@lru_cache(maxsize=4)
def longest_waves(dim: int, count: int) -> Tensor:
    """Return about `count` waves as neurons sin(w·x + b) on the unit box.

    Beyond 3D, those along few axes come first.
    """

    def entry(orders: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        if dim <= MAX_GAUSS_DIM:
            return math.hypot(*orders), orders
        return math.prod(1.5 + abs(order) for order in orders if order), orders

    found: list[tuple[int, ...]] = []
    queue = [entry((0,) * dim)]
    seen = set()
    while 2 * len(found) < count:
        orders = heapq.heappop(queue)[1]
        found.append(orders)
        for axis in range(dim):
            for step in (-1, 1):
                near = (*orders[:axis], orders[axis] + step, *orders[axis + 1 :])
                near = max(near, tuple(-order for order in near))
                if near not in seen and any(near):
                    seen.add(near)
                    heapq.heappush(queue, entry(near))
    weights = (
        np.repeat(found, 2, axis=0) * math.tau / (PERIOD if dim <= MAX_GAUSS_DIM else 2 * PERIOD)
    )
    phases = np.resize([0, math.pi / 2], len(weights)) - weights.sum(1) / 2
    return torch.from_numpy(np.c_[weights, phases][1:])
