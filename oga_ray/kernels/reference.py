"""The two operations in plain torch: the truth for every test, and the fallback for other devices."""

from collections.abc import Iterator

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.points import Points

TILE_ENTRIES = 1 << 18  # 2 MB, so that a tile's temporaries stay in the cache.


def _tiles(points: Points, neurons: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Pre-activations of all neurons, a few points at a time."""
    width = max(1, TILE_ENTRIES // max(1, len(neurons)))
    for start in range(0, points.count, width):
        tile = slice(start, start + width)
        yield tile, torch.addmm(neurons[:, -1:], neurons[:, :-1], points.coordinates[:, tile])


def evaluate(points: Points, activation: Activation, neurons: Tensor, coefficients: Tensor, out: Tensor) -> None:
    for tile, t in _tiles(points, neurons):
        out[0, tile] = coefficients @ activation.value(t)
        if len(out) > 1:
            out[1:, tile] = (neurons[:, :-1].T * coefficients) @ activation.slope(t)


def pair(points: Points, activation: Activation, neurons: Tensor, fields: Tensor) -> Tensor:
    total = neurons.new_zeros(len(neurons))
    for tile, t in _tiles(points, neurons):
        total += activation.value(t) @ fields[0, tile]
        if len(fields) > 1:
            total += ((activation.slope(t) @ fields[1:, tile].T) * neurons[:, :-1]).sum(1)
    return total
