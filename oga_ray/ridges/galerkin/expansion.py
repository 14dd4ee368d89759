"""The pure and the relaxed greedy algorithm, which never project on the span.

The pure one adds a multiple of the new neuron g. The relaxed one also rescales the network u: it
minimises the energy over the plane of u and g, or with a `radius` M takes u ← (1 - α) u ∓ α M g,
with α = min(1, 2/n).
"""

import math
from typing import Self

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.ridges.galerkin.basis import Direction
from oga_ray.ridges.galerkin.continuation import MAX_HALVINGS
from oga_ray.ridges.galerkin.form import WeakForm
from oga_ray.ridges.galerkin.projection import EPSILON
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.update import NotConverged, Update
from oga_ray.settings import Settings


class UnprojectedUpdate(Update[WeakForm, Direction]):
    """The update of the pure and the relaxed greedy algorithm."""

    is_projection = False

    def __init__(self, form: WeakForm, activation: Activation, settings: Settings) -> None:
        self.form = form
        self.settings = settings
        self.approximation = Approximation.zero(form, activation)
        self.magnitude = 0.0

    def moved_to(self, form: WeakForm) -> Self:
        self.form = form
        return self

    def direction(self, neuron: Tensor) -> Direction | None:
        current = self.approximation
        one = neuron.new_ones(1)
        norm = float(self.form.gram_row(current.activation, neuron).sqrt())
        combination = torch.cat([torch.zeros_like(current.coefficients), one])
        if norm > 0:
            return Direction(torch.cat([current.neurons, neuron]), combination, norm, norm, norm)
        return None

    def is_noise(self, direction: Direction, score: float) -> bool:
        return abs(score) <= 4 * EPSILON * self.magnitude * direction.length

    def add(self, direction: Direction, score: float, refine: bool) -> None:
        before = self.approximation
        neuron = direction.combination
        network = torch.nn.functional.pad(before.coefficients, (0, 1))
        if self.settings.radius is not None:
            rate = min(1.0, 2 / len(network))
            change = -rate * (network + math.copysign(self.settings.radius, score) * neuron)
        elif self.settings.method == "relaxed" and len(before):
            change = self._newton_step(direction.neurons, torch.stack([neuron, network]))
        else:
            change = self.settings.shrinkage * self._newton_step(direction.neurons, neuron[None])
        for _ in range(MAX_HALVINGS):
            after = Approximation(before.activation, direction.neurons, network + change)
            # The Newton step is the exact minimiser for a linear problem, and may overshoot
            # otherwise.
            if (
                self.form.traits.linear
                or self.settings.radius
                or self.form.energy_difference(after, before) <= 0
            ):
                self.approximation = after
                self.magnitude = math.hypot(self.magnitude, score / direction.length)
                return
            change = change / 2
        raise NotConverged

    def _newton_step(self, neurons: Tensor, functions: Tensor) -> Tensor:
        """Return the change of the coefficients by one Newton step on the energy, along
        `functions`: rows of coefficients.
        """
        form = self.form
        current = self.approximation
        used = functions.any(0)
        neurons = neurons[used]
        activation = current.activation
        operators = form.linearised(activation, current.neurons, current.coefficients)
        products = [
            form.products(operators, activation, neurons, row, neurons)
            for row in functions[:, used]
        ]
        hessian = functions[:, used] @ torch.stack(products, dim=1)
        gradient = functions[:, used] @ form.pair(activation, neurons, current.residual(form))
        scale = hessian.diagonal().abs().clamp_min(1e-300).rsqrt()
        inverse = torch.linalg.pinv(scale[:, None] * hessian * scale, rtol=1e-12, hermitian=True)
        return -(scale * (inverse @ (scale * gradient))) @ functions
