"""The rows' operations in plain torch: the truth for the kernels."""

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.rows.operators import Rows


def combine(
    rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, shift: int
) -> Tensor:
    t = torch.addmm(neurons[:, -1:], neurons[:, :-1], rows.points)
    out = torch.zeros_like(t)
    for order, terms in rows.symbols.by_order:
        out.addcmul_(
            symbols[:, terms] @ rows.coefficients[terms], activation.of_order(order + shift, t)
        )
    return out


def _values(rows: Rows, activation: Activation, neurons: Tensor) -> Tensor:
    return rows.folded(combine(rows, activation, neurons, rows.symbols.at(neurons), 0))


def features(rows: Rows, activation: Activation, neurons: Tensor, out: Tensor, start: int) -> None:
    out[:, start : start + rows.count] = _values(rows, activation, neurons)


def products(rows: Rows, activation: Activation, neurons: Tensor, vectors: Tensor) -> Tensor:
    values = _values(rows, activation, neurons)
    return torch.cat([values @ vectors.T, values.square().sum(1, keepdim=True)], dim=1)
