"""Levenberg-Marquardt on all inner weights, with the outer ones eliminated (variable projection)."""

from typing import Any, Protocol

import torch
from torch import Tensor

from oga_ray.solver.factoring import cholesky
from oga_ray.solver.intercept import is_intercept
from oga_ray.solver.polish.model import FAILED, FIRST_DAMPING, Model

SWAP_EVERY = 10  # Iterations, in which the new neurons settle.
SWAP_SHARE = 0.1  # Few enough for those iterations to repair.


class Objective(Protocol):
    """What the polish minimises in one form. An `update` is that form's orthogonal step, with its network."""

    trials: int  # Per iteration. After so many failures no step is left.

    def model(self, update: Any, draw: int) -> Model: ...

    def trial(self, model: Model, factor: Tensor) -> tuple[Any, float]:
        """The step for this Cholesky factor of the damped matrix, or None; and the factor for the damping."""

    def solved(self, update: Any, neurons: Tensor) -> Any:
        """On other neurons. None if there is no solution."""

    def worth(self, update: Any) -> Tensor:
        """What the loss of each neuron would cost."""

    def is_best(self, update: Any, best: Any) -> bool:
        """Judge a new iterate on independent points."""

    def is_stuck(self) -> bool:
        """By those judgements."""

    def damping_after_swap(self, before: float) -> float: ...


class Polish:
    """One iteration at a time, so that a run can be paused between them."""

    def __init__(self, start: Any, objective: Objective, iterations: int) -> None:
        self.current = self.best = start
        self.objective, self.remaining, self._iterations = objective, iterations, iterations
        self.size = len(start.approximation)
        self._damping, self._since_swap = FIRST_DAMPING, 0

    @property
    def done(self) -> bool:
        return self.remaining == 0 or self.objective.is_stuck() or not len(self.current.approximation)

    @property
    def done_share(self) -> float:
        return 1 - self.remaining / self._iterations

    @property
    def wants_swap(self) -> bool:
        return self._since_swap >= SWAP_EVERY and self.remaining >= SWAP_EVERY

    def pruned(self) -> Any:
        """The network without the neurons that are worth least. The caller grows it back."""
        current, self._since_swap = self.current.approximation, 0
        worth = self.objective.worth(self.current).masked_fill(is_intercept(current.neurons), torch.inf)
        kept = worth.argsort(stable=True)[int(SWAP_SHARE * len(current)) :].sort().values
        return self.objective.solved(self.current, current.neurons[kept])

    def resume(self, regrown: Any) -> None:
        self.current, self._damping = regrown, self.objective.damping_after_swap(self._damping)

    def iterate(self) -> None:
        self.remaining -= 1
        self._since_swap += 1
        model = self.objective.model(self.current, self.remaining)
        for _ in range(self.objective.trials):
            factor = cholesky(model.matrix + torch.diag(self._damping * model.scale))
            trial, change = FAILED if factor is None else self.objective.trial(model, factor)
            self._damping *= change
            if trial:
                self.current = trial
                self.best = trial if self.objective.is_best(trial, self.best) else self.best
                return
        self.remaining = 0
