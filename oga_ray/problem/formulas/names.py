"""The names that a problem gives to its unknowns and its axes, and data that are given for each
unknown.
"""

import keyword
import re
from collections.abc import Mapping
from dataclasses import replace

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.functions import RESERVED
from oga_ray.problem.formulas.scope import Scope, axis_named

MOST_UNKNOWNS = 32  # The most unknowns of a system.
# The keys beside which unknowns' names stand.
OF_CONDITIONS = (
    "type",
    "value",
    "coefficient",
    "where",
    "residual",
)


def read_names(unknowns: object, axes: object, label: str) -> Scope:
    """Check the names of the unknowns and the axes, and make a scope that knows them."""
    names = _listed("u" if unknowns is None else unknowns, f"{label}: unknowns")
    own = f"{label}: axes"
    scope = Scope(0, names=names, axes=() if axes is None else _listed(axes, own))
    if len(names) > MOST_UNKNOWNS:
        raise InputError(
            f"{label}: unknowns: there are {len(names)}, and the limit is {MOST_UNKNOWNS}"
        )
    if len({name.lower() for name in scope.axes}) < len(scope.axes):
        raise InputError(
            f"{own}: must differ by more than letter case, which the names of their faces ignore"
        )
    for axis, name in enumerate(scope.axes):
        if (
            name in (*RESERVED, "n", "T")
            or "_" in name
            or (len(name) > 1 and axis_named(name) not in (None, axis))
        ):
            raise InputError(
                f"{own}: {name!r} cannot name an axis, as it already has a meaning, or has a _"
            )
    for name in names:
        others = replace(scope, names=tuple(each for each in names if each != name))
        is_taken = (
            name in RESERVED - {"d", "e"} or name.lower() in OF_CONDITIONS or name in scope.axes
        )
        if is_taken or others.spelt(name):
            raise InputError(
                f"{label}: unknowns: {name!r} already has a meaning: choose another name"
            )
    return scope


def on_domain(scope: Scope, space: int, timed: bool, label: str) -> Scope:
    """Return the scope with so many axes."""
    if scope.axes and len(scope.axes) != space:
        raise CombinationError(
            f"{label}: axes: names {len(scope.axes)}, and the domain has {space}; time is always t"
        )
    for name in scope.names:
        axis = scope.axis_named(name)
        if axis is not None and axis < space:
            raise CombinationError(
                f"{label}: unknowns: {name!r} is a coordinate: choose another name, or give `axes`"
            )
    return replace(scope, space=space, timed=timed)


def fields_by_name(data: object, label: str, scope: Scope) -> dict[int, Field]:
    """Read a table with some of the unknowns' names, as fields by their numbers.

    One unknown needs no table.
    """
    if data is None:
        return {}
    if not isinstance(data, Mapping):
        if len(scope.names) > 1:
            example = ", ".join(f"{name} = ..." for name in scope.names)
            raise InputError(f"{label}: must be a table by the unknowns' names, as {{ {example} }}")
        return {0: Field(data, label, scope)}
    for name in data.keys() - {*scope.names}:
        raise InputError(f"{label}: {unknown('name', name, scope.names)}")
    return {
        j: Field(data[name], f"{label}.{name}", scope)
        for j, name in enumerate(scope.names)
        if name in data
    }


def is_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII))


def _listed(given: object, label: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names):
        raise InputError(f"{label}: must be a list of names, not {given!r}")
    for index, name in enumerate(names):
        if not is_name(name) or keyword.iskeyword(name):
            raise InputError(
                f"{label}: {name!r} is no name: "
                "use ASCII letters, digits and _, and no word of Python's"
            )
        if name in names[:index]:
            raise InputError(f"{label}: {name!r} is given twice")
    return tuple(names)
