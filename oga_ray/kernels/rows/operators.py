"""Differential operators at points.

On a neuron, a derivative is its symbol, a polynomial in w, times σ⁽ᵒʳᵈᵉʳ⁾.
"""

from bisect import bisect_left
from dataclasses import dataclass, fields
from functools import cached_property, partial

import torch
from torch import Tensor

from oga_ray.problem.derivatives import VALUE, Derivative

TILE = 256  # The points of a tile. The values of eight neurons on them fit the first-level cache.


class Symbols:
    """The symbols of some derivatives, in ascending order.

    The derivatives are by the user's coordinates, and `scales` takes w from the unit box to those.
    """

    def __init__(self, derivatives: list[Derivative], scales: Tensor, timed: bool = False) -> None:
        """Tabulate the symbols' factors.

        If `timed`, the last axis is time, and no part of a Laplacian.
        """
        self.space = len(scales) - timed
        self.derivatives = derivatives
        self.scales = scales
        self.orders = [term.order for term in derivatives]
        assert self.orders == sorted(self.orders)
        first = partial(bisect_left, self.orders)
        self.by_order = [
            (order, slice(first(order), first(order + 1))) for order in sorted(set(self.orders))
        ]
        # A symbol is a product of factors, each a component of w, or |w|², or 1.
        dim = len(scales)
        width = max(1, *(len(term.axes) + term.laplacians for term in derivatives))
        factors = [
            [*term.axes, *[dim] * term.laplacians, *[dim + 1] * width][:width]
            for term in derivatives
        ]
        self.factors = torch.tensor(factors, device=scales.device)

    @cached_property
    def value(self) -> "Symbols":
        """The symbols of the value alone."""
        return Symbols([VALUE], self.scales)

    def _table(self, neurons: Tensor) -> Tensor:
        w = neurons[:, :-1] * self.scales
        return torch.cat(
            [w, w[:, : self.space].square().sum(1, keepdim=True), torch.ones_like(w[:, :1])], dim=1
        )

    def at(self, neurons: Tensor) -> Tensor:
        """Return each neuron's symbols, with shape (neurons, derivatives)."""
        if not self.orders[-1]:
            return neurons.new_ones(len(neurons), 1)
        return self._table(neurons)[:, self.factors].prod(2)

    def gradients(self, neurons: Tensor) -> Tensor:
        """Return the symbols' derivatives by w, with shape (neurons, dim, derivatives)."""
        table = self._table(neurons)
        count, width = self.factors.shape
        dim = len(self.scales)
        by_factor = neurons.new_zeros(len(neurons), dim + 2, count)
        terms = torch.arange(count, device=neurons.device)
        for slot in range(width):
            others = torch.cat([self.factors[:, :slot], self.factors[:, slot + 1 :]], dim=1)
            by_factor[:, self.factors[:, slot], terms] += table[:, others].prod(2)
        by_factor[:, : self.space] += 2 * table[:, : self.space, None] * by_factor[:, dim, None]
        return by_factor[:, :dim] * self.scales[:, None]


@dataclass(frozen=True)
class Rows:
    """A linear operator at points: at each, a sum of coefficient × derivative.

    With `fold`, that many equal parts are added up.
    """

    points: Tensor  # (dim, points), in the unit box.
    symbols: Symbols
    coefficients: Tensor  # (derivatives, points)
    fold: int = 1

    @property
    def count(self) -> int:
        return self.points.shape[1] // self.fold

    def folded(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self.fold, -1)).sum(-2)

    @cached_property
    def tiles(self) -> Tensor:
        return tiled(torch.cat([self.points, self.coefficients]))

    def __reduce__(self) -> tuple[object, ...]:
        # Without the caches.
        return Rows, tuple(getattr(self, field.name) for field in fields(self))


def tiled(table: Tensor) -> Tensor:
    """Rearrange a table from (lines, points) to (tiles, lines, TILE), filled up with zeros."""
    padded = torch.nn.functional.pad(table, (0, -table.shape[1] % TILE))
    return padded.unflatten(1, (-1, TILE)).transpose(0, 1).contiguous()
