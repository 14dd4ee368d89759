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
from oga_ray.problem.formulas.fitted import Derived, Eigenvalue, Fitted
from oga_ray.problem.formulas.functions import RESERVED
from oga_ray.problem.formulas.names import is_name
from oga_ray.problem.formulas.positional import ByRegion, Constant
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import Term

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
        _check_name(name, label, scope)
        own = replace(scope, used=set())
        term = _read(name, value, f"{label}.{name}", own)
        scope.parameters[name] = term
        if isinstance(term, float) and not own.used:
            free[name] = term
        scope.used.update(own.used)
    return free


def add_eigenvalue(name: object, label: str, scope: Scope) -> None:
    """Make the name of an eigenvalue known to the scope."""
    if not isinstance(name, str):
        raise InputError(f'{label}: must be a name, as "lam", not {name!r}')
    _check_name(name, label, scope)
    scope.parameters[name] = Eigenvalue(name)


def _check_name(name: str, label: str, scope: Scope) -> None:
    if not is_name(name):
        raise InputError(f"{label}: {name!r} is no name: use ASCII letters, digits and _")
    is_taken = (
        name in (*RESERVED, *scope.tables)
        or isinstance(scope.parameters.get(name), Eigenvalue)
        or is_of_unknown(name, scope)
        or scope.axis_named(name) is not None
        or (keyword.iskeyword(name) and name != "lambda")
    )
    if is_taken:
        raise InputError(
            f"{label}: {name!r} already has a meaning in formulas: choose another name"
        )


def _read(name: str, value: object, label: str, scope: Scope) -> Constant:
    """Read one parameter, with a scope in which nothing has been used yet."""
    if isinstance(value, Mapping):
        return _unknown(name, value, label, scope)
    if isinstance(value, str) and callable(term := Field(value, label, scope).term):
        return _derived(term, scope)
    return constant(value, label, scope) + 0.0


def read_overrides(table: object, region: str, label: str, scope: Scope) -> dict[str, Constant]:
    """Read the values that a region gives to parameters. They may refer to those outside it.

    An unknown one becomes a parameter of its own, as `steel.k`.
    """
    found = {}
    for name, value in _checked(table, label).items():
        _check_name(name, label, scope)
        own = replace(scope, space=0, timed=False, used=set())
        found[name] = _read(f"{region}.{name}", value, f"{label}.{name}", own)
        scope.used.update(own.used)
        if isinstance(value, Mapping):
            scope.parameters[f"{region}.{name}"] = found[name]
            scope.used.add(f"{region}.{name}")
    return found


def parameters_with(overrides: dict[str, Constant], stated: object, scope: Scope) -> dict[str, Any]:
    """Return the parameters with other values for some, and for all that are derived from those."""
    found = scope.parameters | overrides
    changed = set(overrides)
    for name, value in _checked(stated, "parameters").items():
        if name in overrides or not isinstance(value, str):
            continue
        own = replace(scope, space=0, timed=False, parameters=found, used=set())
        derived = _read(name, value, f"parameters.{name}", own)
        if own.used & changed:
            found[name] = derived
            changed.add(name)
    return found


def fitted_in(scope: Scope) -> list[Fitted]:
    """Return the parameters that are found from observations."""
    found = set()
    for term in scope.parameters.values():
        constants = term.constants if isinstance(term, ByRegion) else [term]
        found |= {each for each in constants if type(each) is Fitted}
    return sorted(found, key=lambda each: each.index)


def _derived(term: Term, scope: Scope) -> Fitted | Derived:
    """Return the leaf for a formula that has named unknown parameters in this scope."""
    if isinstance(term, Fitted | Derived):
        return term
    assert callable(term)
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
