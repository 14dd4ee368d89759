"""The network u = Σ cᵢ σ(wᵢ·x + bᵢ) on the unit box, as the solver's parts pass it
to each other.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.ridges.greedy.form import Fields, Form


@dataclass(frozen=True)
class Approximation:
    """An immutable network. `neurons` has a row (w, b) for each neuron, and `coefficients` has the
    c.
    """

    activation: Activation
    neurons: Tensor
    coefficients: Tensor
    # Coefficients that take the residual's rounding errors out of the span.
    correction: Tensor | None = None
    known_residual: Fields | None = None  # Only for a search: see `LeastSquares.searched`.

    @classmethod
    def zero(cls, form: Form, activation: Activation) -> "Approximation":
        """Make the network without neurons, on the form's device."""
        neurons = torch.zeros(0, form.dim + 1, dtype=torch.float64, device=form.device)
        return cls(activation, neurons, neurons.new_zeros(0))

    def __len__(self) -> int:
        return self.neurons.shape[0]

    def residual(self, form: Form) -> Fields:
        """Return the residual on a form, unless the update has supplied a more exact one."""
        return self.known_residual or form.residual(
            self.activation, self.neurons, self.coefficients, self.correction
        )

    def to(self, device: torch.device) -> "Approximation":
        correction = None if self.correction is None else self.correction.to(device)
        return Approximation(
            self.activation, self.neurons.to(device), self.coefficients.to(device), correction
        )
