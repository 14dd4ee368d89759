"""A network on the unit box, as the solver's parts pass it to each other."""

from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.forms.protocol import Fields, Form
from oga_ray.forms.weak import WeakForm
from oga_ray.kernels.activations import Activation


@dataclass(frozen=True)
class Approximation:
    activation: Activation
    neurons: Tensor
    coefficients: Tensor
    correction: Tensor | None = None  # Takes the residual's part in the span out of it: see `Galerkin._clean`.
    known_residual: Fields | None = None  # Only for a search: see `LeastSquares.searched`.

    @classmethod
    def zero(cls, form: Form, activation: Activation) -> "Approximation":
        neurons = torch.zeros(0, form.dim + 1, dtype=torch.float64, device=form.device)
        return cls(activation, neurons, neurons.new_zeros(0))

    def __len__(self) -> int:
        return self.neurons.shape[0]

    def fields(self, form: WeakForm, buffer: str) -> Fields:
        return form.evaluate(self.activation, self.neurons, self.coefficients, buffer)

    def residual(self, form: Form) -> Fields:
        return self.known_residual or form.residual(self.activation, self.neurons, self.coefficients, self.correction)

    def change_from(self, earlier: "Approximation", form: WeakForm) -> tuple[Fields, Fields]:
        """This network's fields, and their difference from an earlier one's. Both live in buffers."""
        fields, before = self.fields(form, "current"), earlier.fields(form, "change")
        return fields, [torch.sub(now, then, out=then) for now, then in zip(fields, before)]

    def energy_above(self, other: "Approximation", form: WeakForm) -> float:
        return form.energy_change(*self.change_from(other, form))

    def to(self, device: torch.device) -> "Approximation":
        correction = None if self.correction is None else self.correction.to(device)
        return Approximation(self.activation, self.neurons.to(device), self.coefficients.to(device), correction)
