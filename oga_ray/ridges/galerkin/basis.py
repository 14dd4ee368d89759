"""An orthonormal basis of the chosen neurons' span, which grows and shrinks by one neuron at a
time.

Row j of the lower-triangular `basis` T holds the coefficients of the j-th orthonormal function, so
T is the inverse Cholesky factor of the Gram matrix, and every solve is a matrix-vector product.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.kernels import passes
from oga_ray.kernels.activations import Activation
from oga_ray.ridges.galerkin.form import WeakForm

# A neuron is orthogonalised again if its distance from the span is below this share of the terms
# that cancel in it. The Gram matrix holds the square of that distance, and has too few digits of
# it.
REORTHOGONALISE = 1e-5
# Below this share of those terms, even the values of g - Pg are mostly rounding, and the neuron is
# of no use.
DEPENDENT = 1e-11


@dataclass(frozen=True)
class Direction:
    """The part of a new neuron that lies outside the span."""

    neurons: Tensor  # The span's neurons, then the new one.
    combination: Tensor  # Their coefficients. The last is 1.
    length: float  # ‖g - Pg‖
    neuron_norm: float  # ‖g‖
    terms: float  # The root of Σ ‖cᵢ gᵢ‖² over the combination: the scale of its rounding errors.

    @property
    def is_nearly_dependent(self) -> bool:
        return self.length < REORTHOGONALISE * self.terms


class Span:
    """Gram-Schmidt in the form's inner product, its `metric`.

    It is repeated where cancellation calls for it.
    """

    def __init__(self, form: WeakForm, activation: Activation, neurons: Tensor) -> None:
        """Begin an empty span. `neurons` is an empty tensor of the right width."""
        self.form = form
        self.activation = activation
        self.neurons = neurons
        self._storage = neurons.new_zeros(64, 64)
        self._norms = neurons.new_zeros(64)
        self.basis = self._storage[:0, :0]
        # The most cancellation that any direction has gone through. The basis cannot tell: a
        # direction that was orthogonalised again, or has left, leaves its rounding errors behind.
        self.worst_amplification = 1.0

    def direction(self, neuron: Tensor) -> Direction | None:
        """Return g - Pg for a neuron g of shape (1, dim + 1), or None if the span holds g up to
        rounding.
        """
        form = self.form
        basis = self.basis
        size = self.neurons.shape[0]
        neurons = torch.cat([self.neurons, neuron])
        row = form.gram_row(self.activation, neurons)
        combination, norm_squared, projected, cancellation = passes.project(
            self._storage, self._norms, row
        )
        if not 0 < norm_squared < math.inf:
            return None
        terms = math.sqrt(norm_squared + cancellation)
        outside = norm_squared - projected
        if not outside >= (REORTHOGONALISE * terms) ** 2:
            # Gram-Schmidt again, on the remainder's own values.
            for _ in range(3):
                row = form.products(form.metric, self.activation, neurons, combination, neurons)
                inside = torch.mv(basis, row[:size])
                remainder, projected = torch.stack(
                    [row.dot(combination), inside.dot(inside)]
                ).tolist()
                combination[:size] -= torch.mv(basis.T, inside)
                outside = remainder - projected
                if projected < 0.01 * remainder or remainder < (DEPENDENT * terms) ** 2:
                    break
            if not (projected < 0.01 * remainder and outside > (DEPENDENT * terms) ** 2):
                return None
        return Direction(neurons, combination, math.sqrt(outside), math.sqrt(norm_squared), terms)

    def append(self, direction: Direction) -> None:
        """Take a direction in, as the next orthonormal function."""
        size = self.neurons.shape[0]
        if size == self._storage.shape[0]:
            self._storage = torch.nn.functional.pad(self._storage, (0, size, 0, size))
            self._norms = torch.nn.functional.pad(self._norms, (0, size))
        torch.div(direction.combination, direction.length, out=self._storage[size, : size + 1])
        self._norms[size].fill_(direction.neuron_norm)
        self.worst_amplification = max(self.worst_amplification, direction.terms / direction.length)
        self._use(direction.neurons)

    def terms(self, coefficients: Tensor) -> Tensor:
        """Return the size of the terms of a network, and so the scale of the rounding errors in its
        values.
        """
        return (coefficients * self._norms[: len(coefficients)]).norm()

    def amplifications(self) -> Tensor:
        """Return the size of the terms of each orthonormal function, by which it magnifies rounding
        errors.
        """
        return (self.basis * self._norms[: len(self.basis)]).norm(dim=1)

    def undo_append(self) -> None:
        self._use(self.neurons[:-1])

    def remove_oldest(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Drop the first neuron, in O(n²).

        A chain of Givens rotations, written as running sums, gathers that neuron's column in one
        row. Returns that row, and the map from the old rows of any matrix to the rows that are
        kept.
        """
        column = self.basis[:, :1].clone()
        lengths = column.square().cumsum(0).sqrt()

        def rotate(rows: Tensor) -> Tensor:
            gathered = (column * rows).cumsum(0)[:-1] / lengths[:-1]
            return (lengths[:-1] * rows[1:] - column[1:] * gathered) / lengths[1:]

        dropped = (column.T @ self.basis)[0] / lengths[-1]
        size = len(self.neurons) - 1
        self._storage[:size, :size] = rotate(self.basis[:, 1:])
        self._norms[:size] = self._norms[1 : size + 1].clone()
        self._use(self.neurons[1:])
        return dropped, rotate

    def _use(self, neurons: Tensor) -> None:
        size = neurons.shape[0]
        self.basis = self._storage[:size, :size]
        self.neurons = neurons

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "basis"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._use(self.neurons)
