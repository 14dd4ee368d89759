"""A network of local neurons in plain torch, on any device. It is what users evaluate, and what tests the kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from oga_ray.geometry.outside import nan_where
from oga_ray.kernels.local.neurons import LOGARITHM, ONSET, ROOT, SINE
from oga_ray.kernels.reference import TILE_ENTRIES


def values(x: Tensor, table: Tensor, amplitudes: Tensor, windows: Tensor, planes: Sequence[Sequence[float]]) -> Tensor:
    """At points (m, dim). `table` is that of `Neurons`, and `planes` has the ends of the subdomains along each axis.

    A neuron counts where the last coordinate is in its window (start, end]. Beyond all windows, the value and its
    derivatives are NaN. One unknown has values (m,), and k of them (m, k).
    """
    ends, counts = windows[:, 1].unique_consecutive(return_counts=True)
    time, subdomain = x[:, -1].detach().contiguous(), x.new_zeros(len(x))
    window = torch.bucketize(time, ends).masked_fill(time < windows[0, 0], len(ends))
    for axis, own in enumerate(planes):
        subdomain = subdomain * (len(own) + 1) + torch.bucketize(x[:, axis].detach().contiguous(), x.new_tensor(own))
    by_unknown = amplitudes[:, None] * torch.nn.functional.one_hot(table[:, -4].long())
    parts = [*zip(table.split(counts.tolist()), by_unknown.split(counts.tolist()))]
    out = nan_where(window == len(parts), x)[:, None].expand(-1, by_unknown.shape[1])
    for index in window[window < len(parts)].unique().tolist():
        (neurons, factors), rows = parts[index], (window == index).nonzero()[:, 0]
        tiles = rows.split(max(1, TILE_ENTRIES // len(neurons)))
        sums = torch.cat([_neurons(x[tile], subdomain[tile], neurons) @ factors for tile in tiles])
        out = out.index_copy(0, rows, sums)
    return out.squeeze(1)


def _neurons(x: Tensor, subdomain: Tensor, table: Tensor) -> Tensor:
    dim, z = x.shape[1], x.new_zeros(())
    for axis in range(dim):
        y = x[:, axis, None] - table[:, 1 + dim + axis]
        if (velocity := table[:, 1 + 3 * dim + axis]).any():
            y = y - velocity * (x[:, -1, None] - table[:, 2 * dim])
        z = z + y * (table[:, 1 + axis] + y * table[:, 1 + 2 * dim + axis])
    if len(similar := table[:, -3].nonzero()[:, 0]):
        z = z.index_copy(1, similar, z[:, similar] * y[:, similar].abs().clamp(min=ONSET) ** -table[similar, -3])
    z, own = z + table[:, 0], table[:, -1]
    activated = z.sigmoid()
    for activation, function in ((SINE, torch.sin), (LOGARITHM, torch.log), (ROOT, torch.rsqrt)):
        if len(which := (table[:, -2] == activation).nonzero()[:, 0]):
            activated = activated.index_copy(1, which, function(z[:, which]))
    return activated * ((own < 0) | (own == subdomain[:, None])) if (own >= 0).any() else activated
