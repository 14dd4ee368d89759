"""The quadratic model of one iteration."""

from dataclasses import dataclass

from torch import Tensor

from oga_ray.kernels.activations import Activation, Relu


@dataclass(frozen=True)
class Model:
    matrix: Tensor  # Gauss-Newton's, of which the lower triangle counts.
    gradient: Tensor
    scale: Tensor  # Of each weight's damping.
    jacobian: Tensor | None = None


def damping_scale(matrix: Tensor, neurons: Tensor) -> Tensor:
    """Each neuron is damped by its own curvature and the mean one: the flattest would otherwise leap."""
    scale = matrix.diagonal().view_as(neurons).mean(1, keepdim=True).expand_as(neurons).flatten()
    return scale + scale.mean()


def normalised(activation: Activation, neurons: Tensor) -> Tensor:
    return neurons / neurons[:, :-1].norm(dim=1, keepdim=True) if isinstance(activation, Relu) else neurons
