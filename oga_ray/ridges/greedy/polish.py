"""The polish: Levenberg-Marquardt on all inner weights, with the outer ones eliminated.

That is the variable projection of Golub and Pereyra (SIAM J. Numer. Anal. 10, 1973). An iteration
solves (H + λ diag(scale)) δ = -gradient, where H is the Gauss-Newton matrix, and raises the damping
λ until δ is a descent.
"""

import math
from dataclasses import dataclass
from typing import Generic, Protocol

from torch import Tensor

from oga_ray.kernels.activations import Activation, Relu
from oga_ray.numerics.algebra import cholesky
from oga_ray.numerics.least_squares.damping import DampedStep, LevenbergMarquardt
from oga_ray.ridges.greedy.intercept import is_intercept
from oga_ray.ridges.greedy.update import U

FIRST_DAMPING = 1e-2  # The first damping. It is cautious, as a failed trial costs a whole solve.
SWAP_EVERY = 10  # The iterations between two swaps of neurons, in which the new ones settle.
# The share of the neurons that a swap replaces: few enough for those iterations to repair.
SWAP_SHARE = 0.1


@dataclass(frozen=True)
class Model(Generic[U]):
    """The quadratic model of an objective in the inner weights, for one iteration."""

    update: U  # Around which it holds.
    matrix: Tensor  # Gauss-Newton's, of which the lower triangle counts.
    gradient: Tensor  # A column.
    scale: Tensor  # Of each weight's damping.


def normalised(activation: Activation, neurons: Tensor) -> Tensor:
    """Return these neurons, with |w| = 1 if the activation is a ReLU, for which the length only
    scales the coefficient.
    """
    if not isinstance(activation, Relu):
        return neurons
    return neurons / (neurons[:, :-1].norm(dim=1) + is_intercept(neurons))[:, None]


class Objective(Protocol[U]):
    """What the polish minimises in one discretisation.

    An iterate is an update, which holds its network.
    """

    trials: int  # The failed trials in one iteration after which no step is left.

    def model(self, update: U, draw: int, damping: float) -> Model[U]:
        """Build the quadratic model at an iterate.

        It need be no more exact than this `damping` allows.
        """

    def trial(self, model: Model[U], factor: Tensor) -> DampedStep[U]:
        """Take the step for this Cholesky factor of the damped matrix, and judge it."""

    def solved(self, update: U, neurons: Tensor) -> U | None:
        """Return the iterate with these neurons and their best coefficients.

        None if there is no solution.
        """

    def worth(self, update: U) -> Tensor:
        """Return for each neuron by how much the objective would rise without it."""

    def is_best(self, update: U, best: U) -> bool:
        """Return whether a new iterate beats the best one so far, on independent points."""

    def is_stuck(self) -> bool:
        """Return whether the iterates have stopped improving on the independent points."""

    def damping_after_swap(self, before: float) -> float:
        """Return the damping to go on with after neurons have been replaced."""


class Polish(Generic[U]):
    """A polish in progress. It takes one iteration at a time, so that a run can be paused between
    them.
    """

    def __init__(
        self, start: U, objective: Objective[U], iterations: int, damping: float = FIRST_DAMPING
    ) -> None:
        self.current = start
        self.best = start
        self.objective = objective
        self.remaining = iterations
        self._iterations = iterations
        self.size = len(start.approximation)
        self._steps = LevenbergMarquardt(damping, objective.trials)
        self._since_swap = 0

    @property
    def done(self) -> bool:
        return (
            self.remaining == 0 or self.objective.is_stuck() or not len(self.current.approximation)
        )

    @property
    def done_share(self) -> float:
        return 1 - self.remaining / self._iterations

    @property
    def wants_swap(self) -> bool:
        """Whether it is time to replace the neurons that are worth least."""
        return self._since_swap >= SWAP_EVERY and self.remaining >= SWAP_EVERY

    def pruned(self) -> U | None:
        """Return the network without the neurons that are worth least. The caller grows it back."""
        current = self.current.approximation
        self._since_swap = 0
        worth = self.objective.worth(self.current).masked_fill(
            is_intercept(current.neurons), math.inf
        )
        kept = worth.argsort(stable=True)[int(SWAP_SHARE * len(current)) :].sort().values
        return self.objective.solved(self.current, current.neurons[kept])

    def resume(self, regrown: U) -> None:
        """Go on from a network that has been pruned and grown back."""
        self._steps.damping = self.objective.damping_after_swap(self._steps.damping)
        self.current = regrown

    def iterate(self) -> None:
        """Take one step, with as much damping as it needs. If there is none, the polish is done."""
        self.remaining -= 1
        self._since_swap += 1
        model = self.objective.model(self.current, self.remaining, self._steps.damping)

        def attempt(damping: float) -> DampedStep[U]:
            factor = cholesky(model.matrix, damping * model.scale)
            return DampedStep() if factor is None else self.objective.trial(model, factor)

        found = self._steps.step(attempt)
        if found is None:
            self.remaining = 0
            return
        self.current = found
        if self.objective.is_best(found, self.best):
            self.best = found
