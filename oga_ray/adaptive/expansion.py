"""A network in the coordinates of the unit box."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons


@dataclass(frozen=True)
class Expansion:
    """A sum of neurons with coefficients.

    Each unknown is the sum over the neurons that belong to it.
    """

    neurons: Neurons
    coefficients: np.ndarray
    # The unknown ones of an inverse problem.
    parameters: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.neurons)

    def __add__(self, other: "Expansion") -> "Expansion":
        neurons = Neurons.joined(self.neurons, other.neurons)
        coefficients = np.append(self.coefficients, other.coefficients)
        return Expansion(neurons, coefficients, self.parameters + other.parameters)

    def plus(self, other: "Expansion") -> "Expansion":
        """Add another network. If it has the very same neurons, the sum has each of them once."""
        if other.neurons is not self.neurons:
            return self + other
        coefficients = self.coefficients + other.coefficients
        return Expansion(self.neurons, coefficients, self.parameters + other.parameters)

    def __mul__(self, factor: float | np.ndarray) -> "Expansion":
        """Multiply by a number, or by one number for each unknown, which leaves the parameters
        alone.
        """
        if isinstance(factor, np.ndarray):
            return Expansion(
                self.neurons,
                factor[self.neurons.unknown.astype(int)] * self.coefficients,
                self.parameters,
            )
        return Expansion(self.neurons, factor * self.coefficients, factor * self.parameters)

    def __call__(self, sites: Sites) -> np.ndarray:
        """Evaluate the derivatives that the sites ask for, as an array (terms, points)."""
        return sites.jet(self.neurons, self.coefficients)

    @classmethod
    def constant(cls, values: Sequence[float], dim: int) -> "Expansion":
        """Make the network that has one constant value for each unknown."""
        return cls(Neurons.constants(len(values), dim), 2.0 * np.array(values))
