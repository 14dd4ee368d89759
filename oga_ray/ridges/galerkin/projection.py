"""The orthogonal step in the weak form: the network in the span whose residual vanishes on the
span.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.ridges.galerkin.basis import REORTHOGONALISE, Direction, Span
from oga_ray.ridges.galerkin.form import BilinearForms, WeakForm
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.update import NotConverged, Projection

EPSILON = 2.0**-52  # The spacing of double-precision numbers at 1.
# Below this singular value, the operator magnifies the data's errors beyond what a run can resolve.
NEARLY_SINGULAR = 1e-5
Defect = Callable[[Approximation], Tensor]


class GalerkinProjection(Projection[WeakForm, Direction]):
    """Solves the linear Galerkin equations in the span's orthonormal basis, where they are well
    conditioned.

    For a definite problem their matrix is the identity. Otherwise it is `jacobian`, which grows by
    a row and a column per neuron. The defect is the residual applied to each function of the basis.
    """

    is_projection = True

    def __init__(self, form: WeakForm, activation: Activation) -> None:
        self.form = form
        self.approximation = Approximation.zero(form, activation)
        self.span = Span(form, activation, self.approximation.neurons)
        self.jacobian = None if form.is_own_metric else form.weights.new_zeros(0, 0)
        # Of the data and the network: the scale of rounding errors.
        self.magnitude = form.source_size()
        self._terms = 0.0
        # The defect that `_clean` has taken out of the residual.
        self._leftover = self.approximation.coefficients

    @classmethod
    def spanning(
        cls, form: WeakForm, neurons: Tensor, near: Approximation, magnitude: float
    ) -> Self:
        """Solve on those `neurons` that are independent on `form`, starting from the projection of
        `near`.

        Old coefficients would be no start: they are large and cancel, and stop doing so once a
        neuron moves.
        """
        self = cls(form, near.activation)
        span = self.span
        self.magnitude = max(magnitude, self.magnitude)
        for neuron in neurons.split(1) if len(neurons) else ():
            if direction := span.direction(neuron):
                span.append(direction)
        products = form.products(
            form.metric, near.activation, near.neurons, near.coefficients, span.neurons
        )
        self.approximation = Approximation(
            near.activation, span.neurons, span.basis.T @ (span.basis @ products)
        )
        if self.jacobian is not None:
            self._refresh_jacobian()
        self._solve(1e-10, is_rebuilt=True)
        return self

    def moved_to(self, form: WeakForm) -> Self:
        return self.spanning(form, self.approximation.neurons, self.approximation, self.magnitude)

    def direction(self, neuron: Tensor) -> Direction | None:
        return self.span.direction(neuron)

    def is_noise(self, direction: Direction, score: float) -> bool:
        """Return whether rounding alone could have produced this inner product with the residual.

        A fit's residual is small at every point. That of an equation is small only once it is
        summed, so the rounding errors of all the terms in the direction count.
        """
        scale = direction.length if self.form.is_fit else direction.terms
        return abs(score) <= EPSILON * max(
            4 * self.magnitude * scale, 32 * self._terms * direction.length
        )

    def add(self, direction: Direction, score: float | None, refine: bool) -> None:
        """Take in a neuron whose inner product with the residual is `score`, if that is known.

        With `refine`, the rounding errors of earlier steps are corrected too.
        """
        before = self.approximation
        jacobian = self.jacobian
        self.span.append(direction)
        coefficients = torch.nn.functional.pad(before.coefficients, (0, 1))
        is_clean = before.correction is None and not (refine or direction.is_nearly_dependent)
        if is_clean and jacobian is None and score is not None:
            coefficients.sub_(direction.combination, alpha=score / direction.length**2)
            self.approximation = Approximation(before.activation, direction.neurons, coefficients)
            self.magnitude = math.hypot(self.magnitude, score / direction.length)
            return
        defect = self._defect(before)
        if before.correction is not None:
            defect[:-1] += self._leftover
        self.approximation = Approximation(before.activation, direction.neurons, coefficients)
        if jacobian is not None:
            self._border_jacobian(jacobian)
        try:
            # What is left of the residual in the span competes with the next candidates, whose
            # parts outside the span are about as short as this one's.
            reduction = min(1e-4, 0.01 * direction.length / direction.neuron_norm)
            terms = self._solve(reduction, defect=defect)
        except NotConverged:
            self.span.undo_append()
            self.approximation = before
            self.jacobian = jacobian
            raise
        if terms is None:
            self._terms = float(self.span.terms(self.approximation.coefficients))
        else:
            self._terms = terms
        noise = EPSILON * self._terms * direction.neuron_norm
        # Its errors leave a part of each step undone.
        if jacobian is not None and score is not None:
            noise += (
                EPSILON
                * self.span.worst_amplification
                * abs(score)
                / direction.length
                * direction.neuron_norm
            )
        if score is not None and (abs(score) < 1e4 * noise or before.correction is not None):
            self._clean()

    def _clean(self) -> None:
        """Take the rounding errors that lie in the span out of the residual, where they would drown
        the scores.

        New coefficients cannot do that, as evaluating them would make errors as large again. A
        separate small correction can.
        """
        self._leftover = self._defect(self.approximation)
        self.approximation = replace(
            self.approximation, correction=torch.mv(self.span.basis.T, self._leftover)
        )

    def remove_oldest(self) -> None:
        coefficients = self.approximation.coefficients
        dropped, rotate = self.span.remove_oldest()
        coefficients = (coefficients - coefficients[0] / dropped[0] * dropped)[1:]
        self.approximation = Approximation(self.span.activation, self.span.neurons, coefficients)
        if self.jacobian is not None:
            self.jacobian = rotate(rotate(self.jacobian).T).T
            self._solve(1e-8)

    def doubts(self) -> list[str]:
        if self.jacobian is None or not len(self.jacobian):
            return []
        least = float(torch.linalg.svdvals(self.jacobian)[-1])  # Relative to the metric.
        if least >= NEARLY_SINGULAR:
            return []
        cause = "the equation is nearly singular, as close to a resonance"
        return [f"the operator is nearly singular (least singular value {least:.1g}): {cause}"]

    def _defect(self, approximation: Approximation) -> Tensor:
        """Return the residual applied to each orthonormal function."""
        span = self.span
        return torch.mv(
            span.basis,
            self.form.pair(span.activation, span.neurons, approximation.residual(self.form)),
        )

    def _step(self, defect: Tensor) -> Tensor:
        if self.jacobian is None:
            return defect
        return torch.linalg.solve_ex(self.jacobian, defect).result

    def _moved(self, step: Tensor) -> Approximation:
        current = self.approximation
        coefficients = torch.addmv(current.coefficients, self.span.basis.T, step, alpha=-1)
        return Approximation(current.activation, current.neurons, coefficients)

    def _solve(
        self, reduction: float, defect: Tensor | None = None, is_rebuilt: bool = False
    ) -> float | None:
        """Reduce the defect by this factor.

        Returns `Span.terms` of the result, if that took no wait for a GPU.
        """
        if not len(self.approximation):
            return None
        # An equation's defect along a nearly dependent direction is mostly rounding. Following it
        # does harm.
        is_noisy = not self.form.is_fit and self.span.worst_amplification > 1 / REORTHOGONALISE
        floor = EPSILON * self.magnitude * self.span.amplifications() if is_noisy else None

        def significant(defect: Tensor) -> Tensor:
            return defect if floor is None else defect.masked_fill(defect.abs() < floor, 0.0)

        def defect_of(approximation: Approximation) -> Tensor:
            return significant(self._defect(approximation))

        defect = defect_of(self.approximation) if defect is None else significant(defect)
        return self._eliminate(defect_of, defect, reduction, is_rebuilt)

    def _eliminate(
        self, defect_of: Defect, defect: Tensor, reduction: float, is_rebuilt: bool
    ) -> float | None:
        """Solve the equations: one step, and one more for the rounding errors of a
        start from afar.
        """
        for repeat in range(1 + is_rebuilt):
            step = self._step(defect_of(self.approximation) if repeat else defect)
            moved = self._moved(step)
            size, terms = torch.stack([step.norm(), self.span.terms(moved.coefficients)]).tolist()
            if not math.isfinite(size):
                raise NotConverged
            self.magnitude = math.hypot(self.magnitude, size)
            self.approximation = moved
        return terms

    def _linearised(self, network: Approximation) -> BilinearForms:
        return self.form.linearised(network.activation, network.neurons, network.coefficients)

    def _products(self, operators: BilinearForms, row: int) -> Tensor:
        """Return a bilinear form between one function of the basis and all of them."""
        span = self.span
        neurons = span.neurons[: row + 1]
        function = span.basis[row, : row + 1]
        return torch.mv(
            span.basis,
            self.form.products(operators, span.activation, neurons, function, span.neurons),
        )

    def _border_jacobian(self, old: Tensor) -> None:
        """Extend the Jacobian by the row and the column of the newest function."""
        operators = self._linearised(self.approximation)
        last = len(old)
        column = row = self._products(operators, last)
        if not self.form.traits.symmetric:
            row = self._products(
                [operator and operator.transposed() for operator in operators], last
            )
        self.jacobian = torch.cat([torch.cat([old, column[:-1, None]], dim=1), row[None]])

    def _jacobian_at(self, network: Approximation) -> Tensor:
        return self._matrix(self._linearised(network))

    def _matrix(self, operators: BilinearForms) -> Tensor:
        return torch.stack([self._products(operators, j) for j in range(len(self.span.neurons))], 1)

    def _refresh_jacobian(self) -> None:
        if len(self.approximation):
            self.jacobian = self._jacobian_at(self.approximation)
