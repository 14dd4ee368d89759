"""One greedy stage on fixed rows: take in the best candidates, solve by Gauss-Newton, and drop what
does least.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain
from typing import NamedTuple

import numpy as np
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import CellRows, State, Tangent
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import row_lengths, set_diagonal
from oga_ray.numerics.device import to_device, to_host
from oga_ray.numerics.least_squares.damping import backtrack
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.stability import restoring_signs

ROUNDING = 1e-14  # The least Tikhonov factor, for a neuron of unit norm.
NEWTON_STEPS = 6  # The most Newton steps in one stage.
# The shares of a Newton step that the line search tries.
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-5)
# Newton's method has converged when the residual is within this factor of the linearised one.
AS_PREDICTED = 1.3
FAR = 10.0  # If the residual is so many times the linearised one, a cautious step may raise it.
CAUTIOUS = 0.2  # A step of at most this share of Newton's is cautious.
STIFFENING = 5.0  # The largest factor by which a cautious step may raise a slope of the equation.
PRUNED = 0.2  # The share by which dropping neurons may raise the squared residual.
# A coarser network, from which an error is estimated, has so many times the residual.
COARSER = 3.0
# What an entry of the matrix costs, as a number of further neurons in its factorisation.
FEATURE_WORK = 400


class Iteration(Enum):
    """How a stage treats the equation."""

    LINEAR = auto()  # It stays linearised at the start.
    PSEUDO_TIME = auto()
    NEWTON = auto()


@dataclass(frozen=True)
class Fit:
    """A network, and its residual on the rows that it was fitted to."""

    network: Expansion
    residual: float


class Iterate(NamedTuple):
    """Where an iteration on a nonlinear equation has ended, short of the linearised solution."""

    fit: Fit
    is_settled: bool  # Whether it is close to a solution all the same.


class StageProjection:
    """Solves least squares on some rows and neurons, for one linearisation after another.

    Each neuron has a penalty, the factor of its row of Tikhonov regularisation. The first neurons
    are the constants. The steps of any unknown parameters have columns before the neurons'.
    """

    _factor: Factor

    def __init__(
        self,
        rows: CellRows,
        state: State,
        neurons: Neurons,
        penalties: np.ndarray,
    ) -> None:
        self.rows = rows
        self._neurons = neurons
        self._penalties = penalties
        self.work = 0.0  # The floating-point operations so far.
        self._linearise(rows.at(state))
        # The parameters' values, from which their steps count.
        self._origin = self.tangent.parameters

    @property
    def _all(self) -> np.ndarray:
        """Return the numbers of all columns."""
        return np.arange(len(self._origin) + len(self._neurons))

    def _linearise(self, tangent: Tangent) -> None:
        """Go on with the equation linearised as in this tangent."""
        self._weights = self.rows.weights(tangent)
        self.tangent = tangent
        self._residual = self._norm(tangent)

    def _norm(self, tangent: Tangent) -> float:
        """Return the norm of all weighted rows.

        It is infinite, and never NaN, where they have no value.
        """
        square = np.square(self.rows.weighted(self._weights, tangent.residuals)).sum()
        return math.sqrt(square) if square >= 0 else math.inf

    def factorise(self, shifts: np.ndarray | None = None) -> None:
        """QR-factorise [A b] for the equation linearised at the current iterate.

        With `shifts`, which are m/Δt for each unknown, the solution is a step in pseudo-time.
        """
        if shifts is not None:
            self._shift(shifts)
        tangent = self.tangent
        products = self.rows.linearised(tangent, tangent.jets)
        self._factor = self._factored(
            [[own - residual for own, residual in zip(products, tangent.residuals)]]
        )

    def factorise_for(self, right: list[np.ndarray]) -> float:
        """Factorise the linearised operator with another right side.

        Return the share that stays unsolved.
        """
        self._factor = self._factored([right])
        size = float(np.linalg.norm(self.rows.weighted(self._weights, right)))
        return self._factor.misfit / size if size else 0.0

    def _shift(self, shifts: np.ndarray) -> None:
        """Give the slope of each unknown's reaction the sign that restores, and add its shift.

        That sign depends on the way in which its equation is written.
        """
        equation = self.rows.problem.require_equation()
        for unknown, index in enumerate(equation.orders.own):
            operator = equation.inside[index]
            if VALUE.of(unknown) in operator.terms:
                (slopes,) = self.tangent.slopes[index]
                signs = restoring_signs(operator, slopes, unknown)
                reaction = slopes[operator.terms.index(VALUE.of(unknown))]
                reaction[signs * reaction < 0] *= -1
                reaction += signs * shifts[unknown]
        if shifts.any():
            self._weights = self.rows.weights(self.tangent)

    def _factored(self, rights: list[list[np.ndarray]]) -> Factor:
        """Assemble the matrix with its Tikhonov rows, and factorise it with these right sides."""
        rows = self.rows
        tangent = self.tangent
        count = len(self._all)
        end = self.rows.count(self._weights)
        self._origin = tangent.parameters
        steps = len(tangent.parameters)
        matrix = rows.matrix(
            self._weights, tangent.slopes, self._neurons, (steps, len(rights), count)
        )
        for index, derivative in enumerate(rows.by_parameters(tangent)):
            matrix[index, :end] = to_device(rows.weighted(self._weights, derivative))
        for index, right in enumerate(rights, start=count):
            matrix[index, :end] = to_device(rows.weighted(self._weights, right))
        norms = to_host(row_lengths(matrix[:count]))
        if not (np.isfinite(norms).all() and matrix[count:].isfinite().all()):
            raise NotFinite
        penalties = np.append(self._damping(norms[:steps]), self._penalties)
        set_diagonal(matrix[:, end:], np.hypot(penalties, ROUNDING * norms).clip(1e-30))
        self._keep(matrix)
        self.work += 2.0 * matrix.shape[1] * count * (count + FEATURE_WORK)
        return Factor.of(matrix)

    def select(self, present: int, count: int) -> None:
        """Keep the first neurons, which are `present`, and the best `count` of the others."""
        steps = len(self._origin)
        kept = np.append(
            np.arange(steps + present), self._factor.best_additions(steps + present, count)
        )
        self._factor = self._factor.of_columns(kept)
        self._keep_columns(kept)
        neurons = kept[steps:] - steps
        self._neurons = self._neurons[neurons]
        self._penalties = self._penalties[neurons]

    def _expansion(
        self, vector: np.ndarray, kept: np.ndarray, origin: np.ndarray | float = 0.0
    ) -> Expansion:
        """Make a network from a vector that has an entry for each of the `kept` columns."""
        steps = len(self._origin)
        if len(kept) == len(self._all):
            neurons = self._neurons
        else:
            neurons = self._neurons[kept[steps:] - steps]
        return Expansion(neurons, vector[steps:], origin + vector[:steps])

    def solution(self) -> Fit:
        """Solve the linearised equation that has last been factorised."""
        return self._fit(self._factor, self._all)

    def pruned(self, count: int) -> Fit:
        """Solve the linearised equation without up to `count` neurons that do little."""
        return self._without(count, PRUNED * self.solution().residual ** 2)

    def coarsened(self, residual: float) -> Fit:
        """Solve the linearised equation without all the neurons that this larger residual can
        spare.
        """
        return self._without(
            len(self._neurons), max(residual**2 - self.solution().residual ** 2, 0.0)
        )

    def _without(self, count: int, budget: float) -> Fit:
        """Solve without up to `count` neurons, whose loss adds at most `budget` to the squared
        residual.
        """
        fixed = len(self._origin) + self.rows.view.unknowns
        kept = np.delete(self._all, self._factor.cheapest_removals(fixed, count, budget))
        return self._fit(self._factor.of_columns(kept), kept)

    def noise(self, random: np.random.Generator) -> Expansion:
        """Return what the solution would change by, if a random residual of unit norm were added
        within the span.
        """
        right = random.standard_normal(len(self._all))
        return self._expansion(
            self._factor.solution(right / math.sqrt(np.square(right).sum())), self._all
        )

    def normal_solution(self, right: np.ndarray) -> Expansion:
        """Return the network whose coefficients are (AᵀA)⁻¹ times a vector with an entry for each
        neuron.
        """
        return self._expansion(self._factor.normal_solution(right[:, None])[:, 0], self._all)

    def residual_of(self, change: Expansion) -> float:
        """Return the norm of what the linearised equation makes of a change in the span, with the
        penalties.
        """
        products = self.rows.linearised(self.tangent, self.rows.jets(change))
        rows = np.append(
            self.rows.weighted(self._weights, products), self._penalties * change.coefficients
        )
        return float(np.linalg.norm(rows))

    def newton(self, start: np.ndarray | None) -> Iterate | None:
        """Take damped Gauss-Newton steps, from these coefficients of the first neurons.

        Without a `start`, the first step is a full one. Return None if the solution of the last
        linearised equation also solves the equation itself.
        """
        here = None
        if start is not None:
            here = np.pad(start, (0, len(self._neurons) - len(start)))
        for step in range(NEWTON_STEPS):
            if step:
                self.factorise()
            target = self.solution()
            length = self._search(target, is_forced=here is None)
            residual = self._misfit(self.tangent)
            if here is None:
                here = target.network.coefficients
            else:
                here = here + length * (target.network.coefficients - here)
            if length == 1 and self._has_converged(residual, target.residual):
                return None
            if length == 0:
                break
        assert here is not None
        network = Expansion(self._neurons, here, self.tangent.parameters)
        return Iterate(Fit(network, residual), is_settled=residual <= 2 * target.residual)

    def _search(self, target: Fit, is_forced: bool) -> float:
        """Go towards the `target` as far as is good, linearise there, and return the share of the
        way.

        A step that `is_forced` goes the whole way, unless the equation has no value there.
        """
        ends = self.rows.jets(target.network)
        limit = math.inf if is_forced else self._residual

        def attempt(length: float) -> Tangent | None:
            jets = []
            for starts, own_ends in zip(self.tangent.jets, ends):
                jets.append(
                    [start + length * (end - start) for start, end in zip(starts, own_ends)]
                )
            parameters = (1 - length) * self._origin + length * target.network.parameters
            tangent = self.rows.tangent(jets, parameters)
            if self._norm(tangent) < limit:
                return tangent
            is_far = self._residual > FAR * target.residual
            if length <= CAUTIOUS and is_far and self._is_near(tangent):
                return tangent
            return tangent if self._is_acceptable(tangent, target.residual) else None

        length, reached = backtrack(STEP_LENGTHS[:1] if is_forced else STEP_LENGTHS, attempt)
        if reached is not None:
            self._linearise(reached)
        return length

    def _is_near(self, tangent: Tangent) -> bool:
        """Return whether no slope has risen much, so that Newton's method still converges from
        there.

        The way to the solution of a steep equation, as with Tafel's law, is a narrow valley that
        bends. Only tiny steps would keep lowering the residual.
        """
        before, after = (chain(*each.slopes) for each in (self.tangent, tangent))
        return all(
            (np.abs(new) <= STIFFENING * np.abs(old)).all() for old, new in zip(before, after)
        )

    def go_to_solution(self) -> Fit:
        """Take the whole step that has last been factorised, and linearise there."""
        network = self.solution().network
        self._linearise(self.rows.at(network))
        return Fit(network, self._residual)

    def values(self) -> list[np.ndarray]:
        """Return the current iterate's values inside, for each unknown that its own
        equation has.
        """
        equation = self.rows.problem.require_equation()
        found = []
        for unknown, index in enumerate(equation.orders.own):
            terms = equation.inside[index].terms
            if VALUE.of(unknown) in terms:
                found.append(self.tangent.jets[index][0][terms.index(VALUE.of(unknown))])
        return found

    # An inverse problem has its own versions of the methods below.

    def _fit(self, factor: Factor, kept: np.ndarray) -> Fit:
        """Return the solution with a factor of the `kept` columns."""
        return Fit(self._expansion(factor.solution(), kept), factor.misfit)

    def _misfit(self, tangent: Tangent) -> float:
        """Return the norm of the equation's residual."""
        return self._norm(tangent)

    def _has_converged(self, residual: float, predicted: float) -> bool:
        """Return whether Newton's method may stop, given the true and the linearised residual."""
        return residual <= AS_PREDICTED * predicted

    def _is_acceptable(self, tangent: Tangent, predicted: float) -> bool:
        """Return whether to take a step that does not lower the residual."""
        return False

    def _damping(self, norms: np.ndarray) -> np.ndarray:
        """Return the Tikhonov factors of the steps of the parameters, whose columns have these
        norms.
        """
        return norms

    def _keep(self, matrix: Tensor) -> None:
        """Copy what is needed of the matrix, which the factorisation overwrites."""

    def _keep_columns(self, kept: np.ndarray) -> None:
        """Keep only these columns in the copy that `_keep` has made."""


class NotFinite(Exception):
    """The equation or its slopes are NaN or infinite at the function at which it is linearised."""
