"""The square system for the stages of a step, and the factors that solve it.

A step has the equation M₂ c″ + M₁ c′ + M₀ c = f at far more points than there are neurons. One QR
factorisation of the weighted rows of σ² M₂ + σ M₁ + M₀, with σ about the step's own rate, gives the
test space Q. The stages solve Qᵀ (residual) = 0, and what Q leaves of the residual is the error in
space. In the eigenvectors of Radau's differentiation matrix the stages decouple, so Newton's method
needs only three complex LU factorisations of size n.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import blas
from torch import Tensor

from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.rows.sizes import Floor
from oga_ray.adaptive.steady.projection import FEATURE_WORK, ROUNDING, NotFinite
from oga_ray.adaptive.transient.space.equations import Instants
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.steps import radau
from oga_ray.numerics.algebra import divide, product, row_lengths, set_diagonal, times_matrix
from oga_ray.numerics.device import to_device, to_host
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.numerics.shifted import shifted_factors

# What an iteration costs for each operator beside its products, in floating-point operations.
CALL_WORK = 4e6
PREFETCHED = 100_000  # The entries of the loads of later steps that are evaluated ahead.
SAME_LENGTH = 1e-9  # Steps whose lengths differ by this share have the same factors.
# The range of σ over a step's own rate. Without smoothing, a smaller σ may make the projection
# unstable.
SHIFT_RANGE = 1 / 3, 6.0
SMOOTHED_SHIFT_RANGE = 1 / 8, 12.0
# An error in space is taken to change at this rate, over the time since the last jump.
SLOWEST_RATE = 3.0
# That rate is at least this share of σ: without smoothing, and with it.
LEAST_RATE = 0.1
LEAST_SMOOTHED_RATE = 1 / 300


@dataclass(frozen=True)
class ProjectedRows:
    """The QR factorisation of a shifted operator, with a row of Tikhonov regularisation for each
    neuron.
    """

    upper: Tensor  # R.
    test: Tensor  # Q, without the rows of the regularisation.
    # It takes coefficients to what their rows of regularisation add to Qᵀ (residual).
    of_penalties: Tensor

    @classmethod
    def of(cls, matrix: Tensor, count: int, penalties: np.ndarray) -> "ProjectedRows":
        """Factorise a matrix with a row for each neuron, which has `count` entries and zeros to
        spare.

        The matrix is overwritten.
        """
        norms = to_host(row_lengths(matrix))
        if not np.isfinite(norms).all():
            raise NotFinite
        # Against rounding only the changes are damped, so that the solution has no bias.
        set_diagonal(matrix[:, count:], np.hypot(penalties, ROUNDING * norms).clip(1e-150))
        upper = Factor.of(matrix.clone()).upper.contiguous()
        divide(upper.T, matrix)
        of_penalties = matrix[:, count : count + len(matrix)] * to_device(penalties)
        return cls(upper, matrix[:, :count].T, of_penalties.T.contiguous())

    def of_residual(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return Qᵀ times the weighted residuals of functions that have these coefficients."""
        return times_matrix(rows, self.test) + times_matrix(values, self.of_penalties)

    def in_y(self, rows: Tensor) -> Tensor:
        """Return the projected matrix of an operator in the unknowns y = R c.

        The operator makes these weighted `rows` of the neurons.
        """
        return divide(self.upper.T, product(rows, self.test)).T

    def norm_of(self, coefficients: np.ndarray) -> float:
        """Return the norm of y = R c."""
        return float(np.linalg.norm(times_matrix(coefficients[None], self.upper.T)))

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        """Return the coefficients c, for each row of y = R c."""
        if self.upper.is_cpu:
            return blas.dtrsm(1.0, self.upper.numpy().T, y.T, lower=1, trans_a=1).T
        return to_host(torch.linalg.solve_triangular(self.upper, to_device(y.T), upper=True)).T


