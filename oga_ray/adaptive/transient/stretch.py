"""What is kept of a march: stretches of steps with the same neurons, and a polynomial in time for
each coefficient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.transient.space.lines import Basis, Lines
from oga_ray.adaptive.transient.steps import radau
from oga_ray.adaptive.transient.steps.step import Step
from oga_ray.adaptive.transient.steps.tangents import EPSILON, Tangents

OF_RESIDUAL = 0.5  # The error in space, over the weighted residual.


@dataclass(frozen=True)
class Stretch:
    """Consecutive steps with one basis.

    The arrays have a row for each step, and in it an entry for each unknown.
    """

    basis: Basis
    points: int
    times: np.ndarray  # The start of the first step, and the end of each.
    # The Legendre coefficients (steps, 1 + parameters, degree + 1, neurons): of u, and of its
    # derivative by each.
    polynomials: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    floor: np.ndarray
    local_error: np.ndarray
    carried_error: np.ndarray  # What the errors of earlier steps have become.

    @classmethod
    def of_step(cls, step: Step, carried: Tangents, lines: Lines) -> "Stretch":
        """Turn one step into a stretch.

        An unknown's polynomial goes through its start, unless that contradicts the equations.
        """
        position = step.position
        starts = np.concatenate([position.start[None, :1], position.tangents[1:, :1]])
        changes = np.concatenate([step.function[None, 0], carried.functions[1:, 0]]) - starts
        polynomials = radau.THROUGH_START[:, 1:] @ changes
        if not step.is_continuous.all():
            jumps = ~step.is_continuous[lines.basis.neurons.unknown.astype(int)]
            polynomials[:, :-1, jumps] = radau.THROUGH_STAGES @ changes[..., jumps]
            polynomials[:, -1, jumps] = 0.0
        polynomials[:, :1] += starts
        local = np.hypot(
            np.hypot(step.in_time, OF_RESIDUAL * step.in_space), EPSILON * step.moments.size
        )
        inherited = carried.error(lines)
        inherited[np.isnan(inherited)] = math.inf
        # An unknown that is exactly 0 has nothing to round.
        inherited[(step.moments.size == 0) & (local == 0)] = 0.0
        rows = polynomials, step.moments.mean, step.moments.variance, step.floor, local, inherited
        return cls(
            lines.basis,
            lines.equations.count,
            np.array([position.time, step.end]),
            *(row[None] for row in rows),
        )

    @classmethod
    def joined(cls, parts: Sequence["Stretch"]) -> "Stretch":
        """Join consecutive stretches that have the same basis."""
        first = parts[0]
        times = np.concatenate([first.times[:1], *(part.times[1:] for part in parts)])
        names = "polynomials", "mean", "variance", "floor", "local_error", "carried_error"
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(first.basis, first.points, times, *arrays)

    def first(self, count: int) -> "Stretch":
        """Return the stretch of only so many steps."""
        arrays = (
            self.polynomials,
            self.mean,
            self.variance,
            self.floor,
            self.local_error,
            self.carried_error,
        )
        return Stretch(
            self.basis, self.points, self.times[: count + 1], *(each[:count] for each in arrays)
        )

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.times)

    def coefficients(self, times: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the coefficients (1 + parameters, times, neurons) at these times, or their
        derivatives of this order.
        """
        steps = np.searchsorted(self.times[1:-1], times)
        lengths = self.lengths[steps]
        places = (times - self.times[steps]) / lengths
        if order:
            legendre = radau.legendre_slopes(places, order) / lengths[:, None] ** order
        else:
            legendre = radau.legendre_values(places)
        return np.einsum("td,tpdn->ptn", legendre, self.polynomials[steps])
