"""A network of local neurons in plain torch, on any device.

It is what users evaluate, and what tests the kernels.
"""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from oga_ray.kernels.local.neurons import LOGARITHM, ONSET, ROOT, SINE
from oga_ray.kernels.reference import TILE_ENTRIES
from oga_ray.problem.geometry.outside import nan_where


def values(
    x: Tensor, table: Tensor, amplitudes: Tensor, windows: Tensor, subdomain: Tensor
) -> Tensor:
    """Return a network's values at points (m, dim).

    `table` is that of `Neurons`, and `subdomain` has that of each point.

    A neuron counts where the last coordinate is in its window (start, end]. Beyond all windows, the
    value and its derivatives are NaN. One unknown has values (m,), and k of them (m, k).
    With a column of `amplitudes` for each mode, the modes' axis comes after the points'.
    """
    ends, counts = windows[:, 1].unique_consecutive(return_counts=True)
    time = x[:, -1].detach().contiguous()
    window = torch.bucketize(time, ends).masked_fill(time < windows[0, 0], len(ends))
    unknowns = torch.nn.functional.one_hot(table[:, -4].long())
    by_unknown = (amplitudes.view(len(table), -1, 1) * unknowns[:, None]).flatten(1)
    parts = [*zip(table.split(counts.tolist()), by_unknown.split(counts.tolist()))]
    out = nan_where(window == len(parts), x)[:, None].expand(-1, by_unknown.shape[1])
    for index in window[window < len(parts)].unique().tolist():
        neurons, factors = parts[index]
        rows = (window == index).nonzero()[:, 0]
        tiles = rows.split(max(1, TILE_ENTRIES // len(neurons)))
        sums = torch.cat([_neurons(x[tile], subdomain[tile], neurons) @ factors for tile in tiles])
        out = out.index_copy(0, rows, sums)
    return out.unflatten(1, (*amplitudes.shape[1:], unknowns.shape[1])).squeeze(-1)


def stepped_values(
    x: Tensor,
    table: Tensor,
    polynomials: Sequence[Tensor],
    times: Tensor,
    limits: Tensor,
    subdomain: Tensor,
) -> Tensor:
    """Return the values at points (m, dim) of a network whose coefficients are polynomials in the
    last coordinate, time.

    A stretch of steps has its own rows of the `table`, and Legendre coefficients (steps, degree +
    1, neurons). `times` has the start of the first step and the end of each. Before and after those
    the network keeps its first and last values, as far as the two `limits`. Beyond them it is NaN.
    """
    time = x[:, -1].detach().contiguous()
    step = torch.bucketize(time, times[1:-1])
    place = 2 * (x[:, -1] - times[step]) / (times[step + 1] - times[step]).clamp(min=1e-300) - 1
    # At the ends too, it has the polynomial's slope.
    place = place.clamp(-1, 1).detach() + (place - place.detach())
    legendre = _legendre(place, polynomials[0].shape[1])
    unknowns = torch.nn.functional.one_hot(table[:, -4].long()).to(x.dtype)
    sizes = [each.shape[2] for each in polynomials]
    parts = [*zip(table.split(sizes), unknowns.split(sizes), polynomials)]
    firsts = [0, *accumulate(len(each) for each in polynomials)]
    stretch = torch.bucketize(step, step.new_tensor(firsts[1:]), right=True)
    out = x.new_zeros(len(x), unknowns.shape[1])
    for index in stretch.unique().tolist():
        neurons, own, coefficients = parts[index]
        rows = (stretch == index).nonzero()[:, 0]
        sums = []
        for tile in rows.split(max(1, TILE_ENTRIES // coefficients[0].numel())):
            at_times = (legendre[tile, None] @ coefficients[step[tile] - firsts[index]])[:, 0]
            sums.append((_neurons(x[tile], subdomain[tile], neurons) * at_times) @ own)
        out = out.index_copy(0, rows, torch.cat(sums))
    return (out + nan_where((time < limits[0]) | (time > limits[1]), x)[:, None]).squeeze(1)


def _legendre(place: Tensor, count: int) -> Tensor:
    """Return the first Legendre polynomials at places in [-1, 1], by Bonnet's recursion."""
    found = [torch.ones_like(place), place]
    for degree in range(1, count - 1):
        found.append(((2 * degree + 1) * place * found[-1] - degree * found[-2]) / (degree + 1))
    return torch.stack(found[:count], dim=1)


def between_planes(x: Tensor, planes: Sequence[Sequence[float]]) -> Tensor:
    """Return the number of each point's box in a grid, which has these `planes` along each axis."""
    found = x.new_zeros(len(x))
    for axis, own in enumerate(planes):
        found = found * (len(own) + 1) + torch.bucketize(
            x[:, axis].detach().contiguous(), x.new_tensor(own)
        )
    return found


def _neurons(x: Tensor, subdomain: Tensor, table: Tensor) -> Tensor:
    dim = x.shape[1]
    z = x.new_zeros(())
    for axis in range(dim):
        y = x[:, axis, None] - table[:, 1 + dim + axis]
        velocity = table[:, 1 + 3 * dim + axis]
        if velocity.any():
            y = y - velocity * (x[:, -1, None] - table[:, 2 * dim])
        z = z + y * (table[:, 1 + axis] + y * table[:, 1 + 2 * dim + axis])
    similar = table[:, -3].nonzero()[:, 0]
    if len(similar):
        z = z.index_copy(
            1, similar, z[:, similar] * y[:, similar].abs().clamp(min=ONSET) ** -table[similar, -3]
        )
    z = z + table[:, 0]
    own = table[:, -1]
    activated = z.sigmoid()
    for activation, function in ((SINE, torch.sin), (LOGARITHM, torch.log), (ROOT, torch.rsqrt)):
        which = (table[:, -2] == activation).nonzero()[:, 0]
        if len(which):
            activated = activated.index_copy(1, which, function(z[:, which]))
    if (own < 0).all():
        return activated
    is_inside = (own < 0) | (own == subdomain[:, None])
    return activated * is_inside
