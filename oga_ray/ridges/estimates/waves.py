"""For any equation on any domain: the error equation in the least-squares sense, on a fixed set of
plane waves.

They solve for the smooth part of the error. The residual that they leave is shorter than the
shortest of them, so it is taken to cause as much error, for its size, as the part that the shorter
half of them has taken out. In time, the error is also marched forward, and the larger of the two
estimates counts.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.activations import Wave
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.inspection.density import THIN
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.collocation.assembly import collocate
from oga_ray.ridges.collocation.form import LinearSystem
from oga_ray.ridges.estimates import pointwise
from oga_ray.ridges.estimates.estimate import Doubt, Estimate, norm_of
from oga_ray.ridges.estimates.marching import ErrorMarch, waves_for
from oga_ray.ridges.estimates.modes import LEAST_PEAK
from oga_ray.ridges.estimates.plane_waves import longest_waves
from oga_ray.ridges.estimates.pointwise import CPU
from oga_ray.ridges.greedy.form import Role
from oga_ray.ridges.quadrature import places
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM
from oga_ray.settings import Rule

ROWS = 8001  # The number of rows. It is odd, so that no run trains on these points.
POINTS = 4096  # The number of points for the norms.
STREAM = 1 << 20  # The stream of Sobol points, which is far from those of the forms.
RIDGE = 1e-9  # The Tikhonov term, as a share of each wave's rows.
# A relative error that a shock or a corner may cause, from which on it is taken to do so.
UNRESOLVED = 2e-3
LEAST_INFLOW = 0.01  # The least inflow that counts, in sides of the box over the whole time.
# A gain from which on the equation hardly determines its solution. Poisson's has about 1.
SINGULAR = 3e3


@dataclass(frozen=True)
class _Solver:
    """The least-squares problem of the linearised equation on the waves, factored."""

    rows: Tensor  # Of each wave.
    factor: Tensor  # L, such that the rows of L⁻¹ waves are orthonormal.
    values: Tensor  # Of L⁻¹ waves at the points, weighted.

    def solve(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates of its part in the span, and what is left.

        Twice, as the waves are nearly dependent.
        """
        coordinates = residual.new_zeros(len(self.rows), 1)
        for _ in range(2):
            step = torch.linalg.solve_triangular(
                self.factor, self.rows @ residual[:, None], upper=False
            )
            residual = (
                residual
                - torch.linalg.solve_triangular(self.factor.T, step, upper=True)[:, 0] @ self.rows
            )
            coordinates += step
        return coordinates[:, 0], residual

    @cached_property
    def weakest(self) -> tuple[float, Tensor]:
        """The most error that a residual of 1 can cause, and that error."""
        error = self.values.sum(0)
        for _ in range(8):
            coordinates = self.values @ error
            error = (coordinates / coordinates.norm()) @ self.values
        return float(error.norm()), error


