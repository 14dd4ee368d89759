"""Whether an equation is linear and homogeneous, with an eigenvalue that enters linearly.

A formula is read from its tree, so that the term at fault has a name. A callable is tried.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.fitted import Derived, Eigenvalue, on_trial
from oga_ray.problem.formulas.positional import ByRegion
from oga_ray.problem.formulas.tree import Argument, Call, Choice, Term
from oga_ray.problem.geometry.domain import fixed_numbers
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator

NONLINEAR = 2  # The degree that stands for any dependence that is not linear.
SUMS = ("add", "sub", "neg", "pos")
TRIALS = (0.0, 1.7, -3.1)  # The eigenvalues at which the operators are tried.


class Degree(NamedTuple):
    """The powers with which the unknowns and the eigenvalue enter one product."""

    unknowns: int
    eigenvalue: int


def degrees_of(field: Field) -> set[Degree]:
    """Return the degrees of the products that a formula is the sum of. A callable shows none."""
    if field.term is None:
        return set()
    return _degrees(field.term, field.coordinates)


def _degrees(term: Term, coordinates: int) -> set[Degree]:
    if isinstance(term, Argument):
        return {Degree(int(term.index >= coordinates), 0)}
    if isinstance(term, Eigenvalue):
        return {Degree(0, 1)}
    if isinstance(term, Derived):
        return _degrees(cast("Term", term.formula), coordinates)
    if isinstance(term, ByRegion):
        return set().union(*(_degrees(each, coordinates) for each in term.constants))
    if not isinstance(term, Call | Choice):
        return set() if term == 0 else {Degree(0, 0)}

    parts = [_degrees(each, coordinates) for each in term.terms]
    if isinstance(term, Choice):
        return (_within_function(parts[0]) - {Degree(0, 0)}) | parts[1] | parts[2]
    name = term.function.__name__
    if name in SUMS:
        return set().union(*parts)
    if name == "mul":
        return _product(*parts)
    if name == "truediv":
        return _product(parts[0], _within_function(parts[1]))
    if name == "pow" and term.terms[1] == 1:
        return parts[0]
    return _within_function(set().union(*parts))


def _product(left: set[Degree], right: set[Degree]) -> set[Degree]:
    return {
        Degree(min(a.unknowns + b.unknowns, NONLINEAR), min(a.eigenvalue + b.eigenvalue, NONLINEAR))
        for a in left
        for b in right
    }


def _within_function(degrees: set[Degree]) -> set[Degree]:
    """Return the degree of a nonlinear function of something with these degrees."""
    has_unknowns = any(each.unknowns for each in degrees)
    has_eigenvalue = any(each.eigenvalue for each in degrees)
    return {Degree(NONLINEAR * has_unknowns, NONLINEAR * has_eigenvalue)}


def check_homogeneous(equation: Equation, name: str) -> None:
    """Raise `InputError` unless the equation is one of modes, with the eigenvalue of this name."""
    if equation.parameters:
        raise InputError(f"{equation.label}: modes: go with no parameter that has a `guess`")
    for field, power in _data(equation):
        for text, summand in field.summands().items():
            if cause := _fault(degrees_of(summand), power, name):
                raise InputError(f"{field.label}: the term {text} {cause}")

    x = equation.domain.probes()
    inside = [*equation.inside, *(each.operator for each in equation.integrals)]
    placed = [*((operator, x, x) for operator in inside), *equation.on_boundary()]
    takes_it = [_takes_eigenvalue(*each, equation.label, name) for each in placed]
    if not any(takes_it):
        raise InputError(
            f"{equation.label}: modes.eigenvalue: {name} multiplies no unknown, "
            "in the equation or in a condition"
        )


def _data(equation: Equation) -> Iterator[tuple[Field, int | None]]:
    """Yield each datum with the power of the unknowns that it must have, or None if it
    must be 0.
    """
    yield from ((field, 1) for field in equation.residuals)
    for integral in equation.integrals:
        yield integral.integrand, 1
        if integral.value:
            yield integral.value, None
    if terms := equation.divergence:
        yield terms.reaction.field, 1
        yield from ((field, 0) for field in terms.velocity)
        yield from ((field, 0) for field, _ in terms.diffusion.fields)
        if terms.given_source:
            yield terms.given_source, None
    for part in equation.boundary:
        condition = part.condition
        yield from ((field, 1) for field in condition.residuals)
        yield from ((field, None) for field in condition.given_values)
        if condition.coefficient:
            yield condition.coefficient, 0


def _fault(degrees: set[Degree], power: int | None, name: str) -> str | None:
    """Say what is wrong with a term in which the unknowns should have this power."""
    if any(each.unknowns > (power or 0) for each in degrees):
        return "is not linear in the unknowns, as modes need it: linearise the equation"
    if any(each.unknowns != power for each in degrees):
        return "is a source, and a problem of modes is homogeneous: leave it out"
    if any(each.eigenvalue > 1 for each in degrees):
        return f"is not linear in {name}: for a square, as of a frequency, name the square itself"
    return None


def _takes_eigenvalue(operator: Operator, x: Tensor, normal: Tensor, label: str, name: str) -> bool:
    """Return whether the eigenvalue enters an operator. Raise `InputError` if that is at fault."""
    jet = 4 * fixed_numbers(len(operator.terms))[:, : len(x)] - 2
    slopes = []
    for trial in TRIALS:
        with on_trial([trial]):
            at_zero, own = operator.tangent(x, normal, 0 * jet)
            is_source = (at_zero - operator.right(x, normal)).nan_to_num().any()
            is_linear = torch.allclose(own, operator.tangent(x, normal, jet)[1], 1e-10, 0, True)
        if is_source or not is_linear:
            raise InputError(
                f"{label}: the {operator.name} is not linear and homogeneous, as modes need"
            )
        slopes.append(own.nan_to_num())
    first, second = ((own - slopes[0]) / trial for own, trial in zip(slopes[1:], TRIALS[1:]))
    if ((first - second).abs() > 1e-10 * (slopes[0].abs() + first.abs())).any():
        raise InputError(f"{label}: the {operator.name} is not linear in {name}")
    return bool(first.any())
