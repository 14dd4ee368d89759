"""One greedy stage on fixed rows: take in the best candidates, solve by Gauss-Newton, and drop what does least."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain

import numpy as np
import torch

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import Rows, State, Tangent
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import row_lengths
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.stability import restoring_signs

ROUNDING = 1e-14  # The least Tikhonov factor, for a neuron of unit norm.
NEWTON_STEPS = 6  # In one stage.
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-5)
AS_PREDICTED = 1.3  # A residual over that of the linearised equation, at which Newton's method has converged.
FAR = 10.0  # That ratio, from which on a cautious step may raise the residual.
CAUTIOUS = 0.2  # The share of Newton's step that is.
STIFFENING = 5.0  # The most that such a step may multiply a slope of the equation by.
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
    The steps of any unknown parameters have columns before the neurons'.
    """

    _factor: Factor

    def __init__(self, rows: Rows, state: State, neurons: Neurons, penalties: np.ndarray, device: torch.device) -> None:
        self.rows = rows
        self._neurons = neurons
        self._penalties = penalties
        self._device = device
        self.work = 0.0  # In floating-point operations.
        self._linearise(rows.at(state))
        self._origin = self.tangent.parameters  # Of the steps: the values at the last factorisation.

    @property
    def _all(self) -> np.ndarray:
        """The numbers of the columns."""
        return np.arange(len(self._origin) + len(self._neurons))

    def _linearise(self, tangent: Tangent) -> None:
        self._weights = self.rows.weights(tangent)
        self.tangent = tangent
        self._residual = self._norm(tangent)

    def _norm(self, tangent: Tangent) -> float:
        square = np.square(self.rows.weighted(self._weights, tangent.residuals)).sum()
        return math.sqrt(square) if square >= 0 else math.inf

    def factorise(self, is_stabilised: bool = False) -> None:
        """Of the linearised equation.

        To stabilise is to turn a falling reaction into a rising one, which makes a Newton step one in pseudo-time.
        """
        if is_stabilised:
            self._stabilise()
        tangent = self.tangent
        products = self.rows.linearised(tangent, tangent.jets)
        self._factor = self._factored([[own - residual for own, residual in zip(products, tangent.residuals)]])

    def factorise_for(self, right: list[np.ndarray]) -> float:
        """Factorise the linearised operator with another right side. Returns the share of it that is left unsolved."""
        self._factor = self._factored([right])
        size = float(np.linalg.norm(self.rows.weighted(self._weights, right)))
        return self._factor.misfit / size if size else 0.0

    def _stabilise(self) -> None:
        """Give the slope of each unknown's reaction the sign that restores, whichever way its equation is written."""
        equation = self.rows.problem.require_equation()
        for unknown, index in enumerate(equation.orders.own):
            operator = equation.inside[index]
            if VALUE.of(unknown) in operator.terms:
                (slopes,) = self.tangent.slopes[index]
                reaction = slopes[operator.terms.index(VALUE.of(unknown))]
                reaction[restoring_signs(operator, slopes, unknown) * reaction < 0] *= -1

    def _factored(self, rights: list[list[np.ndarray]]) -> Factor:
        rows = self.rows
        tangent = self.tangent
        count = len(self._all)
        end = self.rows.count(self._weights)
        self._origin = tangent.parameters
        steps = len(tangent.parameters)
        matrix = rows.matrix(self._weights, tangent.slopes, self._neurons, (steps, len(rights), count))
        for index, own in zip((*range(steps), *range(count, len(matrix))), (*rows.by_parameters(tangent), *rights)):
            matrix[index, :end] = rows.weighted(self._weights, own)
        norms = row_lengths(torch.from_numpy(matrix[:count])).numpy()
        if not (np.isfinite(norms).all() and np.isfinite(matrix[count:]).all()):
            raise NotFinite
        penalties = np.append(self._damping(norms[:steps]), self._penalties)
        matrix[self._all, end + self._all] = np.hypot(penalties, ROUNDING * norms).clip(1e-30)
        self._keep(matrix)
        self.work += 2.0 * matrix.shape[1] * count * (count + FEATURE_WORK)
        return Factor.of(torch.from_numpy(matrix).to(self._device))

    def select(self, present: int, count: int) -> None:
        """Keep the first neurons, which are `present`, and the best `count` of the others."""
        steps = len(self._origin)
        kept = np.append(np.arange(steps + present), self._factor.best_additions(steps + present, count))
        self._factor = self._factor.of_columns(kept)
        self._keep_columns(kept)
        self._neurons, self._penalties = self._neurons[kept[steps:] - steps], self._penalties[kept[steps:] - steps]

    def _expansion(self, vector: np.ndarray, kept: np.ndarray, origin: np.ndarray | float = 0.0) -> Expansion:
        """From an entry for each of the `kept` columns."""
        steps = len(self._origin)
        neurons = self._neurons if len(kept) == len(self._all) else self._neurons[kept[steps:] - steps]
        return Expansion(neurons, vector[steps:], origin + vector[:steps])

    def solution(self) -> Fit:
        """Of the linearised equation."""
        return self._fit(self._factor, self._all)

    def pruned(self, count: int) -> Fit:
        """The solution without up to `count` neurons that do little."""
        return self._without(count, PRUNED * self.solution().residual ** 2)

    def coarsened(self, residual: float) -> Fit:
        """The solution without all neurons that this larger residual can spare."""
        return self._without(len(self._neurons), max(residual**2 - self.solution().residual ** 2, 0.0))

    def _without(self, count: int, budget: float) -> Fit:
        fixed = len(self._origin) + self.rows.window.unknowns
        kept = np.delete(self._all, self._factor.cheapest_removals(fixed, count, budget))
        return self._fit(self._factor.of_columns(kept), kept)

    def noise(self, random: np.random.Generator) -> Expansion:
        """What the solution would change by, if a random residual of unit norm were added within the span."""
        right = random.standard_normal(len(self._all))
        return self._expansion(self._factor.solution(right / math.sqrt(np.square(right).sum())), self._all)

    def normal_solution(self, right: np.ndarray) -> Expansion:
        """The network whose coefficients are (AᵀA)⁻¹ times a vector with an entry for each neuron."""
        return self._expansion(self._factor.normal_solution(right[:, None])[:, 0], self._all)

    def residual_of(self, change: Expansion) -> float:
        """The norm of what the linearised equation makes of a change in the span, with the penalties."""
        products = self.rows.linearised(self.tangent, self.rows.jets(change))
        rows = np.append(self.rows.weighted(self._weights, products), self._penalties * change.coefficients)
        return float(np.linalg.norm(rows))

    def newton(self, start: np.ndarray | None) -> tuple[Fit, bool] | None:
        """Damped Gauss-Newton steps, from these coefficients of the first neurons, or else with one full step.

        Returns None if the linearised equation's solution then is the equation's. Otherwise it returns the last
        network, and whether that is near to being one.
        """
        here = None if start is None else np.pad(start, (0, len(self._neurons) - len(start)))
        for step in range(NEWTON_STEPS):
            if step:
                self.factorise()
            target = self.solution()
            length = self._search(target, is_forced=here is None)
            residual = self._misfit(self.tangent)
            here = target.network.coefficients if here is None else here + length * (target.network.coefficients - here)
            if length == 1 and self._has_converged(residual, target.residual):
                return None
            if length == 0:
                break
        assert here is not None
        return Fit(Expansion(self._neurons, here, self.tangent.parameters), residual), residual <= 2 * target.residual

    def _search(self, target: Fit, is_forced: bool) -> float:
        """Go towards the `target` as far as lowers the residual, and linearise there. Returns the share of the way."""
        ends = [[*zip(*sides)] for sides in zip(self.tangent.jets, self.rows.jets(target.network))]
        for length in STEP_LENGTHS[: 1 if is_forced else None]:
            jets = [[a + length * (b - a) for a, b in sides] for sides in ends]
            tangent = self.rows.tangent(jets, (1 - length) * self._origin + length * target.network.parameters)
            is_lower = self._norm(tangent) < (math.inf if is_forced else self._residual)
            is_trusted = length <= CAUTIOUS and self._residual > FAR * target.residual and self._is_near(tangent)
            if is_lower or is_trusted or self._is_acceptable(tangent, target.residual):
                self._linearise(tangent)
                return length
        return 0.0

    def _is_near(self, tangent: Tangent) -> bool:
        """Whether no slope has risen much, so that Newton's method still converges from there.

        The way to the solution of a steep equation, as with Tafel's law, is a narrow valley that bends. Only tiny steps
        would keep lowering the residual.
        """
        before, after = (chain(*each.slopes) for each in (self.tangent, tangent))
        return all((np.abs(new) <= STIFFENING * np.abs(old)).all() for old, new in zip(before, after))

    def relax(self) -> tuple[Fit, bool]:
        """Steps in pseudo-time, from a stabilised factorisation. Returns the last, and whether u has come to rest."""
        for step in range(RELAXATIONS):
            if step:
                self.factorise(is_stabilised=True)
            network = self.solution().network
            before = self._values()
            self._linearise(self.rows.at(network))
            after = self._values()
            if not any(np.abs(new - old).max() > AT_REST * np.ptp(new) for new, old in zip(after, before)):
                return Fit(network, self._residual), True
        return Fit(network, self._residual), False

    def _values(self) -> list[np.ndarray]:
        """The values inside of each unknown that its own equation has, at the function of the linearisation."""
        equation = self.rows.problem.require_equation()
        found = []
        for unknown, index in enumerate(equation.orders.own):
            terms = equation.inside[index].terms
            if VALUE.of(unknown) in terms:
                found.append(self.tangent.jets[index][0][terms.index(VALUE.of(unknown))])
        return found

    # An inverse problem has its own versions of the methods below.

    def _fit(self, factor: Factor, kept: np.ndarray) -> Fit:
        """The solution with a factor of the `kept` columns."""
        return Fit(self._expansion(factor.solution(), kept), factor.misfit)

    def _misfit(self, tangent: Tangent) -> float:
        """The norm of the equation's residual."""
        return self._norm(tangent)

    def _has_converged(self, residual: float, predicted: float) -> bool:
        return residual <= AS_PREDICTED * predicted

    def _is_acceptable(self, tangent: Tangent, predicted: float) -> bool:
        """Whether to take a step that does not lower the residual."""
        return False

    def _damping(self, norms: np.ndarray) -> np.ndarray:
        """The Tikhonov factors of the steps of the parameters, whose columns have these norms."""
        return norms

    def _keep(self, matrix: np.ndarray) -> None:
        """Copy what is needed of the matrix, which the factorisation overwrites."""

    def _keep_columns(self, kept: np.ndarray) -> None:
        """Drop the others from that copy."""


class NotFinite(Exception):
    """The equation or its slopes are NaN or infinite at the function at which it is linearised."""
