"""The residual form's sum of squares, as the polish sees it."""

import math

import torch
from torch import Tensor

from oga_ray.forms.residual import ResidualForm
from oga_ray.solver.factoring import lower_gram
from oga_ray.solver.least_squares import LeastSquares, length, misfit_of
from oga_ray.solver.polish.model import Model, damping_scale, normalised
from oga_ray.solver.protocol import NotConverged

PATIENCE = 12
PROGRESS = 0.9
CORRECTIONS = 2
OWN = 1.0
SWAP = 10**9
TRACE = False
RESUME = 10


class Misfit:
    trials = 14

    def __init__(self, start: LeastSquares, independent: ResidualForm, goal: float) -> None:
        self.independent, self.goal = independent, goal
        self.swap_every = SWAP
        self._least = [misfit_of(start.approximation, independent)]

    def model(self, update: LeastSquares, draw: int) -> Model:
        network, basis = update.approximation, update.basis
        jacobian = update.system.jacobian(network.activation, network.neurons, network.coefficients, update.spare)
        jacobian.addmm_(jacobian @ basis.T, basis, alpha=-1)
        matrix = lower_gram(jacobian)
        scale = matrix.diagonal().view_as(network.neurons).mean(1, keepdim=True).expand_as(network.neurons).flatten()
        return Model(matrix, torch.mv(jacobian, update.residual)[:, None], OWN * scale + scale.mean(), jacobian)

    def trial(self, update: LeastSquares, model: Model, factor: Tensor) -> tuple[LeastSquares | None, float]:
        rows, jacobian = len(update.system.target), model.jacobian
        step = torch.cholesky_solve(-model.gradient, factor)[:, 0]
        expected = torch.addmv(update.residual, jacobian.T, step)
        before, promised = _cost(update), length(expected)
        best, least, total, tried = None, math.inf, step, []
        for _ in range(1 + CORRECTIONS):
            trial = self._moved(update, total)
            if trial is None or not (cost := _cost(trial)) < least:
                break
            best, least = trial, cost
            tried.append(cost / before)
            if before**2 - least**2 > 0.8 * (before**2 - promised**2):
                break
            surprise = trial.residual[:rows] - expected[:rows]
            correction = torch.cholesky_solve(torch.mv(jacobian[:, :rows], surprise)[:, None], factor)[:, 0]
            if length(correction * model.scale.sqrt()) > length(step * model.scale.sqrt()):
                break
            total = total - correction
        if TRACE:
            print(f"{before:.2e} {promised / before:.3f}", *(f"{t:.3f}" for t in tried), f"{self._least[-1]:.2e} c={length(update.approximation.coefficients):.1e} step {length(step):.1e}")
        if not least < before:
            return None, 4.0
        quality = (before**2 - least**2) / max(before**2 - promised**2, 1e-300)
        return best, max(1 / 4, 1 - (2 * quality - 1) ** 3)

    def _moved(self, update: LeastSquares, step: Tensor) -> LeastSquares | None:
        network = update.approximation
        change = step.view_as(network.neurons)
        neurons = network.neurons + change
        neurons[:, -1] -= change[:, :-1].sum(1) / 2
        return self.solved(update, normalised(network.activation, neurons))

    def solved(self, update: LeastSquares, neurons: Tensor) -> LeastSquares | None:
        try:
            return update.spanning(update.form, neurons, update.approximation, once=True)
        except NotConverged:
            return None

    def worth(self, update: LeastSquares) -> Tensor:
        identity = torch.eye(len(update.factor), dtype=torch.float64, device=update.form.device)
        inverse = torch.linalg.solve_triangular(update.factor, identity, upper=False)
        return (update.approximation.coefficients * update.norms).square() / inverse.square().sum(0)

    def review(self, update: LeastSquares, best: LeastSquares) -> bool:
        misfit = misfit_of(update.approximation, self.independent)
        self._least.append(min(misfit, self._least[-1]))
        return misfit < self._least[-2]

    def is_stuck(self) -> bool:
        least = self._least
        return least[-1] < self.goal or (len(least) > PATIENCE and least[-1] > PROGRESS * least[-1 - PATIENCE])

    def resumed(self, damping: float) -> float:
        return damping * RESUME


def _cost(update: LeastSquares) -> float:
    return update.misfit if update.form.is_linear else misfit_of(update.approximation, update.form)
