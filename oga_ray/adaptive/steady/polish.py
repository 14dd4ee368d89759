"""Levenberg-Marquardt steps in the neurons' own parameters, with the coefficients eliminated by variable projection."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import Rows
from oga_ray.adaptive.steady.projection import FEATURE_WORK, ROUNDING, Fit, NotFinite, Projection
from oga_ray.adaptive.view import Window
from oga_ray.kernels.local.neurons import POLE, Neurons
from oga_ray.numerics.algebra import row_lengths
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.inspection.problem import Inspected

MOST_PARAMETERS = 2000  # The work goes with their square.
# In one stage; and of the damping, in one step.
STEPS = 4
TRIALS = 3
DAMPING = 0.3  # What a change of one unit in a parameter costs at first, as a share of the residual.
SLOW = 0.85  # A step that leaves more of the residual is the last.
PAYS = 0.75  # After a polish that leaves more, the pause until the next is doubled.
DIFFERENCE = 1e-6  # In those units.
Penalties = Callable[[Neurons], np.ndarray]  # The Tikhonov factor of each.


def is_of_use(problem: Inspected) -> bool:
    """With three axes or four, a neuron has too many parameters for random variations to find them.

    The ridges of a wave must stay on its characteristics.
    """
    return problem.box.dim > 2 and not Window(problem).has_waves


@dataclass
class Polish:
    """Polishes the stages for as long as that pays."""

    pause: int = 0  # In stages.
    due: int = 0  # The stages that are still to be left out.

    def __call__(self, rows: Rows, fit: Fit, penalties: Penalties, device: torch.device) -> tuple[Fit, float]:
        """A fit with the same number of neurons, and the work for it."""
        self.due -= 1
        parameters = np.count_nonzero(_units(rows.window, fit.network.neurons))
        if self.due >= 0 or fit.residual <= 0 or not 0 < parameters <= MOST_PARAMETERS:
            return fit, 0.0
        descent = _Descent(rows, fit, penalties, device)
        for _ in range(STEPS):
            if descent.step() > SLOW:
                break
        self.due = self.pause = 0 if descent.fit.residual < PAYS * fit.residual else 2 * self.pause + 1
        return descent.fit, descent.work


class _Descent:
    """The steps of one stage. A neuron's penalty changes with it, so that none slips between the points."""

    def __init__(self, rows: Rows, fit: Fit, penalties: Penalties, device: torch.device) -> None:
        self.fit = fit
        self.work = 0.0
        self._damping = DAMPING
        self._rows = rows
        self._penalties = penalties
        self._device = device
        self._weights = rows.weights(rows.at(fit.network))

    def step(self) -> float:
        """Returns the share of the residual that is left."""
        network = self.fit.network
        units = _units(self._rows.window, network.neurons)
        owners, places = units.nonzero()
        columns = self._linearised(network, owners, places, units[owners, places])
        before = float(row_lengths(columns[-1:])[0])
        if not (0 < before < math.inf and columns.sum().isfinite()):
            return 1.0
        upper = Factor.of(columns.to(self._device)).upper[len(network) :, len(network) :]
        eye = torch.eye(len(upper), len(owners), dtype=upper.dtype, device=upper.device)
        for _ in range(TRIALS):
            steps = Factor.of(torch.cat([upper.T, self._damping * before * eye], 1)).solution()
            self.work += 3.0 * len(upper) ** 3
            trial = self._solved(_moved(network.neurons, owners, places, steps * units[owners, places]))
            if trial and trial.residual < before:
                self._damping = self._damping / 2
                self.fit = trial
                return trial.residual / before
            self._damping *= 4
        return 1.0

    def _linearised(self, network: Expansion, owners: np.ndarray, places: np.ndarray, units: np.ndarray) -> Tensor:
        """As rows: the residual's derivatives by the coefficients, those by the parameters, and minus the residual."""
        rows = self._rows
        count = len(network)
        coefficients = network.coefficients
        nudged = _moved(network.neurons[owners], np.arange(len(owners)), places, DIFFERENCE * units)
        pool = Neurons.joined(network.neurons, nudged)
        tangent = rows.at(network)
        end = rows.count(self._weights)
        matrix = rows.matrix(self._weights, tangent.slopes, pool, (0, 1, max(count, len(pool) + 1 - end)))
        least = ROUNDING * row_lengths(torch.from_numpy(matrix[:count])).numpy().clip(1e-30)
        own = np.append(np.arange(count), owners)
        matrix[np.arange(len(pool)), end + own] = np.hypot(self._penalties(pool), least[own])
        for row, owner in zip(matrix[count:], owners):
            row -= matrix[owner]
            row *= coefficients[owner] / DIFFERENCE
        matrix[-1, :end] = -rows.weighted(self._weights, tangent.residuals)
        matrix[-1, end : end + count] = -matrix[:count, end:].diagonal() * coefficients
        self.work += 2.0 * matrix.shape[1] * len(pool) * (len(pool) + FEATURE_WORK)
        return torch.from_numpy(matrix)

    def _solved(self, neurons: Neurons) -> Fit | None:
        """With these neurons, for the equation linearised at the present network. The residual is the equation's."""
        rows = self._rows
        penalties = self._penalties(neurons)
        projection = Projection(rows, self.fit.network, neurons, penalties, self._device)
        try:
            projection.factorise()
        except NotFinite:
            return None
        fit = projection.solution()
        self.work = self.work + projection.work
        if rows.problem.traits.linear:
            return fit
        residuals = rows.weighted(self._weights, rows.at(fit.network).residuals)
        return Fit(fit.network, math.sqrt(np.square(np.append(residuals, penalties * fit.network.coefficients)).sum()))


def _units(window: Window, neurons: Neurons) -> np.ndarray:
    """For each entry of their table, a change that alters the neuron by about its size. 0 for those that stay.

    Along a curved axis the centre moves, and along a flat one the weight. A spreading neuron keeps its origin,
    and one with poles its form.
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
    units.table[: window.unknowns] = 0
    return units.table


def _moved(neurons: Neurons, owners: np.ndarray, places: np.ndarray, changes: np.ndarray) -> Neurons:
    """With these entries of the table changed. A curvature changes by a factor, and so keeps its sign."""
    moved = neurons[:]
    old = neurons.curvature
    moved.table[owners, places] += changes
    moved.curvature[:] = old * np.exp(((moved.curvature - old) / np.where(old, old, 1.0)).clip(-5, 5))
    return moved
