"""The list of an equation's data that are searched for peaks and jumps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.conditions import FIXING
from oga_ray.problem.statement.equation import Equation

# The highest dimension in which the faces are searched, as that work grows with its square.
MAX_FACE_DIM = 10
MAX_DERIVED_FACE_DIM = 3  # That dimension for data that take derivatives to evaluate.


def given_data(equation: Equation) -> Iterator[SearchedDatum]:
    """Yield the coefficients, the source and the data on the box's faces, as far as the user has
    given them.
    """
    domain = equation.domain
    terms = equation.divergence
    lowest, highest = equation.admissible
    # A value at which the reaction is unlikely to vanish, as it may at a boundary value.
    ordinary = min(max(1.37 * equation.typical or 0.37, lowest), highest)
    datum = partial(SearchedDatum, domain=domain)

    def of_residual(residual: Field, part: BoundaryPart | None) -> Iterator[SearchedDatum]:
        others = len(residual.slots) - 1
        yield datum(Kind.SOURCE, residual, part=part, u=(equation.typical, *[0.0] * others))
        values = np.linspace(1, 2, others)
        if domain.is_axisymmetric:
            # A radial slope vanishes on the axis. Else the operators' 1/r would look like a peak.
            values *= [slot.axes != (0,) for slot in residual.slots[1:]]
        yield datum(Kind.RESIDUAL, residual, part=part, u=(ordinary, *values))

    if terms:
        for field, is_diagonal in terms.diffusion.fields:
            entry = datum(Kind.DIFFUSION, field, u=(ordinary,) * len(field.slots))
            yield entry
            # An insulating layer is a peak of that.
            yield from ([replace(entry, reciprocal=True)] if is_diagonal else [])
        if terms.given_source:
            yield datum(Kind.SOURCE, terms.given_source)
        yield from (datum(Kind.CONVECTION, component) for component in terms.velocity)
        yield datum(Kind.REACTION, terms.reaction.field, u=(ordinary,))
        if capacity := terms.capacity:
            yield datum(Kind.COEFFICIENT, capacity, u=(ordinary,) * len(capacity.slots))
    for residual in (*equation.residuals, *(each.integrand for each in equation.integrals)):
        yield from of_residual(residual, None)
    for part in equation.boundary:
        if part.face and (domain.box.dim <= MAX_FACE_DIM or part.is_initial):
            own = part.condition
            yield from (
                datum(Kind.VALUE, value, part=part, is_level=own.type in FIXING)
                for value in own.given_values
            )
            if own.coefficient:
                yield datum(Kind.COEFFICIENT, own.coefficient, part=part)
            for residual in own.residuals:
                yield from of_residual(residual, part)


def derived_data(equation: Equation) -> Iterator[SearchedDatum]:
    """Yield the source and the values on the faces that `exact` supplies, where the user has left
    them out.
    """
    domain = equation.domain
    for inside, exact in zip(equation.inside, equation.exact):
        if not inside.given:
            yield SearchedDatum(Kind.SOURCE, exact, domain, operator=inside)
    for part, operators in equation.operators.items():
        for operator in (
            operators
            if part.face and (domain.space <= MAX_DERIVED_FACE_DIM or part.is_initial)
            else ()
        ):
            if operator.exact and not operator.given:
                is_level = part.condition.type in FIXING and not operator.terms[-1].order
                exact = operator.exact[operator.terms[-1].unknown]
                datum = SearchedDatum(Kind.VALUE, exact, domain, part, is_level=is_level)
                yield datum if is_level else replace(datum, operator=operator)
