"""Levenberg-Marquardt steps in the neurons' own parameters, with the coefficients eliminated by
variable projection.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import CellRows
from oga_ray.adaptive.steady.projection import (
    FEATURE_WORK,
    ROUNDING,
    Fit,
    NotFinite,
    StageProjection,
)
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import POLE, Neurons
from oga_ray.numerics.algebra import row_lengths
from oga_ray.numerics.device import to_device, to_host
from oga_ray.numerics.least_squares.damping import DampedStep, LevenbergMarquardt
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.inspection.problem import Inspected

MOST_PARAMETERS = 2000  # The most parameters that are polished. The work goes with their square.
STEPS = 4  # The most steps in one stage.
TRIALS = 3  # The most dampings that one step tries.
# What a change of one unit in a parameter costs at first, as a share of the residual.
DAMPING = 0.3
SLOW_STEP = 0.85  # A step that leaves more than this share of the residual is the last.
# After a polish that leaves more than this share, the pause until the next one is doubled.
PAYS = 0.75
DIFFERENCE = 1e-6  # The step of a finite difference, in the units of `_units`.
# A function that gives the Tikhonov factor of each neuron.
Penalties = Callable[[Neurons], np.ndarray]


def is_of_use(problem: Inspected) -> bool:
    """Return whether the neurons of this problem should be polished.

    With three axes or four, a neuron has too many parameters for random variations to find them.
    But the ridges of a wave must stay on its characteristics.
    """
    return problem.box.dim > 2 and not ProblemView(problem).has_waves


@dataclass
class StagePolish:
    """Polishes the neurons of the stages for as long as that pays."""

    pause: int = 0  # The number of stages between two polishes.
    due: int = 0  # The stages that are still to be left out.

    def __call__(self, rows: CellRows, fit: Fit, penalties: Penalties) -> tuple[Fit, float]:
        """Polish a fit if that is due.

        Return a fit with as many neurons, and the work that it took.
        """
        self.due -= 1
        parameters = np.count_nonzero(_units(rows.view, fit.network.neurons))
        if self.due >= 0 or fit.residual <= 0 or not 0 < parameters <= MOST_PARAMETERS:
            return fit, 0.0
        descent = _Descent(rows, fit, penalties)
        for _ in range(STEPS):
            if descent.step() > SLOW_STEP:
                break
        if descent.fit.residual < PAYS * fit.residual:
            self.pause = 0
        else:
            self.pause = 2 * self.pause + 1
        self.due = self.pause
        return descent.fit, descent.work


class _Descent:
    """The steps of one stage. A neuron's penalty changes with it, so that none slips between the
    points.
    """

    def __init__(self, rows: CellRows, fit: Fit, penalties: Penalties) -> None:
        self.fit = fit
        self.work = 0.0
        self._steps = LevenbergMarquardt(DAMPING, TRIALS)
        self._rows = rows
        self._penalties = penalties
        self._weights = rows.weights(rows.at(fit.network))

    def step(self) -> float:
        """Take one step, and return the share of the residual that it leaves."""
        network = self.fit.network
        units = _units(self._rows.view, network.neurons)
        owners, places = units.nonzero()
        columns = self._linearised(network, owners, places, units[owners, places])
        before = float(row_lengths(columns[-1:])[0])
        if not (0 < before < math.inf and columns.sum().isfinite()):
            return 1.0
        upper = Factor.of(columns).upper[len(network) :, len(network) :]
        eye = torch.eye(len(upper), len(owners), dtype=upper.dtype, device=upper.device)

        def attempt(damping: float) -> DampedStep[Fit]:
            steps = Factor.of(torch.cat([upper.T, damping * before * eye], 1)).solution()
            self.work += 3.0 * len(upper) ** 3
            trial = self._solved(
                _moved(network.neurons, owners, places, steps * units[owners, places])
            )
            if trial and trial.residual < before:
                return DampedStep(trial, 0.5)
            return DampedStep()

        found = self._steps.step(attempt)
        if found is None:
            return 1.0
        self.fit = found
        return found.residual / before

    def _linearised(
        self, network: Expansion, owners: np.ndarray, places: np.ndarray, units: np.ndarray
    ) -> Tensor:
        """Return as rows the residual's derivatives by the coefficients and the parameters, and
        then -r.
        """
        rows = self._rows
        count = len(network)
        coefficients = network.coefficients
        nudged = _moved(network.neurons[owners], np.arange(len(owners)), places, DIFFERENCE * units)
        pool = Neurons.joined(network.neurons, nudged)
        tangent = rows.at(network)
        end = rows.count(self._weights)
        matrix = rows.matrix(
            self._weights, tangent.slopes, pool, (0, 1, max(count, len(pool) + 1 - end))
        )
        least = ROUNDING * to_host(row_lengths(matrix[:count])).clip(1e-30)
        own = np.append(np.arange(count), owners)
        penalties = np.hypot(self._penalties(pool), least[own])
        matrix[to_device(np.arange(len(pool))), to_device(end + own)] = to_device(penalties)
        factors = to_device(coefficients[owners] / DIFFERENCE)
        for row, owner, factor in zip(matrix[count:], owners.tolist(), factors):
            row -= matrix[owner]
            row *= factor
        matrix[-1, :end] = to_device(-rows.weighted(self._weights, tangent.residuals))
        matrix[-1, end : end + count] = to_device(-penalties[:count] * coefficients)
        self.work += 2.0 * matrix.shape[1] * len(pool) * (len(pool) + FEATURE_WORK)
        return matrix

    def _solved(self, neurons: Neurons) -> Fit | None:
        """Solve the linearised equation with these neurons.

        The residual is that of the equation itself.
        """
        rows = self._rows
        penalties = self._penalties(neurons)
        projection = StageProjection(rows, self.fit.network, neurons, penalties)
        try:
            projection.factorise()
        except NotFinite:
            return None
        fit = projection.solution()
        self.work += projection.work
        if rows.problem.traits.linear:
            return fit
        residuals = rows.weighted(self._weights, rows.at(fit.network).residuals)
        return Fit(
            fit.network,
            math.sqrt(np.square(np.append(residuals, penalties * fit.network.coefficients)).sum()),
        )


def _units(view: ProblemView, neurons: Neurons) -> np.ndarray:
    """Return a change that alters the neuron by about its size, for each entry of the neurons'
    table.

    It is 0 for entries that stay. Along a curved axis the centre moves, and along a flat one the
    weight. A spreading neuron keeps its origin, and one with poles its form.
    """
    units = Neurons(np.zeros(neurons.table.shape))
    is_curved = neurons.curvature != 0
    is_free = neurons.similarity[:, None] == 0
    steepness = np.maximum(neurons.steepness, 1.0)
    of_weights = np.where(neurons.is_sine[:, None], 1.0, steepness / 2)
    units.bias[:] = 1.0
    units.weights[:] = np.where(is_free, ~is_curved * of_weights, np.abs(neurons.weights) / 2)
    units.curvature[:] = np.abs(neurons.curvature) / (1 + neurons.bias[:, None].clip(0))
    units.centre[:] = is_curved * is_free / steepness
    units.weights[neurons.has_poles] = units.bias[neurons.has_poles] = 0
    units.curvature[neurons.bias == POLE] = 0
    units.table[: view.unknowns] = 0
    return units.table


def _moved(
    neurons: Neurons, owners: np.ndarray, places: np.ndarray, changes: np.ndarray
) -> Neurons:
    """Return the neurons with these entries changed.

    A curvature changes by a factor, and keeps its sign.
    """
    moved = neurons[:]
    old = neurons.curvature
    moved.table[owners, places] += changes
    moved.curvature[:] = old * np.exp(
        ((moved.curvature - old) / np.where(old, old, 1.0)).clip(-5, 5)
    )
    return moved
