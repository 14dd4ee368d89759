"""The orthogonal step: the network in the span whose residual vanishes on the span."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from oga_ray.forms.weak import Operators, WeakForm
from oga_ray.kernels.activations import Activation
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.descent import MAX_HALVINGS, descend, least_mode
from oga_ray.solver.protocol import NotConverged
from oga_ray.solver.span import DELICATE, Direction, Span

EPSILON = 2.0**-52
MAX_ITERATIONS = 60  # From far above, an exponential reaction comes down by about one unit per iteration.
MAX_CRAWLS = 5  # Iterations in a row that gain less than 1%: the defect has a minimum there, and no zero.
LAST_STABILITY_CHECK = 32  # A larger network has its branch, and the check costs two matrices.
NEARLY_SINGULAR = 1e-5  # The operator then magnifies the data's errors beyond what a run can resolve.
Defect = Callable[[Approximation], Tensor]


class Galerkin:
    """Works in the span's orthonormal basis, where the equations are well conditioned.

    For a definite linear problem their matrix is the identity. Otherwise it is `jacobian`, which grows by a
    row and a column per neuron: exact for a linear problem, and for a nonlinear one refreshed when the
    iterations that its age has cost add up to the price of a new one.
    """

    is_projection = True

    def __init__(self, form: WeakForm, activation: Activation) -> None:
        self.form = form
        self.approximation = Approximation.zero(form, activation)
        self.span = Span(form, activation, self.approximation.neurons)
        self.jacobian = None if form.is_own_metric else form.weights.new_zeros(0, 0)
        self.magnitude = form.source_size()  # Of the data and the network: the scale of rounding errors.
        self._extra_iterations = 0
        self._terms = 0.0
        self._leftover = self.approximation.coefficients  # The defect that `_clean` has taken out of the residual.

    @classmethod
    def spanning(cls, form: WeakForm, neurons: Tensor, near: Approximation, magnitude: float) -> "Galerkin":
        """The solution on those `neurons` that are independent on `form`, starting from the projection of `near`.

        Old coefficients would be no start: they are large and cancel, and stop doing so once a neuron moves.
        """
        self = cls(form, near.activation)
        self.magnitude, span = max(magnitude, self.magnitude), self.span
        for neuron in neurons.split(1) if len(neurons) else ():
            if direction := span.direction(neuron):
                span.append(direction)
        products = form.products(form.metric, near.activation, near.neurons, near.coefficients, span.neurons)
        self.approximation = Approximation(near.activation, span.neurons, span.basis.T @ (span.basis @ products))
        if self.jacobian is not None:
            self._refresh_jacobian()
        self._solve(1e-10, rounds=2, insists=True)
        return self

    def moved_to(self, form: WeakForm) -> "Galerkin":
        return self.spanning(form, self.approximation.neurons, self.approximation, self.magnitude)

    def direction(self, neuron: Tensor) -> Direction | None:
        return self.span.direction(neuron)

    def is_noise(self, direction: Direction, score: float) -> bool:
        """Whether rounding alone could have produced this inner product with the residual.

        A fit's residual is small at every point. That of an equation is small only once it is summed,
        so the rounding errors of all the terms in the direction count.
        """
        scale = direction.length if self.form.is_fit else direction.terms
        return abs(score) <= EPSILON * max(4 * self.magnitude * scale, 32 * self._terms * direction.length)

    def add(self, direction: Direction, score: float | None, refine: bool) -> None:
        """Take in a neuron whose inner product with the residual is `score`, if that is known.

        With `refine`, the rounding errors of earlier steps are corrected too.
        """
        before, jacobian = self.approximation, self.jacobian
        self.span.append(direction)
        coefficients = torch.nn.functional.pad(before.coefficients, (0, 1))
        if jacobian is None and score is not None and not (refine or direction.delicate) and before.correction is None:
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
            # What is left of the residual in the span competes with the next candidates, whose parts
            # outside the span are about as short as this one's.
            reduction = min(1e-4, 0.01 * direction.length / direction.neuron_norm)
            self._solve(reduction, defect=defect)
        except NotConverged:
            self.span.undo_append()
            self.approximation, self.jacobian = before, jacobian
            raise
        self._terms = self.span.terms(self.approximation.coefficients)
        noise = EPSILON * self._terms * direction.neuron_norm
        if jacobian is not None and score is not None:  # Its errors leave a part of each step undone.
            noise += EPSILON * self.span.worst_amplification * abs(score) / direction.length * direction.neuron_norm
        if score is not None and (abs(score) < 1e4 * noise or before.correction is not None):
            self._clean()

    def _clean(self) -> None:
        """Take the rounding errors that lie in the span out of the residual, where they would drown the scores.

        New coefficients cannot do that, as evaluating them would make errors as large again. A separate
        small correction can.
        """
        self._leftover = self._defect(self.approximation)
        self.approximation = replace(self.approximation, correction=torch.mv(self.span.basis.T, self._leftover))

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
        cause = "the problem is ill posed, or close to a resonance"
        return [f"the operator is nearly singular (least singular value {least:.1g}): {cause}"]

    def _defect(self, approximation: Approximation) -> Tensor:
        """The residual applied to each orthonormal function."""
        span = self.span
        return torch.mv(span.basis, self.form.pair(span.activation, span.neurons, approximation.residual(self.form)))

    def _step(self, defect: Tensor) -> Tensor:
        return defect if self.jacobian is None else torch.linalg.solve_ex(self.jacobian, defect).result

    def _moved(self, step: Tensor) -> Approximation:
        current = self.approximation
        coefficients = torch.addmv(current.coefficients, self.span.basis.T, step, alpha=-1)
        return Approximation(current.activation, current.neurons, coefficients)

    def _solve(self, reduction: float, rounds: int = 1, defect: Tensor | None = None, insists: bool = False) -> None:
        if not len(self.approximation):
            return
        # An equation's defect along a nearly dependent direction is mostly rounding. Following it does harm.
        is_noisy = not self.form.is_fit and self.span.worst_amplification > 1 / DELICATE
        floor = EPSILON * self.magnitude * self.span.amplifications() if is_noisy else None

        def significant(defect: Tensor) -> Tensor:
            return defect if floor is None else defect.masked_fill(defect.abs() < floor, 0.0)

        def defect_of(approximation: Approximation) -> Tensor:
            return significant(self._defect(approximation))

        defect = defect_of(self.approximation) if defect is None else significant(defect)
        if not self.form.traits.linear:
            self._solve_nonlinear(defect_of, defect, reduction, insists)
            return
        for repeat in range(rounds):
            step = self._step(defect_of(self.approximation) if repeat else defect)
            size = float(step.norm())
            if not math.isfinite(size):
                raise NotConverged
            self.approximation, self.magnitude = self._moved(step), math.hypot(self.magnitude, size)

    def _solve_nonlinear(self, defect_of: Defect, defect: Tensor, reduction: float, insists: bool) -> None:
        """Newton's method. Descent takes over if that fails, or finds a solution that nobody wants."""
        start, magnitude, traits = self.approximation, self.magnitude, self.form.traits
        try:
            self._iterate(defect_of, defect, reduction)
        except NotConverged:
            # Where stable solutions may lie far from the data, another candidate is the better way on.
            if not (insists or traits.convex or traits.confined or traits.guided):
                raise
            self.approximation, self.magnitude = start, magnitude
            self._descend(defect_of)
            return
        if len(start) <= LAST_STABILITY_CHECK * (1 + insists) and self._is_unwanted(start):
            found, self.approximation = (self.approximation, self.jacobian), start
            try:
                self._descend(defect_of)
            except NotConverged:
                self.approximation, self.jacobian = found

    def _is_unwanted(self, start: Approximation) -> bool:
        """An unstable solution, if a stable one is near the data, or if it is far from the user's guess."""
        traits = self.form.traits
        if traits.convex or not (traits.confined or traits.guided):
            return False
        if traits.guided:
            before, after = (self._coordinates(network) for network in (start, self.approximation))
            if (after - before).norm() < before.norm() / 2:
                return False
            if traits.trivial and after.norm() < 1e-3 * before.norm():  # At the range's end, u = 0 can look stable.
                return True
        return least_mode(self._jacobian_at(self.approximation), self._matrix(self.form.calm()))[0] < 0

    def _coordinates(self, network: Approximation) -> Tensor:
        """In the orthonormal basis."""
        return torch.linalg.solve_triangular(self.span.basis.T, network.coefficients[:, None], upper=True)[:, 0]

    def _descend(self, defect_of: Defect) -> None:
        coordinates = self._coordinates(self.approximation)
        change = descend(
            lambda change: defect_of(self._moved(-change)),
            lambda change: self._jacobian_at(self._moved(-change)),
            self._matrix(self.form.calm()),
            float(coordinates.norm()),
        )
        self.approximation = self._moved(-change)
        self.magnitude = math.hypot(self.form.source_size(), float((coordinates + change).norm()))
        self._refresh_jacobian()

    def _iterate(self, defect_of: Defect, defect: Tensor, reduction: float) -> None:
        """Newton's method with an ageing Jacobian, damped so that the defect falls at every step."""
        size, fresh, crawls = float(defect.norm()), False, 0
        goal = size * reduction
        for iteration in range(MAX_ITERATIONS):
            noise = EPSILON * self.span.worst_amplification * self.magnitude
            if size <= max(goal, 10 * min(noise, EPSILON * self.magnitude / DELICATE)):
                return
            step, previous = self._step(defect), size
            for halvings in range(MAX_HALVINGS if fresh else 1):
                trial = self._moved(step / 2**halvings)
                trial_defect = defect_of(trial)
                if (trial_size := float(trial_defect.norm())) < (1 - 0.1 / 2**halvings) * size:
                    self.approximation, defect, size = trial, trial_defect, trial_size
                    self.magnitude = math.hypot(self.magnitude, float(step.norm()) / 2**halvings)
                    break
                if size <= 100 * noise:
                    return
            else:
                if fresh:
                    break
            crawls = crawls + 1 if size > 0.99 * previous else 0
            if crawls == MAX_CRAWLS:
                break
            self._extra_iterations += iteration >= 2
            fresh = not size < 0.5 * previous or self._extra_iterations > len(step)
            if fresh:
                self._refresh_jacobian()
        raise NotConverged

    def _linearised(self, network: Approximation) -> Operators:
        return self.form.linearised(network.activation, network.neurons, network.coefficients)

    def _products(self, operators: Operators, row: int) -> Tensor:
        span = self.span
        neurons, function = span.neurons[: row + 1], span.basis[row, : row + 1]
        return torch.mv(span.basis, self.form.products(operators, span.activation, neurons, function, span.neurons))

    def _border_jacobian(self, old: Tensor) -> None:
        operators, last = self._linearised(self.approximation), len(old)
        column = row = self._products(operators, last)
        if not self.form.traits.symmetric:
            row = self._products([operator and operator.transposed() for operator in operators], last)
        self.jacobian = torch.cat([torch.cat([old, column[:-1, None]], dim=1), row[None]])

    def _jacobian_at(self, network: Approximation) -> Tensor:
        return self._matrix(self._linearised(network))

    def _matrix(self, operators: Operators) -> Tensor:
        return torch.stack([self._products(operators, j) for j in range(len(self.span.neurons))], 1)

    def _refresh_jacobian(self) -> None:
        if len(self.approximation):
            self.jacobian = self._jacobian_at(self.approximation)
        self._extra_iterations = 0
