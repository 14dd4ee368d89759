"""A problem's named constants."""

import keyword
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from oga_ray.errors import CombinationError, InputError
from oga_ray.formulas.callables import is_of_unknown
from oga_ray.formulas.fields import constant
from oga_ray.formulas.functions import RESERVED
from oga_ray.formulas.names import is_name
from oga_ray.formulas.scope import Scope


def read_parameters(table: object, label: str, scope: Scope) -> dict[str, float]:
    """Make them all known to the scope. Returns those that are not derived from others."""
    free = dict[str, float]()
    for name, value in _checked(table, label).items():
        if not is_name(name):
            raise InputError(f"{label}: {name!r} is no name: use ASCII letters, digits and _")
        is_taken = name in RESERVED or is_of_unknown(name, scope) or scope.axis_named(name) is not None
        if is_taken or (keyword.iskeyword(name) and name != "lambda"):
            raise InputError(f"{label}: {name!r} already has a meaning in formulas: choose another name")
        own = replace(scope, used=set())
        scope.parameters[name] = constant(value, f"{label}.{name}", own) + 0.0
        scope.used.update(own.used)
        free |= {} if own.used else {name: scope.parameters[name]}
    return free


def overridden(table: object, values: Any, label: str) -> dict[str, Any]:
    """The stated parameters, with other values for some."""
    table = _checked(table, label)
    for name in _checked(values, "parameters").keys() - table.keys():
        known = f"it has {', '.join(map(str, table))}" if table else "the problem has none"
        raise CombinationError(f"{label}: unknown parameter {name!r}: {known}")
    return {**table, **(values or {})}


def _checked(table: object, label: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping | None):
        raise InputError(f"{label}: must be a table of names and numbers, not {table!r}")
    return table or {}
