"""Levenberg-Marquardt on all inner weights, with the outer ones eliminated (variable projection).

The gradient and every energy are exact on the quadrature. Only the Gauss-Newton matrix, which merely
shapes the step, comes from a sketch that is summed tile by tile.
"""

import torch
from torch import Tensor

from oga_ray.forms.weak import WeakForm
from oga_ray.kernels.activations import Relu
from oga_ray.solver.galerkin import Galerkin
from oga_ray.solver.gradients import score_gradients
from oga_ray.solver.protocol import NotConverged
from oga_ray.solver.sketch import Sketch

ROWS_PER_PARAMETER = 8  # Enough for a matrix that only shapes the step.
MIN_ROWS = 8192  # So that neurons with a small support are seen.
MAX_TRIALS = 8  # The damping has then grown 65,000-fold, and no step is left.
PATIENCE = 12  # Iterations without progress on the independent points.
SWAP_EVERY = 10  # Iterations, in which the new neurons settle.
SWAP_SHARE = 0.1  # Few enough for those iterations to repair.
FIRST_DAMPING = 1e-2  # Cautious: a failed trial costs a whole Galerkin solve.


def energy_gradient(galerkin: Galerkin) -> Tensor:
    """By the inner weights. The outer ones are optimal, so their change adds nothing."""
    form, current = galerkin.form, galerkin.approximation
    gradients = score_gradients(form, current.activation, current.neurons, current.residual(form))
    return current.coefficients[:, None] * gradients


def _gauss_newton(galerkin: Galerkin, draw: int) -> tuple[Tensor, Tensor]:
    """The matrix of the inner weights once the outer ones follow them, and each weight's own scale."""
    current, basis = galerkin.approximation, galerkin.span.basis
    count, inner_count = len(current), current.neurons.numel()
    sketch = Sketch(galerkin.form, max(MIN_ROWS, ROWS_PER_PARAMETER * (count + inner_count)), draw)
    inner, mixed = basis.new_zeros(inner_count, inner_count), basis.new_zeros(count, inner_count)
    outer = 1e-8 * torch.eye(count, dtype=basis.dtype, device=basis.device)
    for features, derivatives in sketch.jacobians(current.activation, current.neurons):
        orthonormal, moves = features @ basis.T, (derivatives * current.coefficients[:, None]).flatten(1)
        outer.addmm_(orthonormal.T, orthonormal)
        mixed.addmm_(orthonormal.T, moves)
        for start in range(0, inner_count, 256):  # The lower triangle only.
            inner[start:, start : start + 256].addmm_(moves[:, start:].T, moves[:, start : start + 256])
    inner = inner.tril() + inner.tril(-1).T
    return inner - mixed.T @ torch.linalg.solve(outer, mixed), inner.diagonal()


class Polish:
    """One iteration at a time, so that a run can be paused between them."""

    def __init__(self, start: Galerkin, independent: WeakForm, iterations: int) -> None:
        self.current = self.best = start
        self.independent, self.remaining = independent, iterations
        self.size = len(start.approximation)
        self._damping, self._idle, self._since_swap = FIRST_DAMPING, 0, 0

    @property
    def done(self) -> bool:
        return self.remaining == 0 or self._idle == PATIENCE or not len(self.current.approximation)

    @property
    def wants_swap(self) -> bool:
        return self._since_swap >= SWAP_EVERY and self.remaining >= SWAP_EVERY

    def pruned(self) -> Galerkin | None:
        """The network without the neurons whose loss raises the energy least. The caller grows it back."""
        current, self._since_swap = self.current.approximation, 0
        worth = current.coefficients.square() / self.current.span.basis.square().sum(0)
        kept = worth.argsort(stable=True)[int(SWAP_SHARE * len(current)) :].sort().values
        return self._solved(current.neurons[kept])

    def resume(self, regrown: Galerkin) -> None:
        self.current, self._damping = regrown, FIRST_DAMPING

    def iterate(self) -> None:
        self.remaining -= 1
        self._since_swap += 1
        gradient = energy_gradient(self.current)
        matrix, own = _gauss_newton(self.current, self.remaining)
        # Each neuron is damped by its own curvature and the mean one: the flattest would otherwise leap.
        scale = matrix.diagonal().view_as(gradient).mean(1, keepdim=True).expand_as(gradient).flatten()
        scale = scale + scale.mean() + 1e-12 * own
        for _ in range(MAX_TRIALS):
            factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag(self._damping * scale))
            trial = None if failed else self._moved(torch.cholesky_solve(-gradient.view(-1, 1), factor))
            if trial and trial.approximation.energy_above(self.current.approximation, trial.form) < 0:
                self.current, self._damping = trial, self._damping / 3
                self._idle += 1
                if trial.approximation.energy_above(self.best.approximation, self.independent) < 0:
                    self.best, self._idle = trial, 0
                return
            self._damping *= 4
        self.remaining = 0

    def _moved(self, step: Tensor) -> Galerkin | None:
        before = self.current.approximation
        neurons = before.neurons + step.view_as(before.neurons)
        if isinstance(before.activation, Relu):
            neurons /= neurons[:, :-1].norm(dim=1, keepdim=True)
        return self._solved(neurons)

    def _solved(self, neurons: Tensor) -> Galerkin | None:
        try:
            return self.current.spanning(self.current.form, neurons, self.current.approximation, self.current.magnitude)
        except NotConverged:
            return None
