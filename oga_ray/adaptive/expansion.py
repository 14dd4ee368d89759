"""A network on one window, in the coordinates of the unit box."""

from dataclasses import dataclass

import numpy as np

from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons


@dataclass(frozen=True)
class Expansion:
    """Σ coefficient × neuron."""

    neurons: Neurons
    coefficients: np.ndarray

    def __len__(self) -> int:
        return len(self.neurons)

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(Neurons.joined(self.neurons, other.neurons), np.append(self.coefficients, other.coefficients))

    def __mul__(self, factor: float) -> "Expansion":
        return Expansion(self.neurons, factor * self.coefficients)

    def __call__(self, sites: Sites) -> np.ndarray:
        """The jet (terms, points)."""
        return sites.jet(self.neurons, self.coefficients)

    @classmethod
    def constant(cls, value: float, dim: int) -> "Expansion":
        return cls(Neurons.blank(1, dim), np.array([2.0 * value]))

    def frozen_at(self, time: float) -> "Expansion":
        """The network that has at all times the values that this one has at one."""
        neurons = self.neurons.at_times(time)
        offset = time - neurons.centre[:, -1]
        neurons.bias[:] += offset * (neurons.weights[:, -1] + offset * neurons.curvature[:, -1])
        neurons.weights[:, -1] = neurons.curvature[:, -1] = 0
        return Expansion(neurons, self.coefficients)
