"""In time: the linearised error equation M₂e'' + M₁e' + M₀e = -r, marched from the error at the
start.

Least squares over the whole span misses an error that grows from a small residual. A march does
not. It takes plane waves in space, least squares on fixed points, and Alexander's L-stable SDIRK
method of second order in time (SIAM J. Numer. Anal. 14, 1977), with the coefficients of each step
frozen at its middle.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.posedness import growth_rates, runs_backwards
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.estimates import pointwise
from oga_ray.ridges.estimates.estimate import WARNING_LEVEL, Doubt, Estimate
from oga_ray.ridges.estimates.plane_waves import longest_waves
from oga_ray.ridges.estimates.pointwise import Network
from oga_ray.ridges.estimates.time_slices import Linearised, Slices

GAMMA = 1 - 0.5**0.5  # The diagonal of the Runge-Kutta tableau.
PERIODS = 16  # The equal parts of the span, each of which has its own length of step.
LEAST_STEPS = 32  # The fewest steps. Each may cost a factorisation.
# The steps for each neuron along time, if the neurons were a grid. With fewer, a residual's
# oscillations no longer cancel.
STEPS_PER_SPACING = 4
# The halvings of the first step, in which a start that contradicts the boundary settles.
HALVINGS = 6
# The most steps. None is longer than the fastest growth's time, for which its factor is right to
# 4%.
MOST_STEPS = 512
BATCH = 16  # The steps whose residuals are evaluated at once.
# The least singular value, on the points, of a combination of waves that is kept.
INDEPENDENT = 1e-6
UNRESOLVED = 0.3  # The share of the growth rate that the waves may miss.
# The equation is ill posed if it runs backwards on this share of the points. On fewer, it is the
# network that undershoots where the diffusion vanishes.
ILL_POSED = 0.9
# If the marched error is so many times that from the whole span, growth is its cause.
AMPLIFIED = 3
OVERFLOW = 1e100  # An error of this size has grown without bound.


@dataclass(frozen=True)
class _Step:
    """One step's rows in the waves, and the least-squares solver for its stages."""

    length: float
    slopes: list[Tensor]
    matrices: Tensor  # M₀, M₁ and perhaps M₂.
    weights: Tensor
    factors: tuple[Tensor, Tensor]  # Householder's.

    def solve(self, right: Tensor) -> Tensor:
        """Return the coordinates (basis, k) that come closest to these right sides (rows, k)."""
        count = self.factors[0].shape[1]
        padded = torch.nn.functional.pad(self.weights[:, None] * right, (0, 0, 0, count))
        rotated = torch.ormqr(*self.factors, padded, transpose=True)[:count]
        return torch.linalg.solve_triangular(self.factors[0][:count], rotated, upper=True)


def waves_for(space: int, neurons: int) -> int:
    """Return how many waves follow the error of a network of this size.

    A step's cost grows with their cube.
    """
    if space == 1:
        return 64 if neurons <= 64 else 128
    return max(2 * space + 2, 48 if neurons <= 32 else 96 if neurons <= 128 else 192)


