"""Which part of the spectrum is wanted, and the sizes against which its errors are measured."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from oga_ray.adaptive.modes.pencil import Eigenpairs
from oga_ray.problem.formulas.fitted import on_trial
from oga_ray.problem.inspection.magnitudes import symbol
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.operators import Operator

# To confine a mode to a well costs at least this share of the energy of a wave whose number is one
# over the well's width.
CONFINEMENT = 0.25
# A shift keeps about this share of the spread of the eigenvalues from each of them.
CLEARANCE = np.array([0.0, 0.03, -0.03, 0.07, -0.07, 0.15, -0.15])


class PencilSlopes(NamedTuple):
    """The slopes (terms, points) of A and of B in an operator A - λ B."""

    stiffness: np.ndarray
    mass: np.ndarray


def split_slopes(at: Callable[[], np.ndarray], unit: float) -> PencilSlopes:
    """Split the slopes that a function gives for the eigenvalue on trial, of about this `unit`."""
    with on_trial([0.0]):
        stiffness = at()
    with on_trial([unit]):
        difference = stiffness - at()
    difference[np.abs(difference) <= 1e-14 * np.abs(stiffness)] = 0.0
    return PencilSlopes(stiffness, difference / unit)


def slopes_of(operator: Operator, x: Tensor, normal: Tensor, unit: float) -> PencilSlopes:
    """Return the slopes of an operator at some points."""
    jet = operator.constant_jet(x)
    return split_slopes(lambda: operator.tangent(x, normal, jet)[1].detach().numpy(), unit)


@dataclass(frozen=True)
class Aim:
    """The eigenvalues that are nearest to a `centre`, or else the first of those on one `side`.

    A side is known only for a symmetric problem. It is 1 if the eigenvalues rise without bound, and
    -1 if they fall.
    """

    centre: float
    unit: float  # About the eigenvalue of a wave as long as the domain.
    side: float = 0.0

    @classmethod
    def of(cls, problem: Inspected, x: Tensor) -> "Aim":
        """Read the aim from the equation at these points.

        Unless the user has given it, the centre lies beyond the spectrum if that has a potential's
        bottom as its end, and else at 0.
        """
        assert problem.modes is not None
        unit = _unit_of(problem)
        if problem.modes.near is not None:
            return cls(problem.modes.near, unit)
        equation = problem.require_equation()
        if equation.is_system:
            return cls(0.0, unit)
        stiffness, mass = slopes_of(equation.operator, x, x, unit)
        terms = equation.operator.terms
        numbers = np.ones((1, problem.box.dim))
        waves = [
            (-1) ** (each.order // 2) * symbol(each, numbers, problem.box.dim) for each in terms
        ]
        is_highest = np.array([each.order == equation.order for each in terms])
        sides = np.sign((np.array(waves) * stiffness)[is_highest].sum(0) * mass[0])
        if mass[1:].any() or equation.order % 2 or np.ptp(sides) or not sides.any():
            return cls(0.0, unit)

        side = float(sides[0])
        potential = np.sort(side * stiffness[0] / mass[0])
        widths = (np.arange(1, len(x) + 1) / len(x)) ** (1 / problem.box.dim)
        bottom = np.nanmin(potential + CONFINEMENT * unit / widths**equation.order)
        return cls(side * (float(bottom) - 2 * unit), unit)

    def distances(self, values: np.ndarray) -> np.ndarray:
        """Return numbers that put eigenvalues in the order in which they are wanted."""
        if self.side:
            return self.side * (values.real - self.centre)
        return np.abs(values - self.centre)

    def first(self, pairs: Eigenpairs, count: int) -> Eigenpairs:
        """Return so many eigenpairs, in the order in which they are wanted."""
        return pairs.some(np.argsort(self.distances(pairs.values), kind="stable")[:count])

    def shift_beside(self, values: np.ndarray) -> float:
        """Return a shift near the centre, which keeps clear of these eigenvalues."""
        if not len(values):
            return self.centre - 0.37 * self.unit
        shifts = self.centre + CLEARANCE * np.abs(values - self.centre).max()
        clearances = np.abs(values - shifts[:, None]).min(1)
        return float(shifts[np.argmax(clearances > clearances.max() / 2)])


def _unit_of(problem: Inspected) -> float:
    """Return the ratio of A to B for a wave as long as the domain, from their highest
    derivatives.
    """
    equation = problem.require_equation()
    x = problem.domain.probes()
    placed = [*((each, x, x) for each in equation.inside), *equation.on_boundary()]
    length = max(problem.box.sides)
    ratios = []
    for operator, points, normal in placed:
        # Beside a stiffness of 1e11, a small mass would be lost in rounding.
        large = np.abs(slopes_of(operator, points, normal, 1.0).stiffness).max(initial=1.0)
        slopes = slopes_of(operator, points, normal, 1e6 * float(np.nan_to_num(large, nan=1.0)))
        orders = np.array([term.order for term in operator.terms])
        stiffness, mass = (np.nan_to_num(np.abs(each)).mean(1) / length**orders for each in slopes)
        if mass.any() and stiffness.any():
            ratios.append(stiffness[orders == orders[stiffness > 0].max()].max() / mass.max())
    return float(min(ratios, default=1.0))
