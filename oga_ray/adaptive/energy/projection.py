"""One greedy stage by least energy: take in the candidates that lower it most, and solve.

With the rows A of the energy and the weak residual r, a step d solves AᵀA d = -r. The Cholesky
factor R turns that into least squares with the right side -R⁻ᵀ r, so the choice of neurons is the
usual one. The residual is evaluated anew after each step, which removes the errors of rounding.
"""

from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive.energy.penalties import penalised_norms
from oga_ray.adaptive.energy.weak_form import EnergyForm, WeakTangent
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.steady.projection import FEATURE_WORK, NotFinite
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import cholesky, lower_gram
from oga_ray.numerics.device import current_device
from oga_ray.numerics.least_squares.factor import Factor

PRUNED = 0.05  # The share of a stage's fall in energy that dropping neurons may give back.
DROPPED_SHARE = 0.3  # The largest share of the neurons that it drops.
# A stage leaves about this share of what all its candidates offer, in the energy's norm.
LEFT = 0.4
ACCURATE = 0.003  # Where values are held, they go on to this share, as the flux there needs it.
MOST_STEPS = 8  # The most steps with one factor.
# The steps end when one is below this share of the stage's whole change, in the energy's norm.
SETTLED = 0.03


@dataclass(frozen=True)
class Minimum:
    """The network of a stage."""

    network: Expansion
    tangent: WeakTangent
    change: float  # How far it is from the network before, in the energy's norm.
    is_settled: bool


class EnergyProjection:
    """Makes the energy least among some neurons, of which the first are those of a network.

    Each neuron has a penalty: the factor of its Tikhonov row, over the norm of its other rows.
    """

    def __init__(
        self,
        form: EnergyForm,
        network: Expansion,
        neurons: Neurons,
        penalties: np.ndarray,
    ) -> None:
        self._form = form
        self._neurons = neurons
        self._start = np.pad(network.coefficients, (0, len(neurons) - len(network)))
        tangent = form.at(network)
        matrix = torch.zeros(
            len(neurons), len(neurons), dtype=torch.float64, device=current_device()
        )
        self._work_of_step = 2.0 * FEATURE_WORK * form.size * len(neurons)
        self.work = self._work_of_step
        for rows in tangent.rows(neurons):
            matrix += lower_gram(rows).tril()
            self.work += rows.numel() * (len(neurons) + 2.0 * FEATURE_WORK)
        norms = matrix.diagonal().sqrt().cpu().numpy()
        residuals = tangent.residuals(neurons)
        if not (np.isfinite(norms).all() and np.isfinite(residuals).all()):
            raise NotFinite
        self._penalties = penalties * penalised_norms(norms, neurons)
        lower = cholesky(matrix, matrix.new_tensor(self._penalties**2))
        if lower is None:
            raise NotFinite
        gradient = residuals + self._penalties**2 * self._start
        self._factor = Factor.of_quadratic(lower, self._start, gradient)

    def minimum(self, present: int, fewest: int, most: int, fixed: int) -> Minimum:
        """Add the best neurons to the `present` ones, drop some that do little, and solve.

        Between the `fewest` and the `most`, it adds as many as the fall in energy needs. The first
        so many are `fixed`, and never dropped.
        """
        whole = self._factor
        offered = whole.norm_of(whole.solution() - self._start)
        if not np.isfinite(np.square(offered)):
            raise NotFinite
        needed = len(whole.best_additions(present, most, LEFT * offered))
        added = whole.best_additions(present, min(max(needed, fewest), most))
        kept = np.append(np.arange(present), added)
        factor = whole.of_columns(kept)
        budget = PRUNED * max(offered**2 - factor.misfit**2, 0.0)
        dropped = factor.cheapest_removals(fixed, int(DROPPED_SHARE * len(kept)), budget)
        left = np.delete(np.arange(len(kept)), dropped)
        kept = kept[left]
        self._factor = factor.of_columns(left)
        self._neurons = self._neurons[kept]
        self._penalties = self._penalties[kept]

        coefficients = self._factor.solution()
        change = whole.norm_of(self._spread(coefficients, kept) - self._start)
        before = np.inf
        for steps_left in reversed(range(MOST_STEPS)):
            network = Expansion(self._neurons, coefficients)
            tangent = self._form.at(network)
            step, length = self.step_from(network, tangent)
            is_settled = length <= SETTLED * change
            enough = ACCURATE if tangent.reactions else SETTLED
            if length <= enough * change or not (steps_left and length < before):
                break
            coefficients = coefficients + step.coefficients
            before = length
        return Minimum(network, tangent, max(change, length), is_settled)

    def balanced(self, found: Minimum, finer: WeakTangent) -> Expansion:
        """Return the nearest network whose own tractions are those that balance the loads.

        Where values are held, the springs carry a little of the flux. With them, it is far more
        accurate than the gradient alone gives it, and a tiny change moves it into the gradient.
        """
        network = found.network
        if not 0 < len(finer.reactions) == len(found.tangent.reactions):
            return network
        rows = np.array([each.sites.sums(self._neurons, each.slopes) for each in finer.reactions])
        responses = self._factor.normal_solution(rows.T.copy())
        scales = np.sqrt(np.vecdot(rows, responses.T)).clip(1e-150)
        totals = np.array([each.total for each in found.tangent.reactions])
        defects = totals - [each.gradient for each in finer.reactions]
        matrix = rows @ responses / scales / scales[:, None]
        shares = np.linalg.lstsq(matrix, defects / scales, rcond=1e-8)[0] / scales
        return Expansion(self._neurons, network.coefficients + responses @ shares)

    def _spread(self, coefficients: np.ndarray, kept: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self._start))
        found[kept] = coefficients
        return found

    def step_from(self, network: Expansion, tangent: WeakTangent) -> tuple[Expansion, float]:
        """Return the step that would remove a tangent's residual, and its norm in the energy."""
        residuals = tangent.residuals(self._neurons) + self._penalties**2 * network.coefficients
        step = -self._factor.normal_solution(residuals[:, None])[:, 0]
        self.work += self._work_of_step
        return Expansion(self._neurons, step), self._factor.norm_of(step)
