"""Small changes that are carried through a step by the linearised equations.

One is a sample of the error so far. It shows how errors grow or die out, and so enters the estimate
of the global error, and keeps steps short where the solution is unstable. The others are the
derivatives by unknown parameters.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from oga_ray.adaptive.rows.assembly import Jets, nudged
from oga_ray.adaptive.transient.space.equations import Instants
from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.adaptive.transient.steps import newton, radau
from oga_ray.adaptive.transient.steps.system import FixedSystem, System
from oga_ray.problem.formulas.fitted import on_trial

# The share of a step's gap that is taken to be left at its end, where Radau's method is at its
# best.
LASTING = 0.02
EPSILON = 2e-16  # The share of the solution that each step loses to rounding.
ERROR_ACCURACY = 0.03  # The relative accuracy of the carried error.
SENSITIVITY_ACCURACY = 1e-5  # The relative accuracy of a derivative by a parameter.


@dataclass(frozen=True)
class Tangents:
    """The changes at the stages of a step, as an array (changes, order + 1, stages, neurons).

    The error is first.
    """

    functions: np.ndarray
    # The fastest growth that the equations' terms without derivatives in space would cause.
    reaction: float

    def ends(self, added: np.ndarray, lines: Lines, scale: np.ndarray) -> np.ndarray:
        """Return what the next step starts from, with an `added` error.

        Errors add in quadrature, whatever their directions, so that no two cancel by chance.
        """
        ends = self.functions[:, :-1, -1].copy()
        both = np.array([ends[0, 0], added])
        (products,) = lines.products(both[1:].repeat(2, 0), [both])
        if scale.min() > 0:
            overlap, square = products @ np.square(scale.min() / scale)
        else:
            overlap, square = products.sum(1)
        if square > 0:
            ends[0, 0] += (
                math.copysign(square / (abs(overlap) + math.hypot(overlap, square)), overlap)
                * added
            )
        return ends

    def error(self, lines: Lines) -> np.ndarray:
        """Return the root mean square of the carried error over the step, for each unknown."""
        return np.sqrt(radau.WEIGHTS @ np.square(lines.norms(self.functions[0, 0])))

    def growth(self, lines: Lines, scale: np.ndarray) -> float:
        """Return the rate at which the equations make the carried error grow, even if the step is
        too long to follow that.
        """
        if not self.reaction > 0:
            return 0.0
        orders = lines.equations.evolution.orders
        error, *derivatives = self.functions[0] / (np.abs(self.functions[0, 0]).max() or 1.0)
        weights = np.where(orders > 0, np.square(scale.min() / scale), 0.0)
        # A jump at the start gives the derivatives alternating signs, and a growth the same at each
        # stage.
        late = slice(-3, None)
        squares, *products = lines.products(
            error[late], [each[late] for each in (error, *derivatives)]
        )
        if not (squares @ weights > 0).all():
            return 0.0
        rates = products[0]
        # Of second order, an oscillation that is too fast for the step must not count.
        if len(products) > 1:
            rates = np.where(
                orders > 1, np.minimum(rates, np.sqrt((products[1] * squares).clip(0))), rates
            )
        return min(self.reaction, float((rates @ weights / (squares @ weights)).min()))


def carry(
    system: System,
    instants: Instants,
    function: np.ndarray,
    starts: np.ndarray,
    length: float,
    parameters: np.ndarray,
) -> Tangents:
    """Carry changes from these `starts` through a step whose stages are the `function`."""
    equations = instants.equations
    is_fixed = isinstance(system, FixedSystem)
    jets = Jets() if is_fixed and not len(parameters) else equations.jets(function)
    loads: list[np.ndarray | float] = [0.0]
    loads += [system.weighting.rows(each) for each in _by_parameters(instants, jets, parameters)]
    slopes = Jets() if is_fixed else instants.slopes(jets)
    found = []
    for start, load in zip(starts, loads):
        residual = partial(_linearised, system, slopes, load)
        if is_fixed:
            found.append(newton.solve_linear(system, residual, start, length))
        else:
            found.append(
                _iterated(
                    system,
                    residual,
                    start,
                    length,
                    SENSITIVITY_ACCURACY if found else ERROR_ACCURACY,
                )
            )
    if isinstance(system, FixedSystem):
        reaction = system.reaction
    else:
        reaction = equations.fastest_growth(slopes)
    return Tangents(np.array(found), reaction)


def _linearised(
    system: System, slopes: Jets, load: np.ndarray | float, change: np.ndarray
) -> np.ndarray:
    if isinstance(system, FixedSystem):
        return system.applied(change) + load
    equations = system.lines.equations
    return system.weighting.rows(equations.linearised(slopes, equations.jets(change))) + load


def _iterated(
    system: System, residual: newton.Residual, start: np.ndarray, length: float, share: float
) -> np.ndarray:
    first = newton.first_changes(start, length)
    stages = newton.solve_stages(
        system, residual, start, first, length, lambda change: share * change
    )
    if stages is None:
        return radau.derivatives(start, first, length)
    remainder = system.coefficients(system.correction(stages.rows, stages.function[0], length))
    if stages.correction < stages.change and math.isfinite(remainder.sum()):
        return radau.derivatives(start, stages.function[0] + remainder - start[0], length)
    return stages.function


def _by_parameters(instants: Instants, jets: Jets, parameters: np.ndarray) -> list[np.ndarray]:
    """Return the derivative of the residual by each unknown parameter, from a finite difference."""
    if not len(parameters):
        return []
    here = instants.residual(jets)
    found = []
    for moved, step in nudged(instants.equations.evolution.equation.parameters, parameters):
        with on_trial(moved):
            found.append(
                (Instants(instants.equations, instants.times).residual(jets) - here) / step
            )
    return found
