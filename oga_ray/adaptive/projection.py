"""One greedy stage on fixed rows: take in the best candidates, solve by Gauss-Newton, and drop what does least."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import torch

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows import Rows, State, Tangent
from oga_ray.adaptive.selection import Factor
from oga_ray.kernels.local.neurons import Neurons

ROUNDING = 1e-14  # The least Tikhonov factor, for a neuron of unit norm.
NEWTON_STEPS = 6  # In one stage.
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-5)
AS_PREDICTED = 1.3  # A residual over that of the linearised equation, at which Newton's method has converged.
RELAXATIONS = 12  # In one stage.
AT_REST = 0.01  # The change in u, over its range, from which Newton's method takes over.
PRUNED = 0.2  # The share by which dropping neurons may raise the squared residual.
COARSER = 3.0  # Times the residual, for a network to compare with.
FEATURE_WORK = 400  # What an entry of the matrix costs, as a number of further neurons in its factorisation.


class Iteration(Enum):
    """How a stage treats the equation."""

    LINEAR = auto()  # As it is linearised at the start.
    RELAXATION = auto()  # By steps in pseudo-time, which lead to a stable solution, where Newton's may find any.
    NEWTON = auto()


@dataclass(frozen=True)
class Fit:
    """A network, and its residual on the rows that it was fitted to."""

    network: Expansion
    residual: float


class Projection:
    """Least squares on some rows and neurons, for the equation linearised at one function after another.

    Each neuron has a penalty, the factor of its row of Tikhonov regularisation. The first neurons are the constants.
    """

    _factor: Factor

    def __init__(self, rows: Rows, state: State, neurons: Neurons, penalties: np.ndarray, device: torch.device) -> None:
        self.rows, self._neurons, self._penalties, self._device = rows, neurons, penalties, device
        self.work = 0.0  # In floating-point operations.
        self._linearise(rows.tangent(rows.jets(state)))

    def _linearise(self, tangent: Tangent) -> None:
        self.tangent, self._weights = tangent, self.rows.weights(tangent)
        self._residual = self._norm(tangent)

    def _norm(self, tangent: Tangent) -> float:
        square = np.square(self.rows.weighted(self._weights, tangent.residuals)).sum()
        return math.sqrt(square) if square >= 0 else math.inf

    def factorise(self, right: list[np.ndarray] | None = None, is_stabilised: bool = False) -> None:
        """Of the linearised equation, or of its operator with another `right` side.

        To stabilise is to turn a falling reaction into a rising one, which makes a Newton step one in pseudo-time.
        """
        rows, tangent, count = self.rows, self.tangent, len(self._neurons)
        if is_stabilised:
            tangent.slopes[0][0][0] = np.abs(tangent.slopes[0][0][0])
        if right is None:
            products = ([(s * jet).sum(0) for s, jet in zip(*each)] for each in zip(tangent.slopes, tangent.jets))
            right = [
                block.gathered(own) - residual for block, own, residual in zip(rows.blocks, products, tangent.residuals)
            ]
        matrix, end = rows.matrix(self._weights, tangent.slopes, self._neurons, (1, count)), rows.count(self._weights)
        matrix[-1, :end] = rows.weighted(self._weights, right)
        norms = torch.from_numpy(matrix[:-1]).norm(dim=1).numpy()
        if not (np.isfinite(norms).all() and np.isfinite(matrix[-1]).all()):
            raise NotFinite
        matrix[np.arange(count), end + np.arange(count)] = np.hypot(self._penalties, ROUNDING * norms).clip(1e-30)
        self.work += 2.0 * matrix.shape[1] * count * (count + FEATURE_WORK)
        self._factor = Factor.of(torch.from_numpy(matrix).to(self._device))

    def select(self, present: int, count: int) -> None:
        """Keep the first neurons, which are `present`, and the best `count` of the others."""
        kept = np.append(np.arange(present), self._factor.best_additions(present, count))
        self._factor = self._factor.of_columns(kept)
        self._neurons, self._penalties = self._neurons[kept], self._penalties[kept]

    def solution(self) -> Fit:
        """Of the linearised equation."""
        return Fit(Expansion(self._neurons, self._factor.solution()), self._factor.misfit)

    def pruned(self, count: int, enough: float) -> Fit:
        """The solution without `count` neurons that do little, or without all that a residual of `enough` can spare."""
        square = self._factor.misfit**2
        count, budget = (
            (len(self._neurons), enough**2 - square) if enough**2 > (1 + PRUNED) * square else (count, PRUNED * square)
        )
        removed = self._factor.cheapest_removals(self.rows.window.unknowns, count, budget)
        kept = np.delete(np.arange(len(self._neurons)), removed)
        factor = self._factor.of_columns(kept)
        return Fit(Expansion(self._neurons[kept], factor.solution()), factor.misfit)

    def noise(self, random: np.random.Generator) -> Expansion:
        """What the solution would change by, if a random residual of unit norm were added within the span."""
        right = random.standard_normal(len(self._neurons))
        return Expansion(self._neurons, self._factor.solution(right / math.sqrt(np.square(right).sum())))

    def newton(self, start: np.ndarray | None, enough: float) -> tuple[Fit, bool] | None:
        """Damped Gauss-Newton steps, from these coefficients of the first neurons, or else with one full step.

        Returns None if the linearised equation's solution then is the equation's. Otherwise it returns the last
        network, and whether that is near to being one.
        """
        here = None if start is None else np.pad(start, (0, len(self._neurons) - len(start)))
        for step in range(NEWTON_STEPS):
            if step:
                self.factorise()
            target = self.solution()
            length, residual = self._search(target.network, is_forced=here is None)
            here = target.network.coefficients if here is None else here + length * (target.network.coefficients - here)
            if length == 1 and residual <= max(AS_PREDICTED * target.residual, enough / 3):
                return None
            if length == 0:
                break
        assert here is not None
        return Fit(Expansion(self._neurons, here), residual), residual <= 2 * target.residual

    def _search(self, target: Expansion, is_forced: bool) -> tuple[float, float]:
        """Go towards the `target` as far as lowers the residual, and linearise there. Returns the share and norm."""
        ends = [[*zip(*sides)] for sides in zip(self.tangent.jets, self.rows.jets(target))]
        for length in STEP_LENGTHS[: 1 if is_forced else None]:
            tangent = self.rows.tangent([[a + length * (b - a) for a, b in sides] for sides in ends])
            if (residual := self._norm(tangent)) < (math.inf if is_forced else self._residual):
                self._linearise(tangent)
                return length, residual
        return 0.0, self._residual

    def relax(self) -> tuple[Fit, bool]:
        """Steps in pseudo-time, from a stabilised factorisation. Returns the last, and whether u has come to rest."""
        for step in range(RELAXATIONS):
            if step:
                self.factorise(is_stabilised=True)
            network, before = self.solution().network, self.tangent.values
            self._linearise(self.rows.tangent(self.rows.jets(network)))
            if not np.abs(self.tangent.values - before).max() > AT_REST * np.ptp(self.tangent.values):
                return Fit(network, self._residual), True
        return Fit(network, self._residual), False


class NotFinite(Exception):
    """The equation or its slopes are NaN or infinite at the function at which it is linearised."""
