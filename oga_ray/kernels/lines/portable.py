"""Line sums for ReLU^k on tensor grids, in torch, for any device. `cpu` explains the method."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import TensorGrid


def _tile_entries(device: torch.device) -> int:
    """Entries of one temporary. About ten live at once, in a twentieth of the device's memory."""
    return torch.cuda.get_device_properties(device).total_memory // 1600 if device.type == "cuda" else 1 << 18


def _centred(grid: TensorGrid) -> Tensor:
    return torch.as_tensor(grid.axes[grid.line_axis].coordinates() - 0.5, device=grid.device)


def _cuts(grid: TensorGrid, neurons: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For some lines at a time: each neuron's value at the line's centre, and its table row."""
    z, slope = grid.layout(_centred), neurons[:, grid.line_axis]
    step = max(1, _tile_entries(grid.device) // max(len(neurons), 2 * len(z)))
    for start in range(0, grid.line_centres.shape[1], step):
        lines = slice(start, start + step)
        centre = torch.addmm(neurons[:, -1], grid.line_centres[:, lines].T, neurons[:, :-1].T)
        parallel = torch.where(centre > 0, -1.0, 1.0)  # A cut beyond one end of the line.
        cut = torch.where(slope == 0, parallel, -centre / slope)
        yield lines, centre, torch.searchsorted(z, cut) + (slope < 0) * (len(z) + 1)


def _terms(grid: TensorGrid, degree: int, neurons: Tensor, channel: int) -> Iterator[tuple[int, int, Tensor]]:
    """(p, q, c) such that a live neuron's channel is the sum of c z^p centre^q."""
    order = degree - 1 if channel else degree
    factor = degree * neurons[:, channel - 1] if channel else 1.0
    for p in range(order + 1):
        yield p, order - p, math.comb(order, p) * factor * neurons[:, grid.line_axis] ** p


def evaluate(grid: TensorGrid, activation: Relu, neurons: Tensor, coefficients: Tensor, out: Tensor) -> None:
    z = grid.layout(_centred)
    length = len(z)
    by_line = out.zero_().view(len(out), -1, length)
    for lines, centre, rows in _cuts(grid, neurons):
        # index_put_ sorts its indices on CUDA. scatter_add_ would add in an order that varies by run.
        index = (torch.arange(len(rows), device=rows.device)[:, None], rows)
        for channel in range(len(out)):
            for p, q, factor in _terms(grid, activation.degree, neurons, channel):
                table = centre.new_zeros(len(rows), 2 * length + 2)
                table.index_put_(index, coefficients * factor * centre**q, accumulate=True)
                spread = table[:, :length].cumsum(1) + table[:, length + 2 :].flip(1).cumsum(1).flip(1)
                by_line[channel, lines].addcmul_(spread, z**p)


def pair(grid: TensorGrid, activation: Relu, neurons: Tensor, fields: Tensor) -> Tensor:
    z = grid.layout(_centred)
    by_line = fields.view(len(fields), -1, len(z))
    total = neurons.new_zeros(len(neurons))
    for lines, centre, rows in _cuts(grid, neurons):
        for channel in range(len(fields)):
            for p, q, factor in _terms(grid, activation.degree, neurons, channel):
                moments = by_line[channel, lines] * z**p
                above, below = moments.flip(1).cumsum(1).flip(1), moments.cumsum(1)
                table = torch.cat([above, moments.new_zeros(len(rows), 2), below], dim=1)
                total += factor * (table.gather(1, rows) * centre**q).sum(0)
    return total
