"""Named formulas, which any other formula may use in place of what they stand for."""

import keyword
import numbers
from collections.abc import Mapping

from oga_ray.errors import InputError
from oga_ray.problem.formulas.callables import is_of_unknown
from oga_ray.problem.formulas.functions import RESERVED
from oga_ray.problem.formulas.names import is_name
from oga_ray.problem.formulas.parsing.parser import Expression, components_of
from oga_ray.problem.formulas.scope import Scope, Unknowns

MOST_DEFINITIONS = 1000  # The most definitions of one problem.


def read_definitions(table: object, label: str, scope: Scope) -> None:
    """Make the definitions known to the scope, and check each of them."""
    if table is None:
        return
    if not isinstance(table, Mapping):
        raise InputError(f'{label}: must be a table of names and formulas, as flux = "-k*u_x"')
    if len(table) > MOST_DEFINITIONS:
        raise InputError(f"{label}: there are {len(table)}, and the limit is {MOST_DEFINITIONS}")

    for name, formula in table.items():
        _check_name(name, label, scope)
        if isinstance(formula, numbers.Real) and not isinstance(formula, bool):
            formula = repr(float(formula))
        if not isinstance(formula, str):
            raise InputError(f"{label}.{name}: must be a formula, not {formula!r}")
        scope.definitions[name] = formula

    for name in table:
        try:
            components_of(name, scope.knowing(Unknowns.NORMAL))
        except InputError as error:
            raise type(error)(f"{label}: {error}") from None


def _check_name(name: object, label: str, scope: Scope) -> None:
    if not isinstance(name, str) or not is_name(name):
        raise InputError(f"{label}: {name!r} is no name: use ASCII letters, digits and _")
    normals = ["n", *(f"n_{axis}" for axis in scope.coordinates)]
    is_taken = (
        name in (*RESERVED, *normals, *scope.parameters, *scope.tables)
        or keyword.iskeyword(name)
        or is_of_unknown(name, scope)
        or scope.axis_named(name) is not None
    )
    if is_taken:
        raise InputError(
            f"{label}: {name!r} already has a meaning in formulas: choose another name"
        )


def formulas_of(scope: Scope) -> dict[str, str]:
    """Return a formula for each definition by its name. A vector `q` has `q_x`, `q_y` and so on."""
    on_boundary = scope.knowing(Unknowns.NORMAL)
    found: dict[str, str] = {}
    for name in scope.definitions:
        found |= components_of(name, on_boundary)
    return found


def fingerprints_of(scope: Scope) -> dict[str, str]:
    """Return what a problem's id holds of each definition."""
    on_boundary = scope.knowing(Unknowns.NORMAL)
    return {
        name: Expression(text, on_boundary).canonical for name, text in formulas_of(scope).items()
    }
