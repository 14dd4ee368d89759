"""tanh and sigmoid on fine tensor grids, through a coarse Chebyshev grid.

Such a neuron is analytic in a strip, so a few dozen Chebyshev nodes per axis determine it to rounding.
`evaluate` works on those nodes and interpolates; `pair` applies the adjoint of the interpolation first.
"""

import math

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from oga_ray.kernels.activations import Smooth
from oga_ray.kernels.points import Axis, TensorGrid

LEVELS = (48, 72, 108, 160)


def _steepest(nodes: int) -> float:
    """The largest slope of tanh that `nodes` nodes on [0, 1] resolve.

    Its poles lie π / slope off the axis of [-1, 1], and the error falls like exp(-nodes asinh(distance)).
    """
    return math.pi / math.sinh(36 / nodes)


def levels(grid: TensorGrid, activation: Smooth, neurons: Tensor) -> list[tuple[int | None, Tensor]]:
    """The neurons' indices, grouped by the nodes they need. None means that the grid itself is cheaper."""
    useful = [n for n in LEVELS if 4 * math.prod(min(n, len(axis)) for axis in grid.axes) <= grid.count]
    if not useful:
        return [(None, torch.arange(len(neurons), device=neurons.device))]
    slopes = activation.rate * neurons[:, :-1].abs().amax(1).cpu().numpy()
    level = np.searchsorted([_steepest(nodes) for nodes in useful], slopes)
    return [
        ([*useful, None][index], torch.as_tensor(np.flatnonzero(level == index), device=neurons.device))
        for index in np.unique(level)
    ]


class Interpolation:
    """From a Chebyshev grid, `coarse`, to a fine grid."""

    def __init__(self, fine: TensorGrid, nodes: int) -> None:
        roots = chebyshev.chebpts1(nodes)
        to_series = np.linalg.inv(chebyshev.chebvander(roots, nodes - 1))
        coarse_axis = Axis(1, tuple((roots + 1) / 2))
        self.coarse = TensorGrid([coarse_axis if len(a) > nodes else a for a in fine.axes], fine.device)
        self._matrices = [
            torch.as_tensor(
                chebyshev.chebvander(2 * axis.coordinates() - 1, nodes - 1) @ to_series
                if len(axis) > nodes
                else np.eye(len(axis)),
                device=fine.device,
            )
            for axis in fine.axes
        ]

    def to_fine(self, fields: Tensor, out: Tensor) -> None:
        # The largest product, last here and first in the adjoint, is along the first axis, where BLAS is fastest.
        first = self._matrices[0]
        for source, target in zip(fields, out):
            inner = 1
            for matrix in reversed(self._matrices[1:]):
                source, inner = _along(matrix, source, inner), inner * len(matrix)
            torch.mm(first, source.view(-1, inner), out=target.view(-1, inner))

    def to_coarse(self, fields: Tensor) -> Tensor:
        channels = []
        for channel in fields:
            inner = len(channel)
            for matrix in self._matrices:
                inner //= len(matrix)
                channel = _along(matrix.T, channel, inner)
            channels.append(channel.view(-1))
        return torch.stack(channels)


def _along(matrix: Tensor, values: Tensor, inner: int) -> Tensor:
    """Apply a matrix along the axis of `values` whose entries lie `inner` apart."""
    if inner == 1:
        return values.view(-1, matrix.shape[1]) @ matrix.T
    slabs = values.view(-1, matrix.shape[1], inner)
    return torch.bmm(matrix.expand(len(slabs), -1, -1), slabs)
