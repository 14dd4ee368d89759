"""Equations whose data leave a choice among solutions: an inflow that is free, or an algebraic
unknown with two roots.

What the data alone show is refused before a run. The rest is checked on the solution that a run has
found.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.formulas.fields import Function
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.ranges import CONSTANTS
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator, jet_of

# A flow across the boundary below this share of the greatest speed may be the error of a network.
GRAZING = 1e-3
POINTS = 8  # The number of points at which the roots of an algebraic equation are counted.

Solution = list[Function]  # A function for each unknown.
Jets = Callable[[Operator, Tensor], Tensor]  # What an operator is linearised at, at some points.


def ambiguity_of_data(problem: Inspected) -> str | None:
    """Return why the equation has no single solution, if its data alone show that."""
    equation = problem.equation
    if equation is None or equation.observations:
        return None
    if problem.traits.linear:
        return _free_inflow(equation, lambda operator, x: operator.constant_jet(x))
    x = problem.domain.probes()[:POINTS].clone()
    if problem.domain.time:
        x[:, -1] = problem.box.lower[-1]
    starts = {unknown: start(x) for unknown, start in _starts(equation).items()}
    for unknown, index in _algebraic(equation):
        operator = equation.inside[index]
        others = [term for term in _terms_of(equation, index) if term.unknown != unknown]
        if all(not term.order and term.unknown in starts for term in others):
            levels = [starts.get(each, 0.0) for each in range(len(equation.names))]
            cause = _several_roots(equation, operator, unknown, x, operator.level_jet(x, levels))
            if cause:
                return cause
    return None


def ambiguity_of_solution(problem: Inspected, solution: Solution) -> str | None:
    """Return why a nonlinear equation has other solutions than this one, if that shows on it."""
    equation = problem.equation
    if equation is None or equation.observations or problem.traits.linear:
        return None

    def jets(operator: Operator, x: Tensor) -> Tensor:
        return jet_of(solution, x, operator.terms, operator.space)

    x = problem.domain.probes()[:POINTS]
    for unknown, index in _algebraic(equation):
        operator = equation.inside[index]
        if cause := _several_roots(equation, operator, unknown, x, jets(operator, x)):
            return cause
    return _free_inflow(equation, jets)


def _free_inflow(equation: Equation, jets: Jets) -> str | None:
    """Return the cause, if more characteristics enter through a part of the boundary than it has
    conditions.
    """
    if equation.order != 1 or equation.integrals or max(equation.orders.time) > 1:
        return None
    parts = [
        part
        for part in equation.boundary
        if not part.is_initial and part.condition.type != "periodic"
    ]
    parts = [part for part in parts if len(equation.operators[part]) < len(equation.names)]
    if not parts or (equation.is_system and not equation.domain.time):
        return None
    speeds = {part: _outward_speeds(equation, part, jets) for part in parts}
    least = GRAZING * _greatest_speed(equation, jets)
    for part, own in speeds.items():
        is_short = (own < -least).sum(1) > len(equation.operators[part])
        # A steady equation can be integrated in either sense, so a value at the other end would do
        # as well.
        if is_short.any() and (
            equation.domain.time or any((each > least).any() for each in speeds.values())
        ):
            box = equation.domain.box
            place = box.place(
                tuple(box.to_unit(part.probes()[0])[:, int(is_short.argmax())].tolist())
            )
            return (
                f"the flow enters through {part.name} at {place}, "
                "where a condition is missing: give a value there"
            )
    return None


def _outward_speeds(equation: Equation, part: BoundaryPart, jets: Jets) -> np.ndarray:
    """Return the speeds (points, unknowns) at which the characteristics leave through a part of the
    boundary.
    """
    x, normal = part.probes()
    return _speeds(equation, x, normal.numpy(), jets)


def _greatest_speed(equation: Equation, jets: Jets) -> float:
    """Return the greatest speed of any characteristic along any axis, at some points inside."""
    x = equation.domain.probes()[:256]
    axes = np.eye(x.shape[1])[: equation.domain.space]
    return max(
        float(np.abs(_speeds(equation, x, np.tile(axis, (len(x), 1)), jets)).max()) for axis in axes
    )


def _speeds(equation: Equation, x: Tensor, directions: np.ndarray, jets: Jets) -> np.ndarray:
    """Return the eigenvalues of M⁻¹ (A·direction) at each point, for the linearised equation M u_t
    + A·∇u + ... = 0.

    A steady equation has M = 1. They are 0 where M is singular, as it is for an algebraic unknown.
    """
    count = len(equation.names)
    mass = np.zeros((len(x), count, count))
    flux = np.zeros_like(mass)
    for row, operator in enumerate(equation.inside):
        slopes = operator.tangent(x, x, jets(operator, x), equation.admissible)[1].nan_to_num(
            0.0, 0.0, 0.0
        )
        for term, own in zip(operator.terms, slopes.numpy()):
            if term.of(0) == Derivative((operator.space,)):
                mass[:, row, term.unknown] = own
            elif term.order == 1:
                flux[:, row, term.unknown] += own * directions[:, term.axes[0]]
    if not equation.domain.time:
        mass[:] = np.eye(count)
    speeds = np.zeros((len(x), count))
    is_regular = np.linalg.det(mass) != 0
    speeds[is_regular] = np.linalg.eigvals(np.linalg.solve(mass[is_regular], flux[is_regular])).real
    return speeds


def _starts(equation: Equation) -> dict[int, Function]:
    """Return the initial value of each unknown that has one."""
    found: dict[int, Function] = {}
    for part in equation.boundary:
        if part.is_initial and part.condition.type == "dirichlet":
            for unknown, value in part.condition.values(len(equation.names)).items():
                found[unknown] = value or equation.exact[unknown]
    return found


def _algebraic(equation: Equation) -> Iterator[tuple[int, int]]:
    """Yield each unknown that has no derivative, guess or start, with the number of an equation
    that is for it alone.
    """
    orders = equation.orders
    has_derivatives = [bool(space or time) for space, time in zip(orders.space, orders.time)]
    differential = {index for index, is_so in zip(orders.own, has_derivatives) if is_so}
    given = {*equation.guesses, *_starts(equation)}
    for index in range(len(equation.inside)):
        own = {
            term.unknown for term in _terms_of(equation, index) if not has_derivatives[term.unknown]
        }
        if index not in differential and len(own) == 1 and not own & given:
            yield own.pop(), index


def _terms_of(equation: Equation, index: int) -> list[Derivative]:
    """Return the unknowns and their derivatives that one of the equations depends on."""
    if not equation.residuals:
        return equation.inside[index].terms
    residual = equation.residuals[index]
    return [residual.slots[slot] for slot in residual.dependence(equation.domain.probes()).slots]


def _several_roots(
    equation: Equation, operator: Operator, unknown: int, x: Tensor, jet: Tensor
) -> str | None:
    """Return the cause, if at each of the points this equation holds for two values of an unknown,
    with the others held.
    """
    from scipy.optimize import brentq  # Slow to import.

    place = operator.terms.index(VALUE.of(unknown))
    right = operator.right(x, x)
    values = CONSTANTS[(equation.bounds[0] <= CONSTANTS) & (equation.bounds[1] >= CONSTANTS)]

    def residuals(point: int, tried: Tensor) -> Tensor:
        own = jet[:, point, None].repeat(1, len(tried))
        own[place] = tried
        here = x[point].expand(len(tried), -1)
        return operator.at(here, here, own).detach() - right[point]

    roots: list[float] = []
    for point in range(len(x)):

        def residual(value: float, point: int = point) -> float:
            return float(residuals(point, x.new_tensor([value])).nan_to_num(math.inf))

        on_ladder = residuals(point, values)
        roots = values[on_ladder == 0].tolist()
        for index in (on_ladder[:-1] * on_ladder[1:] < 0).nonzero()[:, 0].flip(0)[:4].tolist():
            root = brentq(residual, *values[index : index + 2].tolist(), disp=False)
            # At a pole the sign changes too.
            if abs(residual(root)) < on_ladder[index : index + 2].abs().min():
                roots.append(root)
        if len(roots) < 2:
            return None
    first, second = sorted(sorted(roots, key=abs)[:2])
    name = equation.names[unknown]
    return (
        f"the equation for {name} has several roots, "
        f"such as {first:.6g} and {second:.6g}: choose one by a `guess`"
    )
