"""Activation functions, in the two families that the kernels know."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Relu:
    """max(t, 0)^degree. Degree 0 is the step function, with the value 0 at t = 0."""

    degree: int

    def value(self, t: Tensor) -> Tensor:
        return (t > 0).to(t.dtype) if self.degree == 0 else t.relu() ** self.degree

    def slope(self, t: Tensor) -> Tensor:
        factor, lower = self.derivative()
        return factor * lower.value(t)

    def derivative(self) -> tuple[float, "Relu"]:
        """(c, τ) with σ' = c τ away from the kink."""
        return float(self.degree), Relu(max(self.degree - 1, 0))


@dataclass(frozen=True)
class Smooth:
    """A quadratic in T = tanh(rate t): that covers tanh, the sigmoid and their first derivatives."""

    rate: float
    constant: float
    linear: float
    quadratic: float = 0.0

    def value(self, t: Tensor) -> Tensor:
        tanh = torch.tanh(self.rate * t)
        return self.constant + tanh * (self.linear + self.quadratic * tanh)

    def slope(self, t: Tensor) -> Tensor:
        tanh = torch.tanh(self.rate * t)
        return self.rate * (self.linear + 2 * self.quadratic * tanh) * (1 - tanh * tanh)

    def derivative(self) -> tuple[float, "Smooth"]:
        """(c, τ) with σ' = c τ."""
        if self.quadratic:
            raise ValueError("the second derivative is no quadratic in tanh")
        return self.rate * self.linear, Smooth(self.rate, 1.0, 0.0, -1.0)


Activation = Relu | Smooth


def activation_named(name: str) -> Activation:
    if name == "tanh":
        return Smooth(1.0, 0.0, 1.0)
    if name == "sigmoid":
        return Smooth(0.5, 0.5, 0.5)
    return Relu(int(name.removeprefix("relu")))
