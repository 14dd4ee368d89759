"""The Galerkin equations of a nonlinear problem, solved by a damped Newton method after each new
neuron.
"""

import math

import torch
from torch import Tensor

from oga_ray.ridges.galerkin.basis import REORTHOGONALISE
from oga_ray.ridges.galerkin.continuation import MAX_HALVINGS, least_mode, pseudo_transient
from oga_ray.ridges.galerkin.projection import EPSILON, Defect, GalerkinProjection
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.update import NotConverged

# The most iterations. From far above, an exponential reaction comes down by about one unit in each.
MAX_ITERATIONS = 60
# After so many iterations in a row that gain less than 1%, the defect has a minimum and no zero.
MAX_CRAWLS = 5
# The largest network whose stability is checked. A larger one has its branch, and the check costs
# two matrices.
LAST_STABILITY_CHECK = 32


class Newton(GalerkinProjection):
    """Solves nonlinear Galerkin equations.

    It reuses its Jacobian, as the chord method does, until the extra iterations have cost as much
    as a new one.
    """

    _extra_iterations = 0

    def _eliminate(
        self, defect_of: Defect, defect: Tensor, reduction: float, is_rebuilt: bool
    ) -> None:
        """Solve by Newton's method, or in pseudo-time if that fails or finds an
        unwanted solution.
        """
        start = self.approximation
        magnitude = self.magnitude
        traits = self.form.traits
        if traits.linear:  # The form that follows the guess.
            super()._eliminate(defect_of, defect, reduction, is_rebuilt)
            return
        try:
            self._iterate(defect_of, defect, reduction)
        except NotConverged:
            # Where stable solutions may lie far from the data, another candidate is the better way
            # on.
            if not (is_rebuilt or traits.convex or traits.has_barriers or traits.has_guess):
                raise
            self.approximation = start
            self.magnitude = magnitude
            self._continue_in_pseudo_time(defect_of)
            return
        if len(start) <= LAST_STABILITY_CHECK * (1 + is_rebuilt) and self._is_unwanted(start):
            found = (self.approximation, self.jacobian)
            self.approximation = start
            try:
                self._continue_in_pseudo_time(defect_of)
            except NotConverged:
                self.approximation, self.jacobian = found

    def _is_unwanted(self, start: Approximation) -> bool:
        """Return whether the solution is unstable, although a stable one is near the data, or is
        far from the guess.
        """
        traits = self.form.traits
        if traits.convex or not (traits.has_barriers or traits.has_guess):
            return False
        if traits.has_guess:
            before, after = (self._coordinates(network) for network in (start, self.approximation))
            if (after - before).norm() < before.norm() / 2:
                return False
            # At the range's end, u = 0 can look stable.
            if traits.trivial and after.norm() < 1e-3 * before.norm():
                return True
        return (
            least_mode(
                self._jacobian_at(self.approximation), self._matrix(self.form.reference_operator())
            )[0]
            < 0
        )

    def _coordinates(self, network: Approximation) -> Tensor:
        """Return a network's coordinates in the orthonormal basis."""
        return torch.linalg.solve_triangular(
            self.span.basis.T, network.coefficients[:, None], upper=True
        )[:, 0]

    def _continue_in_pseudo_time(self, defect_of: Defect) -> None:
        coordinates = self._coordinates(self.approximation)
        change = pseudo_transient(
            lambda change: defect_of(self._moved(-change)),
            lambda change: self._jacobian_at(self._moved(-change)),
            self._matrix(self.form.reference_operator()),
            float(coordinates.norm()),
        )
        self.approximation = self._moved(-change)
        self.magnitude = math.hypot(self.form.source_size(), float((coordinates + change).norm()))
        self._refresh_jacobian()

    def _iterate(self, defect_of: Defect, defect: Tensor, reduction: float) -> None:
        """Run Newton's method with an ageing Jacobian, damped so that the defect falls at every
        step.
        """
        size = float(defect.norm())
        fresh = False
        crawls = 0
        goal = size * reduction
        for iteration in range(MAX_ITERATIONS):
            noise = EPSILON * self.span.worst_amplification * self.magnitude
            if size <= max(goal, 10 * min(noise, EPSILON * self.magnitude / REORTHOGONALISE)):
                return
            step = self._step(defect)
            previous = size
            for halvings in range(MAX_HALVINGS if fresh else 1):
                trial = self._moved(step / 2**halvings)
                trial_defect = defect_of(trial)
                trial_size = float(trial_defect.norm())
                if trial_size < (1 - 0.1 / 2**halvings) * size:
                    self.approximation = trial
                    defect = trial_defect
                    size = trial_size
                    self.magnitude = math.hypot(self.magnitude, float(step.norm()) / 2**halvings)
                    break
                if size <= 100 * noise:
                    return
            else:
                if fresh:
                    break
            crawls = crawls + 1 if size > 0.99 * previous else 0
            if crawls == MAX_CRAWLS:
                break
            if iteration >= 2:
                self._extra_iterations += 1
            fresh = not size < 0.5 * previous or self._extra_iterations > len(step)
            if fresh:
                self._refresh_jacobian()
        raise NotConverged

    def _refresh_jacobian(self) -> None:
        super()._refresh_jacobian()
        self._extra_iterations = 0
