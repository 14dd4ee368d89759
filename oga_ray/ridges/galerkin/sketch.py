"""A sketch of the metric: a stratified sample of the quadrature points, on which dense algebra is
affordable.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.numerics.team import side_by_side
from oga_ray.ridges.galerkin.form import WeakForm

# The rows that are handled at a time: enough for fast products, and the whole Jacobian is never
# held.
TILE = 1024
MANY = 32  # From so many neurons on, a tile is worth a thread.


@dataclass(frozen=True)
class _Tile:
    x: Tensor  # (points, dim + 1), with a last column of ones.
    value_weights: Tensor  # (points, 1)
    slope_weights: Tensor | None  # (dim, points, 1)


class Sketch:
    """Maps a function to a vector of about `rows` numbers whose squared length estimates its
    squared norm.
    """

    def __init__(self, form: WeakForm, rows: int, draw: int) -> None:
        generator = np.random.default_rng(draw)
        self._tiles = []
        for region, span in (
            (r, span) for r in form.regions for span in r.parts or [range(r.points.count)]
        ):
            metric = region.metric
            points = region.points
            if metric is None:
                continue
            if region is form.regions[0]:
                wanted = rows // region.channels
            else:
                wanted = rows // (8 * points.dim)
            count = min(len(span), max(wanted, 1))
            strata = (np.arange(count) + generator.random(count)) * (len(span) / count)
            share = len(span) / count
            for index in torch.as_tensor(
                span.start + strata.astype(np.int64), device=points.device
            ).split(TILE):
                x = torch.nn.functional.pad(points.coordinates[:, index].T, (0, 1), value=1.0)
                slope_weights = None
                if metric.stiffness is not None:
                    if metric.stretch is None:
                        stretch = x.new_ones(points.dim, 1)
                    else:
                        stretch = metric.stretch
                    slope_weights = (share * metric.stiffness[index] * stretch).sqrt()[:, :, None]
                self._tiles.append(
                    _Tile(x, (share * metric.mass[index]).sqrt()[:, None], slope_weights)
                )

    def features(self, activation: Activation, neurons: Tensor) -> Tensor:
        """Return the sketch of each neuron, as a column."""

        def of_tile(tile: _Tile) -> list[Tensor]:
            t = tile.x @ neurons.T
            blocks = [activation.value(t).mul_(tile.value_weights)]
            if tile.slope_weights is not None:
                blocks.extend(activation.slope(t) * tile.slope_weights * neurons.T[:-1, None, :])
            return blocks

        may_share = neurons.is_cpu and len(neurons) >= MANY
        return torch.cat(
            [block for blocks in side_by_side(of_tile, self._tiles, may_share) for block in blocks]
        )

    def jacobians(self, activation: Activation, neurons: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield blocks of rows of the features (rows, n), with their derivatives (rows, n, dim +
        1).
        """
        factor, lower = activation.derivative()
        for tile in self._tiles:
            t = tile.x @ neurons.T
            slope = activation.slope(t)
            values = activation.value(t) * tile.value_weights
            yield values, (slope * tile.value_weights)[:, :, None] * tile.x[:, None]
            if tile.slope_weights is not None:
                curvature = factor * lower.slope(t)
                for axis, weights in enumerate(tile.slope_weights):
                    derivatives = (curvature * weights * neurons[:, axis])[:, :, None] * tile.x[
                        :, None
                    ]
                    derivatives[:, :, axis] += slope * weights
                    yield slope * weights * neurons[:, axis], derivatives