class ErrorMarch:
    """Marches the error equation of one problem, on a fixed number of plane waves in space."""

    def __init__(self, problem: Inspected, count: int) -> None:
        self._problem = problem
        self._equation = problem.require_equation()
        space = problem.domain.space
        self._waves = longest_waves(space, count)
        self._slices = Slices(problem, (4 if space == 1 else 6) * count, self._waves)
        self._roots = self._slices.shares.sqrt()
        self._values = self._slices.values * self._roots[:, None]
        _, sizes, directions = torch.linalg.svd(self._values, full_matrices=False)
        # Orthonormal on the points.
        self._basis = (directions / sizes[:, None])[sizes > INDEPENDENT * sizes[0]].T
        self._orthonormal = self._values @ self._basis

    def __call__(self, network: Network, whole: Estimate) -> Estimate:
        """Return the larger of the marched estimate and that from the `whole` span."""
        middles = (np.arange(PERIODS) + 0.5) / PERIODS
        slopes = self._slices.inside(network, middles).slopes.flatten(1)
        if self._drop_backward(slopes) > ILL_POSED:
            return replace(whole, doubt=Doubt.ILL_POSED)
        if not whole.centred < 6 * WARNING_LEVEL:  # It warns in any case.
            return whole
        rates, is_resolved = self._local_growth(slopes)
        if is_resolved and rates.mean() > MOST_STEPS / 4:
            rates = np.minimum(
                rates, [self._growth_of_modes(network, *each) for each in zip(middles, rates)]
            )
        count = max(LEAST_STEPS, STEPS_PER_SPACING * len(network[1]) ** (1 / self._problem.box.dim))
        parts = np.ceil(np.maximum(rates, count) / PERIODS)
        if parts.sum() > MOST_STEPS:
            parts = np.ceil(parts * MOST_STEPS / parts.sum())
            is_resolved = False
        times = np.concatenate(
            [(period + np.arange(1, own + 1) / own) / PERIODS for period, own in enumerate(parts)]
        )
        marched = self._marched(
            network, np.r_[0, times[0] * 2.0 ** np.arange(-HALVINGS, 0), times], whole
        )
        larger = whole if whole.error >= marched.error else marched
        # What the march cannot follow is bounded only by Grönwall's inequality.
        may_grow = (
            not is_resolved and larger.centred * math.exp(min(rates.mean(), 700)) > WARNING_LEVEL
        )
        has_grown = larger.centred > WARNING_LEVEL and larger.error > AMPLIFIED * whole.error
        if may_grow or has_grown:
            return replace(larger, doubt=whole.doubt or Doubt.GROWTH)
        return larger

    def _local_growth(self, slopes: Tensor) -> tuple[np.ndarray, bool]:
        """Return the fastest growth of any wave at any point in each period, and whether the waves
        resolve it.
        """
        operator = self._equation.operator
        sides = np.array(self._problem.box.sides)
        numbers = (
            np.geomspace(math.pi, float(self._waves[:, :-1].norm(dim=1).max()), 6)
            / operator.space**0.5
        )
        rates = [
            growth_rates(operator, slopes.numpy(), number / sides[:-1]).real
            for number in (0, *numbers)
        ]
        fastest = torch.from_numpy(np.max(rates, axis=0).clip(0) * sides[-1]).view(PERIODS, -1)
        weighted = fastest * self._roots
        missed = (weighted - weighted @ self._orthonormal @ self._orthonormal.T).norm()
        return fastest.amax(1).numpy(), bool(missed <= UNRESOLVED * weighted.norm())

    def _growth_of_modes(self, network: Network, time: float, local: float) -> float:
        """Return the largest eigenvalue, which the boundary can keep far below the `local` rate.

        Both are per span. With u_tt, the local rate stands.
        """
        if local < 1 or sum(part.is_initial for part in self._equation.boundary) > 1:
            return local
        blocks = (
            self._slices.inside(network, np.array([time])),
            *self._slices.on_boundary(network, np.array([time])),
        )
        step = self._factored(
            self._problem.box.sides[-1] / local, [block.slopes[:, 0] for block in blocks], 1
        )
        factors = torch.linalg.eigvals(step.solve(step.matrices[1] @ self._basis).nan_to_num()) / (
            GAMMA * step.length
        )
        return (
            float((1 - 1 / factors[factors.abs() > 0.5]).real.numpy().max(initial=0.0))
            * local
            / GAMMA
        )

    def _drop_backward(self, slopes: Tensor) -> float:
        """Zero the highest derivatives in space where they make the equation ill posed.

        Returns that share.
        """
        if self._problem.traits.linear:
            return 0.0
        operator = self._equation.operator
        is_backward = runs_backwards(self._equation, slopes)
        for term, own in zip(operator.terms, slopes):
            if term.order == self._equation.order and operator.space not in term.axes:
                own[is_backward] = 0
        return float(is_backward.double().mean())

    def _marched(self, network: Network, times: np.ndarray, whole: Estimate) -> Estimate:
        slices = self._slices
        span = self._problem.box.sides[-1]
        lengths = np.diff(times)
        starts = [
            self._basis @ (self._orthonormal.T @ (self._roots * defect))
            for defect in slices.starts(network)
        ]
        # The error's waves, and those of its rate if the equation has u_tt.
        state = torch.stack(starts)
        step = None
        errors = [slices.values @ state[0]]
        for length, blocks in zip(span * lengths, self._stages(network, times)):
            slopes = [torch.lerp(block.slopes[:, 0], block.slopes[:, 1], GAMMA) for block in blocks]
            if not (
                step
                and math.isclose(step.length, length)
                and all(map(torch.equal, step.slopes, slopes))
            ):
                step = self._factored(length, slopes, len(state))
            first, second = torch.cat([block.residual for block in blocks], dim=1)
            change = self._stage(step, state, first) - state
            state = self._stage(step, state + (1 - GAMMA) / GAMMA * change, second)
            if not state.abs().max() < OVERFLOW:
                return replace(whole, error=math.inf)
            errors.append(slices.values @ state[0])
        error = torch.stack(errors)
        unit = slices.at(times)
        shares = (
            np.outer((np.r_[lengths, 0] + np.r_[0, lengths]) / 2, slices.shares)
            * self._problem.domain.volume
        )
        corrected = pointwise.jet(self._problem, unit, [VALUE], network)[0] + error.flatten()
        size = math.sqrt(np.sum(shares * error.numpy() ** 2))
        worst = tuple(unit[:, error.abs().argmax()].tolist())
        found = Estimate.of(size, corrected.numpy(), shares.ravel(), worst, whole.outside)
        if whole.doubt:
            return replace(found, doubt=whole.doubt, culprit=whole.culprit, worst=whole.worst)
        return found

    def _stages(self, network: Network, times: np.ndarray) -> Iterator[list[Linearised]]:
        """Yield for each step every operator at its two stages."""
        stages = np.c_[times[:-1] + GAMMA * np.diff(times), times[1:] - 1e-9 * np.diff(times)]
        for start in range(0, len(stages), BATCH):
            some = stages[start : start + BATCH].ravel()
            blocks = [self._slices.inside(network, some), *self._slices.on_boundary(network, some)]
            self._drop_backward(blocks[0].slopes.flatten(1))
            for first in range(0, len(some), 2):
                yield [
                    Linearised(b.slopes[:, first : first + 2], b.residual[first : first + 2])
                    for b in blocks
                ]

    def _factored(self, length: float, slopes: list[Tensor], orders: int) -> _Step:
        matrices = self._slices.matrices(slopes, orders)
        inside = len(self._roots)
        rows = (
            sum(matrix / (GAMMA * length) ** order for order, matrix in enumerate(matrices))
            @ self._basis
        )
        # With these weights inside, a step is stable in the energy norm. The conditions are then
        # all but enforced.
        capacity = matrices[-1, :inside].norm(dim=1)
        norms = rows.norm(dim=1)
        weights = (1 / norms).nan_to_num(0.0, 0.0) / max(1, len(rows) - inside) ** 0.5
        weights[:inside] = (
            self._roots / capacity.clamp_min(1e-6 * float(capacity.mean()) + 1e-300).sqrt()
        )
        weights[:inside] /= (weights * norms)[:inside].norm().clamp_min(1e-300)
        ridge = 1e-14 * torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        return _Step(
            length,
            slopes,
            matrices,
            weights,
            torch.geqrf(torch.cat([rows * weights[:, None], ridge])),
        )

    def _stage(self, step: _Step, known: Tensor, residual: Tensor) -> Tensor:
        """Return the state y with y = known + γ h y'."""
        rate = 1 / (GAMMA * step.length)
        right = -residual
        carried = torch.zeros_like(known[0])
        for matrix, part in zip(step.matrices[1:], known):
            carried = rate * (carried + part)
            right = torch.addmv(right, matrix, carried)
        error = self._basis @ step.solve(right[:, None])[:, 0]
        return torch.stack([error, rate * (error - known[0])][: len(known)])
