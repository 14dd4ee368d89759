"""Conditions on integrals over the domain, such as the one that fixes the level of a pressure."""

from dataclasses import dataclass

from oga_ray.errors import InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.formulas.tree import columns_in
from oga_ray.problem.statement.operators import Operator, of_slots, with_normal


@dataclass(frozen=True, eq=False)
class Integral:
    """The condition that the integral over space of the `operator`'s left side is `value`, at every
    time.
    """

    integrand: Field
    value: Field | None  # None: that of the exact solution, or else 0.
    operator: Operator


def read_integrals(
    given: object, exact: tuple[Field, ...], label: str, scope: Scope
) -> list[Integral]:
    """Read one table with the keys `of` and `value`, or a list of them."""
    if given is None:
        return []
    entries = given if isinstance(given, list | tuple) else [given]
    if entries and not scope.space:
        raise InputError(f"{label}: are over the `domain`, and there is none")
    return [
        _read(each, exact, f"{label}[{index + 1}]", scope) for index, each in enumerate(entries)
    ]


def _read(entry: object, exact: tuple[Field, ...], label: str, scope: Scope) -> Integral:
    table = read_table(entry, ("of", "value"), label)
    if "of" not in table:
        raise InputError(f'{label}.of: is missing: write {{ of = "{scope.names[-1]}", value = 0 }}')
    integrand = Field(table["of"], f"{label}.of", scope.knowing(Unknowns.DERIVATIVES))
    value = Field(table["value"], f"{label}.value", scope.fixed) if "value" in table else None
    if value and (value.term is None or columns_in(value.term) - {scope.space}):
        raise InputError(f"{value.label}: must be a number, or a formula with no coordinate but t")
    terms = with_normal(integrand.slots, [])
    left = of_slots(integrand.unchecked, integrand.slots, [])
    return Integral(integrand, value, Operator("integral", terms, left, scope.space, None, exact))
