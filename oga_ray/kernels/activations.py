"""Activation functions, in the three families that the kernels know."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from numpy.polynomial import Polynomial
from torch import Tensor


@dataclass(frozen=True)
class Relu:
    """The activation max(t, 0)^degree. Degree 0 is the step function, with the value 0 at t = 0."""

    degree: int

    def value(self, t: Tensor) -> Tensor:
        return (t > 0).to(t.dtype) if self.degree == 0 else t.relu() ** self.degree

    def slope(self, t: Tensor) -> Tensor:
        factor, lower = self.derivative()
        return factor * lower.value(t)

    def derivative(self) -> tuple[float, "Relu"]:
        """Return (c, τ), such that σ' = c τ away from the kink."""
        return float(self.degree), Relu(max(self.degree - 1, 0))

    def of_order(self, order: int, t: Tensor) -> Tensor:
        """Return the derivative of this order, away from the kink."""
        return math.perm(self.degree, order) * Relu(max(self.degree - order, 0)).value(t)


@dataclass(frozen=True)
class Smooth:
    """A quadratic in T = tanh(rate t): that covers tanh, the sigmoid and their
    first derivatives.
    """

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
        """Return (c, τ), such that σ' = c τ."""
        if self.quadratic:
            raise ValueError("the second derivative is no quadratic in tanh")
        return self.rate * self.linear, Smooth(self.rate, 1.0, 0.0, -1.0)

    def of_order(self, order: int, t: Tensor) -> Tensor:
        tanh = torch.tanh(self.rate * t)
        total = torch.zeros_like(t)
        for coefficient in reversed(in_powers_of_tanh(self, order)):
            total.mul_(tanh).add_(coefficient)
        return total


@cache
def in_powers_of_tanh(activation: Smooth, order: int) -> tuple[float, ...]:
    """Return the coefficients of a derivative as a polynomial in tanh, from the
    constant term up.
    """
    polynomial = Polynomial([activation.constant, activation.linear, activation.quadratic])
    for _ in range(order):
        polynomial = activation.rate * Polynomial([1, 0, -1]) * polynomial.deriv()
    return tuple(map(float, polynomial.trim().coef))


@dataclass(frozen=True)
class Wave:
    """The activation sine × sin t + cosine × cos t, which covers sin and all its derivatives."""

    sine: float = 1.0
    cosine: float = 0.0

    def value(self, t: Tensor) -> Tensor:
        if not self.cosine:
            return self.sine * t.sin()
        if not self.sine:
            return self.cosine * t.cos()
        return self.cosine * t.cos() + self.sine * t.sin()

    def slope(self, t: Tensor) -> Tensor:
        return self.of_order(1, t)

    def derivative(self) -> tuple[float, "Wave"]:
        return 1.0, self.turned(1)

    def turned(self, order: int) -> "Wave":
        """Return the derivative of this order."""
        return Wave(-self.cosine, self.sine).turned(order - 1) if order else self

    def of_order(self, order: int, t: Tensor) -> Tensor:
        return self.turned(order).value(t)


Activation = Relu | Smooth | Wave


def activation_named(name: str) -> Activation:
    if name == "tanh":
        return Smooth(1.0, 0.0, 1.0)
    if name == "sigmoid":
        return Smooth(0.5, 0.5, 0.5)
    if name == "sin":
        return Wave()
    return Relu(int(name.removeprefix("relu")))
