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
from scipy.linalg import blas, lapack

from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.rows.sizes import Floor
from oga_ray.adaptive.steady.projection import FEATURE_WORK, ROUNDING, NotFinite
from oga_ray.adaptive.transient.space.equations import Instants
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.steps import radau
from oga_ray.numerics.algebra import divide, matrix_product, row_lengths
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.numerics.team import side_by_side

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

    upper: np.ndarray  # R.
    test: np.ndarray  # The columns of Q, as rows, without those of the regularisation.
    # It takes coefficients to what their rows of regularisation add to Qᵀ (residual).
    of_penalties: np.ndarray

    @classmethod
    def of(
        cls, matrix: np.ndarray, count: int, penalties: np.ndarray, device: torch.device
    ) -> "ProjectedRows":
        """Factorise a matrix with a row for each neuron, which has `count` entries and zeros to
        spare.

        The matrix is overwritten.
        """
        norms = row_lengths(torch.from_numpy(matrix)).numpy()
        if not np.isfinite(norms).all():
            raise NotFinite
        # Against rounding only the changes are damped, so that the solution has no bias.
        np.fill_diagonal(matrix[:, count:], np.hypot(penalties, ROUNDING * norms).clip(1e-150))
        upper = np.ascontiguousarray(
            Factor.of(torch.from_numpy(matrix.copy()).to(device)).upper.cpu().numpy()
        )
        divide(torch.from_numpy(upper.T), torch.from_numpy(matrix))
        return cls(
            upper, matrix[:, :count], (matrix[:, count : count + len(matrix)] * penalties).T.copy()
        )

    def of_residual(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return Qᵀ times the weighted residuals of functions that have these coefficients."""
        return matrix_product(rows, self.test.T) + values @ self.of_penalties

    def in_y(self, projected: np.ndarray) -> np.ndarray:
        """Return the matrix of an operator in the unknowns y = R c, from its projection on each
        neuron as a row.
        """
        return divide(torch.from_numpy(self.upper.T), torch.from_numpy(projected.copy())).numpy().T

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        """Return the coefficients c, for each row of y = R c."""
        return blas.dtrsm(1.0, self.upper.T, y.T, lower=1, trans_a=1).T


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
        device: torch.device,
    ) -> None:
        """Weigh and factorise the equations. `age` is the time since the last jump in the data."""
        evolution = lines.equations.evolution
        self.lines = lines
        self.slopes = slopes
        self.floor = Floor(evolution.problem, slopes)
        self.sizes = sizes
        self.device = device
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
        self.projection = ProjectedRows.of(
            matrix, self._count, self.lines.penalties(self.sizes), self.device
        )
        self.factorisation_work = (
            (3.0 + 2 * len(self.orders)) * matrix.size * (len(matrix) + FEATURE_WORK)
        )
        self.work += self.factorisation_work

        # In the unknowns y, the projection of the shifted operator is the identity.
        self._projected = [np.eye(len(matrix))]
        for order in self.orders:
            projected = matrix_product(self.matrix(slopes, order), self.projection.test.T)
            self._projected.append(self.projection.in_y(projected))
            self._projected[0] -= self.shift**order * self._projected[order]
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []
        self._factored_length = 0.0

    def matrix(self, slopes: Jets, order: int) -> np.ndarray:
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
        modes = radau.TO_MODES @ self.projection.of_residual(rows, values)
        for mode, factors in zip(modes, self._factors):
            mode[:] = lapack.zgetrs(*factors, mode)[0]
        self.work += 10.0 * radau.STAGES * self.projection.test.size + CALL_WORK * len(
            self.lines.equations.imposed
        )
        return -(radau.FROM_MODES @ modes).real

    def _decouple(self, length: float) -> None:
        def factorised(rate: complex) -> tuple[np.ndarray, np.ndarray]:
            matrix = sum(rate**order * each for order, each in enumerate(self._projected))
            return lapack.zgetrf(matrix, overwrite_a=True)[:2]

        size = len(self.projection.upper)
        self._factors = side_by_side(factorised, radau.EIGENVALUES / length, may_share=size > 100)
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
        device: torch.device,
    ) -> None:
        super().__init__(lines, slopes, length, age, sizes, device)
        self._stacked = np.vstack([self.matrix(slopes, order) for order in (0, *self.orders)])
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
        return matrix_product(function.transpose(1, 0, 2).reshape(radau.STAGES, -1), self._stacked)
