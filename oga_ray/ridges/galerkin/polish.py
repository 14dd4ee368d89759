"""The energy of a weak form, as the polish sees it.

The gradient and every energy are exact on the quadrature. Only the Gauss-Newton matrix, which
merely shapes the step, comes from a sketch that is summed tile by tile.
"""

import torch
from torch import Tensor

from oga_ray.numerics.algebra import add_product, lower_gram, product
from oga_ray.numerics.least_squares.damping import DampedStep
from oga_ray.ridges.galerkin.form import WeakForm, score_gradients
from oga_ray.ridges.galerkin.projection import GalerkinProjection
from oga_ray.ridges.galerkin.sketch import Sketch
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.intercept import is_intercept
from oga_ray.ridges.greedy.polish import FIRST_DAMPING, Model, Objective, normalised
from oga_ray.ridges.greedy.update import NotConverged

# The sketch's rows for each weight: enough for a matrix that only shapes the step.
ROWS_PER_PARAMETER = 8
MIN_ROWS = 8192  # The fewest rows of the sketch, so that neurons with a small support are seen.
# The iterations without progress on the independent points after which a polish ends.
PATIENCE = 12


def energy_gradient(galerkin: GalerkinProjection) -> Tensor:
    """Return the energy's gradient by the inner weights.

    The outer ones are optimal, so their change adds nothing.
    """
    form = galerkin.form
    current = galerkin.approximation
    gradients = score_gradients(form, current.activation, current.neurons, current.residual(form))
    return _of_moving(current) * gradients


def _of_moving(network: Approximation) -> Tensor:
    """Return the coefficients as a column, with 0 for the intercept, so that it stays as it is."""
    return network.coefficients.masked_fill(is_intercept(network.neurons), 0.0)[:, None]


def _gauss_newton(galerkin: GalerkinProjection, draw: int) -> tuple[Tensor, Tensor]:
    """Return the Gauss-Newton matrix of the inner weights with the outer ones eliminated, and its
    diagonal before that.
    """
    current = galerkin.approximation
    basis = galerkin.span.basis
    count = len(current)
    inner_count = current.neurons.numel()
    moving = _of_moving(current)
    sketch = Sketch(galerkin.form, max(MIN_ROWS, ROWS_PER_PARAMETER * (count + inner_count)), draw)
    inner = basis.new_zeros(inner_count, inner_count)
    mixed = basis.new_zeros(count, inner_count)
    outer = 1e-8 * torch.eye(count, dtype=basis.dtype, device=basis.device)
    for features, derivatives in sketch.jacobians(current.activation, current.neurons):
        orthonormal = product(features, basis.T)
        moves = (derivatives * moving).flatten(1)
        add_product(outer, orthonormal.T, orthonormal)
        add_product(mixed, orthonormal.T, moves)
        inner += lower_gram(moves.T)
    inner = inner.tril() + inner.tril(-1).T
    return inner - product(mixed.T, torch.linalg.solve(outer, mixed)), inner.diagonal()


class Energy(Objective[GalerkinProjection]):
    """The polish's objective in the weak form.

    Iterates are judged by their energy on the `independent` form.
    """

    trials = 8  # The damping has then grown 65,000-fold.

    def __init__(self, independent: WeakForm) -> None:
        self.independent = independent
        self._idle = 0

    def model(
        self, update: GalerkinProjection, draw: int, damping: float
    ) -> Model[GalerkinProjection]:
        gradient = energy_gradient(update)
        matrix, own = _gauss_newton(update, draw)
        # Each neuron is damped by its own curvature and the mean one: the flattest would otherwise
        # leap.
        scale = (
            matrix.diagonal().view_as(gradient).mean(1, keepdim=True).expand_as(gradient).flatten()
        )
        return Model(update, matrix, gradient.view(-1, 1), scale + scale.mean() + 1e-12 * own)

    def trial(
        self, model: Model[GalerkinProjection], factor: Tensor
    ) -> DampedStep[GalerkinProjection]:
        before = model.update.approximation
        step = torch.cholesky_solve(-model.gradient, factor).view_as(before.neurons)
        trial = self.solved(model.update, normalised(before.activation, before.neurons + step))
        if trial and trial.form.energy_difference(trial.approximation, before) < 0:
            return DampedStep(trial, 1 / 3)
        return DampedStep()

    def solved(self, update: GalerkinProjection, neurons: Tensor) -> GalerkinProjection | None:
        try:
            return update.spanning(update.form, neurons, update.approximation, update.magnitude)
        except NotConverged:
            return None

    def worth(self, update: GalerkinProjection) -> Tensor:
        return update.approximation.coefficients.square() / update.span.basis.square().sum(0)

    def is_best(self, update: GalerkinProjection, best: GalerkinProjection) -> bool:
        is_best = self.independent.energy_difference(update.approximation, best.approximation) < 0
        self._idle = 0 if is_best else self._idle + 1
        return is_best

    def is_stuck(self) -> bool:
        return self._idle == PATIENCE

    def damping_after_swap(self, before: float) -> float:
        return FIRST_DAMPING
