"""The operations in plain torch: the truth for every test."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.points import Points

TILE_ENTRIES = 1 << 18  # The entries of a tile: 2 MB, so that its temporaries stay in the cache.


def _tiles(points: Points, neurons: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield the arguments of all neurons, a few points at a time."""
    width = max(1, TILE_ENTRIES // max(1, len(neurons)))
    for start in range(0, points.count, width):
        tile = slice(start, start + width)
        yield tile, torch.addmm(neurons[:, -1:], neurons[:, :-1], points.coordinates[:, tile])


def evaluate(
    points: Points, activation: Activation, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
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


@dataclass(frozen=True)
class Weights:
    """The pointwise map from (u, ∇u) to (mass u + drift·∇u, stiffness stretch ∇u + codrift u).

    None is left out.
    """

    mass: Tensor  # (points,)
    stiffness: Tensor | None = None  # (points,)
    stretch: Tensor | None = None  # (dim, 1): 1 / side², where the box is no cube.
    drift: Tensor | None = None  # (dim, points)
    codrift: Tensor | None = None  # (dim, points)


def weigh(fields: Tensor, weights: Weights, source: Tensor | None) -> None:
    across = None if weights.codrift is None else weights.codrift * fields[0]
    u = fields[0].mul_(weights.mass)
    gradient = fields[1:]
    if weights.drift is not None:
        for component, slope in zip(weights.drift, gradient):
            u.addcmul_(component, slope)
    if source is not None:
        u.sub_(source)
    if len(gradient):
        gradient.mul_(0.0 if weights.stiffness is None else weights.stiffness)
        if weights.stretch is not None:
            gradient.mul_(weights.stretch)
        if across is not None:
            gradient.add_(across)


def project(basis: Tensor, norms: Tensor, row: Tensor) -> tuple[Tensor, float, float, float]:
    size = len(row) - 1
    inside = torch.mv(basis[:size, :size], row[:size])
    projection = torch.mv(basis[:size, :size].T, inside)
    scaled = projection * norms[:size]
    norm_squared, projected, cancellation = torch.stack(
        [row[size], inside.dot(inside), scaled.dot(scaled)]
    ).tolist()
    return torch.cat([projection.neg_(), row.new_ones(1)]), norm_squared, projected, cancellation


def add_up(table: Tensor) -> Tensor:
    return table.sum(1)
