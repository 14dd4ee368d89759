"""The rows' two operations in plain torch: the path on a GPU, and the truth for the CPU's kernel."""

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.rows.operators import Rows

BATCH = 256  # Neurons at a time. Every product has this shape, so a neuron's sums do not depend on the others.


def combine(
    rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, shift: int, out: Tensor, start: int
) -> None:
    target = out[:, start : start + rows.points.shape[1]].zero_()
    for some, own, part in zip(neurons.split(BATCH), symbols.split(BATCH), target.split(BATCH)):
        t = torch.addmm(some[:, -1:], some[:, :-1], rows.points)
        for order, terms in rows.symbols.by_order:
            part.addcmul_(own[:, terms] @ rows.coefficients[terms], activation.of_order(order + shift, t))


def products(rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, vectors: Tensor) -> Tensor:
    features, parts = neurons.new_empty(BATCH, rows.count), []
    padded = (torch.nn.functional.pad(table, (0, 0, 0, -len(neurons) % BATCH)) for table in (neurons, symbols))
    for some, own in zip(*(table.split(BATCH) for table in padded)):
        combine(rows, activation, some, own, 0, features, 0)
        parts.append(reduced(features, vectors))
    return torch.cat(parts)[: len(neurons)]


def reduced(features: Tensor, vectors: Tensor) -> Tensor:
    whole = torch.nn.functional.pad(features, (0, 0, 0, BATCH - len(features))) if len(features) < BATCH else features
    return torch.cat([whole @ vectors.T, whole.square().sum(1, keepdim=True)], dim=1)[: len(features)]