class WaveEstimator:
    """The estimator for any equation, on rows that no run trains on."""

    def __init__(self, problem: Inspected, neurons: int) -> None:
        self._problem = problem
        self._equation = problem.require_equation()
        dim = problem.box.dim
        self._form = collocate(problem, Rule(max(ROWS, 24 * neurons + 1)), CPU, Role.INDEPENDENT)
        self._unit, spread = places.inside(problem, POINTS, STREAM)
        self._roots = torch.from_numpy(np.sqrt(spread.prod(1) / POINTS))
        self._waves = longest_waves(
            dim, 96 if dim == 1 else max(4 * dim, 256 if neurons <= 64 else 512)
        )
        self._values = (
            torch.addmm(self._waves[:, -1:], self._waves[:, :-1], self._unit).sin_() * self._roots
        )
        self._kept: _Solver | None = None
        self._hides_errors, self._is_polluted = _difficulties(problem)
        self._march = lru_cache(1)(partial(ErrorMarch, problem))

    def _solver(self, system: LinearSystem) -> _Solver | None:
        if self._kept and self._form.is_linear:
            return self._kept
        rows = system.features(Wave(), self._waves)
        if not rows.sum().isfinite():
            return None
        ridges = torch.diag(RIDGE * (1 + rows.norm(dim=1)))
        factor = torch.linalg.qr(torch.cat([rows, ridges], dim=1).T, mode="r").R.T
        self._kept = _Solver(
            rows, factor, torch.linalg.solve_triangular(factor, self._values, upper=False)
        )
        return self._kept

    def __call__(self, given: pointwise.Network) -> Estimate:
        network = pointwise.smoothed(given)
        estimate = self._over_the_whole(given, network)
        if all(not part.is_initial for part in self._equation.boundary):
            return estimate
        return self._march(waves_for(self._problem.domain.space, len(given[1])))(network, estimate)

    def _over_the_whole(self, given: pointwise.Network, network: pointwise.Network) -> Estimate:
        """Return the estimate by least squares over all of space and time.

        `network` is `given` with rounded kinks.
        """
        root = self._problem.domain.volume**0.5
        u, smooth = (
            pointwise.jet(self._problem, self._unit, [VALUE], each)[0] for each in (given, network)
        )
        system = self._form.linearised(*network)
        residual = -system.applied(*network)
        weights = self._problem.domain.volume * self._roots.square().numpy()
        outside = norm_of((u - u.clamp(*self._equation.range)).numpy(), weights)
        if not residual.isfinite().all() or (solver := self._solver(system)) is None:
            return Estimate.of(math.inf, u.numpy(), weights, self._place(u), outside)

        coordinates, left = solver.solve(residual)
        error = coordinates @ solver.values + (smooth - u) * self._roots
        short = slice(len(coordinates) // 2, None)
        gain = float(
            (coordinates[short] @ solver.values[short]).norm()
            / coordinates[short].norm().clamp_min(1e-300)
        )
        greatest = solver.weakest[0]
        is_polluted = (
            self._is_polluted
            and greatest * left.norm() > UNRESOLVED * ((u - u.mean()) * self._roots).norm()
        )
        if is_polluted or greatest > SINGULAR:
            gain = greatest
        elif self._hides_errors:
            gain = (gain * greatest) ** 0.5
        rest = gain * float(left.norm())
        solved = float(error.norm())
        if solved > rest:
            worst = self._place(error)
        else:
            worst = tuple(self._form.places[int(left.abs().argmax())])
        estimate = Estimate.of(
            root * (solved + rest), (u + error / self._roots).numpy(), weights, worst, outside
        )
        if inflow := self._free_inflow(network):
            return replace(estimate, doubt=Doubt.INFLOW, worst=inflow)
        return self._doubted(
            replace(estimate, unstable=self._is_unstable(solver)), solver, left, system
        )

    def _free_inflow(self, network: pointwise.Network) -> tuple[float, ...] | None:
        """Return a place where the characteristics enter where the boundary has no condition."""
        operator = self._equation.operator
        box = self._problem.box
        for part in (part for part in self._equation.boundary if part.condition.type == "free"):
            x, normal = part.probes()
            unit = box.to_unit(x)
            jet = pointwise.jet(self._problem, unit, operator.terms, network)
            slopes = dict(zip(operator.terms, operator.tangent(x, normal, jet)[1]))
            rate = slopes.get(Derivative((operator.space,)))
            if rate is not None:
                speeds = [slopes.get(Derivative((j,)), 0 * rate) for j in range(operator.space)]
                speed = sum(own * normal[:, j] / box.sides[j] for j, own in enumerate(speeds))
                entering = (speed / rate * box.sides[-1]).nan_to_num(0.0, 0.0, 0.0)
                if entering.min() < -LEAST_INFLOW:
                    return tuple(unit[:, entering.argmin()].tolist())
        return None

    def _place(self, weighted: Tensor) -> tuple[float, ...]:
        return tuple(
            self._unit[:, (weighted / self._roots).abs().nan_to_num(math.inf).argmax()].tolist()
        )

    def _is_unstable(self, solver: _Solver) -> bool:
        """Return whether a solution is unstable: a stable operator answers a positive source with a
        positive function.
        """
        problem = self._problem
        equation = self._equation
        interior = self._form.blocks[0].rows
        if (
            problem.traits.linear
            or problem.traits.convex
            or problem.domain.time
            or equation.order != 2
        ):
            return False
        source = solver.rows.new_zeros(solver.rows.shape[1])
        source[: interior.count] = -interior.coefficients[interior.symbols.by_order[-1][1]].sum(0)
        response = solver.solve(source)[0] @ solver.values / self._roots
        return bool(response.min() < -0.5 * response.abs().max())

    def _doubted(
        self, estimate: Estimate, solver: _Solver, left: Tensor, system: LinearSystem
    ) -> Estimate:
        problem = self._problem
        features = self._problem.features
        gain, error = solver.weakest
        if features.interface:
            return replace(estimate, doubt=Doubt.INTERFACE, worst=features.interface.point)
        least = LEAST_PEAK * problem.domain.outer_share if problem.box.dim > MAX_GAUSS_DIM else 0.0
        if peak := features.boundary_peak or features.narrower_than(least):
            return replace(estimate, doubt=Doubt.ROUGH_DATA, culprit=peak.name, worst=peak.point)
        if (
            max(problem.box.sides) / problem.scales.wave
            > 0.7 * self._waves[:, :-1].norm(dim=1).max()
        ):
            return replace(estimate, doubt=Doubt.SHORT_WAVES)
        inside = left[: self._form.blocks[0].rows.count]
        is_biased = (
            inside.sum().abs() > 0.7 * inside.abs().sum()
            and inside.norm() > 1e-3 * system.target.norm()
        )
        if problem.traits.has_null_space and is_biased:
            return replace(estimate, doubt=Doubt.IMBALANCE)
        if gain > SINGULAR:
            return replace(estimate, doubt=Doubt.SENSITIVE, worst=self._place(error))
        return estimate


def _difficulties(problem: Inspected) -> tuple[bool, bool]:
    """Return whether a short residual does more harm than plane waves show, and whether it may do
    so far away.

    The first holds within a layer and along characteristics. A shock, a re-entrant corner or a hole
    that is not resolved moves the whole solution.
    """
    scales = problem.scales
    order = problem.require_equation().order
    is_convective = order == 1 or any(
        width < THIN * side for width, side in zip(scales.outflow, problem.box.sides)
    )
    has_inertia = bool(problem.domain.time) and math.isinf(scales.settling)
    has_corner = any(problem.features.edges) and bool(problem.singular_corners)
    is_polluted = (
        (is_convective and not problem.traits.linear) or has_corner or bool(problem.domain.holes)
    )
    return is_convective or has_inertia or problem.finest_feature < 1, is_polluted
