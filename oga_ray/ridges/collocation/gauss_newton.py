"""The least-squares problem of a nonlinear equation, solved by a damped Gauss-Newton method.

Where it may have local minima, steps in pseudo-time first lead from the guess towards a stable
steady state.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import torch

from oga_ray.numerics.algebra import length
from oga_ray.numerics.least_squares.damping import backtrack
from oga_ray.ridges.collocation.form import ResidualForm
from oga_ray.ridges.collocation.projection import FLOOR, BasisVector, LeastSquares
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Role
from oga_ray.ridges.greedy.intercept import intercept_for
from oga_ray.ridges.greedy.update import NotConverged

# The most iterations. From far above, an exponential reaction comes down by about one unit in each.
MAX_ITERATIONS = 40
# The shares of a step that are tried. Each costs a residual, and a share of 1e-9 is no progress.
STEP_LENGTHS = tuple(0.5**halvings for halvings in range(30))
LEAST_GAIN = 0.02  # A smaller relative change of the residual is not worth another factorisation.
# The most steps in pseudo-time. Each is a tenth of the reaction's time, and costs no factorisation.
MAX_TIME_STEPS = 600
DIED_OUT = 0.05  # A state below this share of the guess has died out.
STEADY = 1e-4  # A state is steady when one step in time changes it by less than this share.


class _Iterate(NamedTuple):
    """A network, with the norm of the equation's residual."""

    network: Approximation
    misfit: float


class GaussNewton(LeastSquares):
    """Solves a nonlinear equation.

    The network grows on its linearisation, which each checkpoint renews.
    """

    # In the starting form: whether the time step has left the guess, and follows the network.
    _marches = False

    def add(self, direction: BasisVector, score: float | None, refine: bool) -> None:
        state = dict(vars(self))
        super().add(direction, score, refine)
        if refine and self._marches:
            self._march(self._steady_state(self.approximation))
        elif refine and not self.form.is_linear:
            try:
                self._iterate(None)
            except NotConverged:
                vars(self).update(state)
                self.waiting.clear()
                raise

    def on_intercept(self) -> Self:
        """Solve on a constant alone, starting from the level of the data, as u = 0 can be far from
        it.
        """
        neuron = intercept_for(self.approximation.neurons)
        coefficient = self.form.traits.levels[0] / self.activation.value(neuron[:, -1])
        return self._solved_from(Approximation(self.activation, neuron, coefficient), self.form)

    def moved_to(self, form: ResidualForm) -> Self:
        network = self.approximation
        moved = self._solved_from(self.approximation, form)
        if form.key.role == Role.STARTING and self._marches:
            moved._march(network)
        if (
            self.form.key.role != Role.STARTING
            or form.key.role == Role.STARTING
            or form.traits.convex
        ):
            return moved
        # The solution near a guess is wanted, stable or not. Failing that, it is the one that time
        # would lead to.
        if (form.traits.has_guess and self._is_near(moved, network)) or not (
            steady := self._steady_state(network)
        ):
            return moved
        moved = self._solved_from(steady, form)
        has_died_out = self._size_of(steady) < DIED_OUT * self._size_of(network)
        if not form.traits.trivial or has_died_out or self._is_near(moved, steady):
            return moved
        # Until the network resolves that solution, u = 0 has the smaller residual.
        self._march(steady)
        raise NotConverged

    def _march(self, start: Approximation | None) -> None:
        """Let the network grow on the time step from `start`.

        In a steady state, its residual is the equation's.
        """
        if start:
            target = self.form.after_time_step(start.activation, start.neurons, start.coefficients)
            self._marches = True
            self._factorise(replace(self.system, target=target), self.approximation.neurons)

    def _is_near(self, solved: "GaussNewton", start: Approximation) -> bool:
        change = replace(start, coefficients=solved.approximation.coefficients - start.coefficients)
        return self._size_of(change) < self._size_of(start) / 2

    def _solved_from(self, start: Approximation, form: ResidualForm) -> Self:
        solved = type(self)(
            form, start.neurons, start, self.fitting_ridge if len(self.approximation) else 0.0
        )
        if not form.is_linear:
            solved._iterate(start)
        return solved

    def _size_of(self, network: Approximation) -> float:
        return length(
            torch.mv(self.system.features(self.activation, network.neurons).T, network.coefficients)
        )

    def _steady_state(self, network: Approximation) -> Approximation | None:
        """Repeat the starting form's step in time until nothing moves.

        Return None if u runs away, or if the form has no such step.
        """
        if self.form.blocks[0].next_target is None:
            return None
        coordinates = self._coordinates
        rows = len(self.system.target)
        for _ in range(MAX_TIME_STEPS):
            target = self.form.after_time_step(
                network.activation, network.neurons, network.coefficients
            )
            before = coordinates
            coordinates = torch.mv(self.basis[:, :rows], target)
            network = replace(network, coefficients=self.coefficients_at(coordinates))
            size = length(coordinates)
            if not size < 1e8 * length(self._coordinates):
                return None
            if length(coordinates - before) < STEADY * size:
                break
        return network

    def _iterate(self, known: Approximation | None) -> None:
        """Iterate from the solution of the present linearisation, or from `known` if that is
        better.
        """
        neurons = self.approximation.neurons
        if known:
            current = _Iterate(known, self.form.misfit(known))
        else:
            zero = replace(self.approximation, coefficients=torch.zeros_like(self._coordinates))
            current = _Iterate(zero, math.inf)
        first = self._lengths.target
        for _ in range(MAX_ITERATIONS):
            promised = self._lengths.rows
            share, reached = backtrack(STEP_LENGTHS, partial(self._towards_solution, current))
            if reached is None:
                break
            gain = 1 - reached.misfit / current.misfit
            current = reached
            if share == 1 and abs(current.misfit - promised) < LEAST_GAIN * promised:
                return
            self._factorise(self._system_at(current.network), neurons)
            if gain < LEAST_GAIN * share or current.misfit < FLOOR * first:
                break
        if not math.isfinite(current.misfit):
            raise NotConverged
        self.approximation = current.network

    def _towards_solution(self, start: _Iterate, share: float) -> _Iterate | None:
        """Go a share of the way to the linearised solution.

        Return None if the misfit is no lower.
        """
        coefficients = start.network.coefficients
        step = self.approximation.coefficients - coefficients
        network = replace(start.network, coefficients=coefficients + step * share)
        misfit = self.form.misfit(network)
        return _Iterate(network, misfit) if misfit < start.misfit else None
