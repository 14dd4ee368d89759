"""How a neuron's inner product with the residual changes with its weights and bias."""

import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.forms.protocol import Fields
from oga_ray.forms.weak import WeakForm
from oga_ray.kernels.activations import Activation


def score_gradients(form: WeakForm, activation: Activation, neurons: Tensor, residual: Fields) -> Tensor:
    """∂/∂(w, b) of Σ r₀ σ + σ' w·r₁, with shape (neurons, dim + 1).

    By w_j it is Σ x_j (r₀ σ' + σ'' w·r₁) + σ' r₁_j, which is `pair` again, with the activation σ'.
    """
    factor, derivative = activation.derivative()
    total = torch.zeros_like(neurons)
    for region, fields in zip(form.regions, residual):
        points = region.points
        total[:, -1] += kernels.pair(points, derivative, neurons, fields)
        for axis, x in enumerate(points.coordinates):
            total[:, axis] += kernels.pair(points, derivative, neurons, torch.mul(fields, x, out=region.buffer("work")))
            if region.channels > 1:
                total[:, axis] += kernels.pair(points, derivative, neurons, fields[1 + axis, None])
    return factor * total
