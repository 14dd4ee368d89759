"""What a march needs to know of a transient. Times are those that have elapsed since its start."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.steady.starts import Guess
from oga_ray.adaptive.transient.space.invasion import Invasion
from oga_ray.adaptive.transient.space.section import order_in_time, section_of, takes_time
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.formulas.dependence import (
    is_within_extremum,
    multiplies_slots,
    narrow_coefficients,
)
from oga_ray.problem.formulas.fields import Function
from oga_ray.problem.formulas.tree import Term
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator, jet_of


def can_be_marched(problem: Inspected) -> bool:
    """Return whether a problem is a transient that steps in time can solve.

    An obstacle, which has u_t within a min or a max, is not: on a domain, the stages of a step then
    have no solution that Newton's method finds. The steady solver takes it, with time as one more
    axis.
    """
    if problem.equation is None or not problem.domain.time:
        return False
    space = problem.domain.space
    for residual in problem.equation.residuals if space else ():
        rates = {
            space + 1 + index
            for index, slot in enumerate(residual.slots)
            if order_in_time(slot, space)
        }
        if residual.term is not None and is_within_extremum(residual.term, rates):
            return False
    return True


class Evolution:
    """An initial value problem: its equations in space, its start, and what kind of equations they
    are.
    """

    def __init__(self, problem: Inspected) -> None:
        self.problem = problem
        self.space = problem.domain.space
        self.origin = problem.box.lower[-1]
        self.span = problem.box.sides[-1]
        # In time, of each unknown. An algebraic one has 0.
        self.orders = np.array(self.equation.orders.time)

    def __getstate__(self) -> dict[str, object]:
        """Return the state without what is cached, as operators may not pickle."""
        return {name: value for name, value in vars(self).items() if not hasattr(Evolution, name)}

    @property
    def equation(self) -> Equation:
        return self.problem.require_equation()

    @cached_property
    def first_view(self) -> ProblemView:
        """The problem in space at the start."""
        return ProblemView(section_of(self.problem, 0.0))

    @cached_property
    def invasion(self) -> Invasion | None:
        return Invasion.of(self.problem) if self.space else None

    @cached_property
    def narrow_terms(self) -> list[tuple[int, Term, int]]:
        """The coefficients that may have a narrow feature in one unknown: its number, the formula,
        and its column.
        """
        found = []
        for field, _ in self.equation.fields():
            for term, column in (
                narrow_coefficients(field.term, self.space + 1) if field.term is not None else ()
            ):
                slot = field.slots[column - self.space - 1]
                if not slot.order:
                    found.append((slot.unknown, term, column))
        return found

    @cached_property
    def order(self) -> int:
        """The highest order in time of the equations and their conditions."""
        operators = [*self.equation.inside, *(each.operator for each in self.equation.integrals)]
        for part, own in self.equation.operators.items():
            if not part.is_initial:
                operators += own
        return max(
            1, *(order_in_time(term, self.space) for each in operators for term in each.terms)
        )

    def view(self, time: float) -> ProblemView:
        """Return the problem in space at this time."""
        if self.has_moving_parts:
            return ProblemView(section_of(self.problem, time / self.span))
        return self.first_view

    @cached_property
    def has_fixed_operator(self) -> bool:
        """Whether the equations are linear, with coefficients that do not change in time.

        Their loads may.
        """
        if not self.problem.traits.linear:
            return False
        loads = [self.equation.divergence.given_source] if self.equation.divergence else []
        for part in self.equation.boundary:
            loads += part.condition.given_values
        loads += self.equation.guesses.values()
        for field, _ in self.equation.fields():
            if field in loads or not takes_time(field, self.space):
                continue
            if (
                field.term is None
                or not field.slots
                or multiplies_slots(field.term, self.space, self.space + 1)
            ):
                return False
        return True

    @cached_property
    def has_moving_parts(self) -> bool:
        """Whether the place at which some condition holds changes in time."""
        places = (part.condition.where for part in self.equation.boundary)
        return any(each and takes_time(each, self.space) for each in places)

    @cached_property
    def is_parabolic(self) -> bool:
        """Whether the equations smooth what is rough, as the heat equation does.

        Those of waves and flows do not.
        """
        if not self.space or self.order > 1:
            return False
        equation = self.equation
        for unknown in np.flatnonzero(self.orders):
            terms = equation.inside[equation.orders.own[unknown]].terms
            for term in terms:
                order = term.order - order_in_time(term, self.space)
                is_own = term.unknown == unknown or not self.orders[term.unknown]
                if is_own and order in (2, 4):
                    return True
        return False

    def start(self, x: Tensor, terms: Sequence[Derivative], order: int) -> np.ndarray:
        """Return these derivatives in space of the first values, or with order 1 of the first
        rates, at points in space.

        An unknown that has no first value has its guess, from which Newton's method starts.
        """
        x = torch.cat([x, x.new_full((len(x), 1), self.origin)], dim=1)
        functions = [self._start_of(unknown, order) for unknown in range(len(self.orders))]
        return jet_of(functions, x, terms, self.space).nan_to_num(0.0, 0.0, 0.0).numpy()

    def _start_of(self, unknown: int, order: int) -> Function:
        wanted = Derivative((self.space,) * order, unknown=unknown)
        for part, operators in self.equation.operators.items():
            for operator in operators:
                if part.is_initial and operator.terms[-1] == wanted:
                    return partial(_given_by, operator)
        if order:
            return _zeros
        return partial(Guess(self.problem).values, unknown)


def _given_by(operator: Operator, x: Tensor) -> Tensor:
    """Return the right side of an initial condition.

    A value stays differentiable, as an equation may have u_xt.
    """
    term = operator.terms[-1]
    if operator.given:
        return operator.given(x)
    if not term.order:
        return operator.exact[term.unknown](x)
    return operator.right(x, torch.zeros_like(x))


def _zeros(x: Tensor) -> Tensor:
    return x.new_zeros(len(x))
