"""A transient at one instant.

It is a problem in space alone, which the steady solver's cells and rows can serve.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from oga_ray.adaptive.rows.jumps import has_pressure
from oga_ray.problem.derivatives import Derivative, in_order
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.tree import columns_in
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.inspection.data.features import Features
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.materials import Materials
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator

# The share of the span after which given values are looked at. No ramp or period is likely to be 0
# there.
TYPICAL_SHARE = 0.787


def order_in_time(term: Derivative, space: int) -> int:
    """Return how often a term is differentiated in time, which is the axis after those of space."""
    return term.axes.count(space)


def part_in_space(term: Derivative, space: int) -> Derivative:
    """Return a term without its derivatives in time."""
    return replace(term, axes=tuple(axis for axis in term.axes if axis != space))


def takes_time(field: Field, space: int) -> bool:
    """Return whether a datum may depend on time. A callable is taken to do so."""
    return field.term is None or space in columns_in(field.term)


@dataclass(frozen=True, eq=False, kw_only=True)
class InSpace(Operator):
    """An operator of the transient as the problem in space sees it, with the derivatives in space
    that it needs.
    """

    whole: Operator
    has_data_in_time: bool
    total: Field | None = None  # Of an integral, the value that it must have.
    typical_time: float | None = None  # Of a given value, when it is taken to find its jumps.

    @classmethod
    def of(cls, whole: Operator, has_data_in_time: bool, total: Field | None = None) -> "InSpace":
        terms = in_order(part_in_space(term, whole.space) for term in whole.terms)
        return cls(
            whole.name,
            terms,
            whole.left,
            whole.space,
            whole=whole,
            has_data_in_time=has_data_in_time,
            total=total,
        )

    def right(self, x: Tensor, normal: Tensor) -> Tensor:
        """Return the right side at the typical time, or else zeros. The steps have their own."""
        if self.typical_time is None:
            return x.new_zeros(len(x))
        return self.whole.right(pad(x, (0, 1), value=self.typical_time), pad(normal, (0, 1)))


@dataclass(frozen=True, eq=False, kw_only=True)
class _PartInSpace(BoundaryPart):
    """The piece of a surface on which a condition holds at one time."""

    whole: BoundaryPart
    time: float  # In the unit box.

    def holds_at(self, unit: Tensor, normal: Tensor) -> Tensor:
        unit = torch.cat([unit, unit.new_full((1, unit.shape[1]), self.time)])
        return self.whole.holds_at(unit, pad(normal, (0, 1)))


@dataclass(frozen=True, eq=False)
class Section(Inspected):
    """The problem in space. What has been found in its data is that of the `whole` problem, at all
    times.
    """

    whole: Inspected

    @cached_property
    def all_data(self) -> Sequence[SearchedDatum]:
        return self.whole.all_data

    @cached_property
    def materials(self) -> Materials | None:
        return self.whole.materials

    @cached_property
    def features(self) -> Features:
        return self.whole.features


def section_of(problem: Inspected, time: float) -> Section:
    """Return the section of a transient at this position on the last axis of its unit box."""
    domain = problem.domain.in_space
    typical_time = None
    if has_pressure(problem):
        typical_time = problem.box.lower[-1] + TYPICAL_SHARE * problem.box.sides[-1]
    equation = _equation_in_space(problem.require_equation(), domain, time, typical_time)
    traits = replace(problem.traits, has_null_space=False)
    return Section(problem.label, domain, None, None, equation, traits, problem.data, problem)


def _equation_in_space(
    whole: Equation, domain: Domain, time: float, typical_time: float | None
) -> Equation:
    def has_data_in_time(part: BoundaryPart | None) -> bool:
        fields = [field for field, own in whole.fields() if own is part]
        return any(takes_time(field, domain.space) for field in (*fields, *whole.exact))

    equation = copy.copy(whole)
    equation.domain = domain
    equation.orders = replace(whole.orders, time=(0,) * len(whole.names))
    equation.inside = [InSpace.of(each, has_data_in_time(None)) for each in whole.inside]
    equation.integrals = [
        replace(each, value=None, operator=InSpace.of(each.operator, True, each.value))
        for each in whole.integrals
    ]
    equation.operators = {}
    for part, operators in whole.operators.items():
        if not part.is_initial:
            surface = replace(part.surface, box=domain.box)
            own = _PartInSpace(
                domain, surface, part.condition, found=part.found, whole=part, time=time
            )
            equation.operators[own] = [
                replace(InSpace.of(each, has_data_in_time(part)), typical_time=typical_time)
                for each in operators
            ]
    return equation
