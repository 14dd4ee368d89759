"""A problem's named constants."""

import keyword
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.callables import is_of_unknown
from oga_ray.problem.formulas.fields import Field, constant, interval
from oga_ray.problem.formulas.fitted import Derived, Fitted
from oga_ray.problem.formulas.functions import RESERVED
from oga_ray.problem.formulas.names import is_name
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import Call, Choice, Term

MOST_PARAMETERS = 1000  # The most parameters of one problem.


def read_parameters(table: object, label: str, scope: Scope) -> dict[str, float]:
    """Make the parameters known to the scope.

    Return the given values that are not derived from others.
    """
    free = dict[str, float]()
    table = _checked(table, label)
    if len(table) > MOST_PARAMETERS:
        raise InputError(f"{label}: there are {len(table)}, and the limit is {MOST_PARAMETERS}")
    for name, value in table.items():
        if not is_name(name):
            raise InputError(f"{label}: {name!r} is no name: use ASCII letters, digits and _")
        is_taken = (
            name in RESERVED or is_of_unknown(name, scope) or scope.axis_named(name) is not None
        )
        is_taken |= name in scope.tables
        if is_taken or (keyword.iskeyword(name) and name != "lambda"):
            raise InputError(
                f"{label}: {name!r} already has a meaning in formulas: choose another name"
            )
        own = replace(scope, used=set())
        if isinstance(value, Mapping):
            scope.parameters[name] = _unknown(name, value, f"{label}.{name}", own)
        elif isinstance(value, str) and callable(term := Field(value, f"{label}.{name}", own).term):
            scope.parameters[name] = _derived(term, own)
        else:
            scope.parameters[name] = number = constant(value, f"{label}.{name}", own) + 0.0
            if not own.used:
                free |= {name: number}
        scope.used.update(own.used)
    return free


def fitted_in(scope: Scope) -> list[Fitted]:
    """Return the parameters that are found from observations."""
    return [
        term
        for name, term in scope.parameters.items()
        if isinstance(term, Fitted) and term.name == name
    ]


def _derived(term: Term, scope: Scope) -> Term:
    """Return the leaf for a formula that has named unknown parameters in this scope."""
    if not isinstance(term, Call | Choice):
        return term
    named = (scope.parameters[name] for name in sorted(scope.used & scope.parameters.keys()))
    unknown = next(each for each in named if isinstance(each, Fitted | Derived))
    return Derived(
        term,
        unknown.name,
        [each for each in scope.parameters.values() if isinstance(each, Derived)],
    )


def _unknown(name: str, entry: object, label: str, scope: Scope) -> Fitted:
    table = read_table(entry, ("guess", "bounds"), label)
    if "guess" not in table:
        raise InputError(f"{label}.guess: is missing: it gives the search a start and a size")
    guess = constant(table["guess"], f"{label}.guess", scope) + 0.0
    lowest, highest = interval(table.get("bounds", (-math.inf, math.inf)), f"{label}.bounds", scope)
    if not lowest <= guess <= highest:
        raise InputError(
            f"{label}.guess: {guess:g} is outside its bounds [{lowest:g}, {highest:g}]"
        )
    return Fitted(name, len(fitted_in(scope)), guess, (lowest, highest))


def overridden(table: object, values: Any, label: str) -> dict[str, Any]:
    """Return the stated parameters, with other values for some."""
    table = _checked(table, label)
    for name in _checked(values, "parameters").keys() - table.keys():
        known = f"it has {', '.join(map(str, table))}" if table else "the problem has none"
        raise CombinationError(f"{label}: unknown parameter {name!r}: {known}")
    return {**table, **(values or {})}


def _checked(table: object, label: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping | None):
        raise InputError(f"{label}: must be a table of names and numbers, not {table!r}")
    return table or {}