class System:
    """The equations, linearised with the same `slopes` at all stages, for steps of about a
    `length`.

    Its unknowns are y = R c, whose norm is about that of a change in u over the `sizes` of the
    unknowns.
    """

    def __init__(
        self,
        lines: Lines,
        slopes: Jets,
        length: float,
        age: float,
        sizes: np.ndarray,
    ) -> None:
        """Weigh and factorise the equations. `age` is the time since the last jump in the data."""
        evolution = lines.equations.evolution
        self.lines = lines
        self.slopes = slopes
        self.floor = Floor(evolution.problem, slopes)
        self.sizes = sizes
        self.shift = radau.SHIFT / length
        self.orders = range(1, evolution.order + 1)
        self.weighting = lines.weighting(self.shifted(slopes, self.shift), sizes, length)
        self._count = self.weighting.rows(np.zeros((1, len(self.weighting.points)))).shape[1]
        self.work = 0.0  # In floating-point operations.
        self.linearise(slopes)

        # A residual lasts beyond its step, so its error goes by a slower rate than σ. Or it would
        # hide in short steps.
        least_rate = LEAST_SMOOTHED_RATE if evolution.is_parabolic else LEAST_RATE
        rate = max(SLOWEST_RATE / age, least_rate * self.shift)
        self._error_rows = lines.error_rows(self.shifted(slopes, rate), sizes)
        self._inverse_weights = 1 / np.where(
            self.weighting.points > 0, self.weighting.points, np.inf
        )

    def shifted(self, slopes: Jets, rate: float) -> Jets:
        """Return the slopes of the operator in space, in which each derivative in time has become a
        factor of this rate.
        """
        return self.lines.equations.combined(slopes, [1.0, rate, rate * rate])

    def linearise(self, slopes: Jets) -> None:
        """Find the test space for these slopes. The weights and the shift stay."""
        matrix = self.weighting.matrix(self.shifted(slopes, self.shift))
        self.projection = ProjectedRows.of(matrix, self._count, self.lines.penalties(self.sizes))
        self.factorisation_work = (
            (3.0 + 2 * len(self.orders)) * matrix.numel() * (len(matrix) + FEATURE_WORK)
        )
        self.work += self.factorisation_work

        # In the unknowns y, the projection of the shifted operator is the identity.
        self._projected = [torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)]
        for order in self.orders:
            self._projected.append(self.projection.in_y(self.matrix(slopes, order)))
            self._projected[0] -= self.shift**order * self._projected[order]
        self._factored_length = 0.0

    def matrix(self, slopes: Jets, order: int) -> Tensor:
        """Return the weighted rows of the terms of this order in time, for each neuron."""
        factors = [float(each == order) for each in range(3)]
        return self.weighting.matrix(self.lines.equations.combined(slopes, factors))[
            :, : self._count
        ]

    def suits(self, length: float) -> bool:
        """Return whether the test space serves a step of this length."""
        is_parabolic = self.lines.equations.evolution.is_parabolic
        lowest, highest = SMOOTHED_SHIFT_RANGE if is_parabolic else SHIFT_RANGE
        return lowest <= self.shift * length / radau.SHIFT <= highest

    def correction(self, rows: np.ndarray, values: np.ndarray, length: float) -> np.ndarray:
        """Return Newton's change in y, for stages with these weighted residuals and these
        coefficients.
        """
        if abs(length - self._factored_length) > SAME_LENGTH * length:
            self._decouple(length)
        rights = radau.TO_MODES @ self.projection.of_residual(rows, values)
        modes = self._factors.solutions(rights)
        self.work += 10.0 * radau.STAGES * self.projection.test.numel() + CALL_WORK * len(
            self.lines.equations.imposed
        )
        return -(radau.FROM_MODES @ modes).real

    def _decouple(self, length: float) -> None:
        size = len(self.projection.upper)
        self._factors = shifted_factors(self._projected, radau.EIGENVALUES / length)
        self._factored_length = length
        self.work += 8.0 * size**3

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        """Return the coefficients c of the stages, from their y."""
        return self.projection.coefficients(y)

    def error_in_space(self, rows: np.ndarray) -> float:
        """Return the error that these weighted residuals of the stages stand for, relative to the
        sizes.
        """
        errors = self._error_rows(rows[:, : len(self._inverse_weights)] * self._inverse_weights)
        return math.sqrt(radau.WEIGHTS @ np.vecdot(errors, errors))


class FixedSystem(System):
    """The system of linear equations with fixed coefficients.

    Its matrices give the residual, with no formula to evaluate.
    """

    def __init__(
        self,
        lines: Lines,
        slopes: Jets,
        length: float,
        age: float,
        sizes: np.ndarray,
    ) -> None:
        super().__init__(lines, slopes, length, age, sizes)
        self._stacked = torch.vstack([self.matrix(slopes, order) for order in (0, *self.orders)])
        equations = lines.equations
        first = Instants(equations, np.zeros(1))
        # That of the operators without data in time.
        self._fixed_load = np.zeros((radau.STAGES, equations.count))
        for imposed, rows in zip(equations.imposed, equations.rows):
            if not imposed.has_data_in_time:
                self._fixed_load[:, rows] = first.load(imposed)
        self._fixed_rows = self.weighting.rows(self._fixed_load)
        self._loads: dict[bytes, np.ndarray] = {}  # By the times of the stages.
        self.reaction = equations.fastest_growth(slopes)
        self._in_time = [
            (each, rows)
            for each, rows in zip(equations.imposed, equations.rows)
            if each.has_data_in_time
        ]

    def load(self, times: np.ndarray, following: Callable[[int], list[np.ndarray]]) -> np.ndarray:
        """Return the weighted residuals at the stages of the function that is 0.

        A formula takes hardly longer for many times than for few. So it is evaluated for some
        `following` steps too.
        """
        if not self._in_time:
            return self._fixed_rows
        if times.tobytes() not in self._loads:
            steps = following(PREFETCHED // self._fixed_load.size) or [times]
            instants = Instants(self.lines.equations, np.concatenate(steps))
            loads = np.tile(self._fixed_load, (len(steps), 1))
            for imposed, rows in self._in_time:
                loads[:, rows] = instants.load(imposed)
            self._loads = dict(
                zip(
                    (each.tobytes() for each in steps),
                    np.split(self.weighting.rows(loads), len(steps)),
                )
            )
        return self._loads[times.tobytes()]

    def applied(self, function: np.ndarray) -> np.ndarray:
        """Return the weighted rows that the operator makes of a function at the stages."""
        return times_matrix(function.transpose(1, 0, 2).reshape(radau.STAGES, -1), self._stacked)
