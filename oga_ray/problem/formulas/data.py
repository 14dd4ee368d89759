"""A problem's `data`: tables from files or DataFrames, which its formulas call by name."""

import hashlib
import keyword
import math
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from oga_ray.errors import InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.formulas.callables import is_of_unknown
from oga_ray.problem.formulas.functions import ARITY, RESERVED
from oga_ray.problem.formulas.interpolants import (
    DEGREES,
    interpolant_of,
    is_grid,
)
from oga_ray.problem.formulas.names import is_name
from oga_ray.problem.formulas.parsing.builder import CALCULUS
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.tables import files
from oga_ray.problem.tables.origin import Origin
from oga_ray.problem.tables.request import Hints, Request
from oga_ray.problem.tables.table import Column, Table

MOST_TABLES = 100  # The most tables of one problem.
MOST_ROWS = 2_000_000  # The most rows of one table.
# The most rows that are no grid, with two arguments. Each further argument allows a tenth.
MOST_SCATTERED = 200_000
MOST_ARGUMENTS = 4  # The most arguments of one table.
SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}  # The seconds in each unit of time.
_HINTS = tuple(each.name for each in fields(Hints))
_KEYS = ("file", "inputs", "output", "interpolation", "unit", *_HINTS)


def read_data(given: object, label: str, scope: Scope) -> None:
    """Make the tables known to the scope.

    Dates count from the earliest one in any of them, so that logs agree.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(f'{label}: must be a table of names and files, as air = "weather.csv"')
    if len(given or ()) > MOST_TABLES:
        raise InputError(f"{label}: has {len(given or ())} tables, and the limit is {MOST_TABLES}")
    read: dict[str, tuple[dict[str, Any], Table, list[Column]]] = {}
    for name, entry in (given or {}).items():
        _check_name(name, label, scope)
        settings = read_table(
            entry if isinstance(entry, Mapping) else {"file": entry}, _KEYS, f"{label}.{name}"
        )
        read[name] = settings, *_columns(settings, f"{label}.{name}")
    dates = [
        _instants(column).min()
        for _, _, columns in read.values()
        for column in columns
        if column.is_date
    ]
    for name, (settings, table, columns) in read.items():
        scope.tables[name] = _tabulated(
            name, settings, table, columns, min(dates, default=None), label
        )


def _check_name(name: Any, label: str, scope: Scope) -> None:
    if not is_name(name):
        raise InputError(f"{label}: {name!r} is no name: use ASCII letters, digits and _")
    is_reserved = name in RESERVED or name.lower() in ARITY | CALCULUS or keyword.iskeyword(name)
    if is_reserved or is_of_unknown(name, scope) or scope.axis_named(name) is not None:
        raise InputError(
            f"{label}: {name!r} already has a meaning in formulas: choose another name"
        )


def _columns(settings: dict[str, Any], label: str) -> tuple[Table, list[Column]]:
    """Return the table, and its columns: the arguments, and then the value."""
    inputs = settings.get("inputs")
    if isinstance(inputs, str):
        inputs = [inputs]
    output = settings.get("output")
    if not isinstance(inputs, list | tuple | None) or not isinstance(output, str | None):
        raise InputError(
            f"{label}: `inputs` is a list of the names of columns, and `output` is one name"
        )
    named = [*map(str, inputs or ()), *([output] if output else ())]
    table = _table(settings, Request("", named, not (inputs and output)), label)
    if len(table.rows) > MOST_ROWS:
        raise InputError(
            f"{table.label}: has {len(table.rows):,} rows, "
            f"and the limit is {MOST_ROWS:,}: thin it out"
        )
    taken = [table.place(name) for name in named]
    others = [
        place
        for place in range(len(table.names))
        if place not in taken and not _is_padding(table, place)
    ]
    if output:
        places = [*(taken[:-1] if inputs else others), taken[-1]]
    else:
        places = [*(taken if inputs else others[:-1]), *others[-1:]]
    if len(set(places)) < max(len(places), 2) or not (output or others):
        raise InputError(
            f"{table.label}: needs a column for each argument, and another for the value"
        )
    if len(places) > MOST_ARGUMENTS + 1:
        remedy = "name the columns that are meant, as `inputs` and `output`"
        raise InputError(
            f"{table.label}: has {len(places) - 1} arguments, "
            f"and the limit is {MOST_ARGUMENTS}: {remedy}"
        )
    return table, [table.column(place) for place in places]


def _is_padding(table: Table, place: int) -> bool:
    """Return whether a column has no name, and is empty or only counts the rows
    beside two others.
    """
    name = table.names[place]
    if name and not name.startswith("Unnamed: "):
        return False
    return table.is_blank(place) or (len(table.names) > 2 and table.counts_rows(place))


def _table(settings: dict[str, Any], request: Request, label: str) -> Table:
    source = settings.get("file")
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        has_index = (
            any(source.index.names) or source.shape[1] == 1 or source.index.dtype.kind in "mM"
        )
        is_repeated = {*source.index.names} & {*source.columns}
        return Table(
            source.reset_index() if has_index and not is_repeated else source, label, is_file=False
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{label}: needs the path of a table, or a DataFrame, as its `file`")
    hints = Hints(**{name: settings[name] for name in _HINTS if name in settings})
    return files.read_table(Request(os.fspath(source), request.wanted, request.needs_others, hints))


def _instants(column: Column) -> pd.Series:
    """Return the dates of a column, in UTC if they have a zone."""
    assert column.moments is not None
    return column.moments.dt.tz_convert(None) if column.zone else column.moments


def _choice(
    settings: dict[str, Any], key: str, choices: Mapping[str, int], default: str, label: str
) -> int:
    written = str(settings.get(key, default)).strip().lower()
    if written not in choices:
        raise InputError(f"{label}: {unknown(key, written, choices)}")
    return choices[written]


def _tabulated(
    name: str,
    settings: dict[str, Any],
    table: Table,
    columns: list[Column],
    first: pd.Timestamp | None,
    label: str,
) -> Tabulated:
    """Make the function of a table, whose dates count from the `first` one."""
    *arguments, output = columns
    degree = _choice(settings, "interpolation", DEGREES, "linear", f"{label}.{name}")
    unit = pd.Timedelta(seconds=_choice(settings, "unit", SECONDS, "s", f"{label}.{name}"))
    if output.moments is not None:
        raise InputError(
            f"{table.label}: column {output.name!r} has times, not values: "
            "name the value as `output`"
        )
    if "unit" in settings and all(each.moments is None for each in arguments):
        raise InputError(
            f"{label}.{name}.unit: serves dates and durations, and the table has neither"
        )

    def numbers(column: Column) -> np.ndarray:
        if column.moments is None:
            return column.values
        return ((_instants(column) - first if column.is_date else column.moments) / unit).to_numpy(
            float
        )

    points, values = _distinct(
        np.column_stack([numbers(each) for each in arguments]), output.values, table
    )
    for column, own in zip(arguments, points.T):
        if not len(own) or own.min() == own.max():
            raise InputError(
                f"{table.label}: column {column.name!r} needs two different values at least"
            )
    if not is_grid(points):
        _check_scattered(points, degree, table.label)
    content = (np.c_[points, values] + 0.0).tobytes()
    return Tabulated(
        name=name,
        inputs=tuple(each.name for each in arguments),
        interpolant=interpolant_of(points, values, degree),
        orders=(0,) * len(arguments),
        fingerprint=f"{degree} {hashlib.sha256(content).hexdigest()}",
        origin=Origin.of(table, columns),
        assumes_seconds=tuple(
            each.moments is not None and "unit" not in settings for each in arguments
        ),
    )


def _distinct(
    points: np.ndarray, values: np.ndarray, table: Table
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows in the order of their arguments, each once."""
    order = np.lexsort(points.T[::-1])
    is_repeat = (np.diff(points[order], axis=0) == 0).all(1)
    for index in np.flatnonzero(is_repeat & (np.diff(values[order]) != 0))[:1]:
        first, second = table.rows[order[index : index + 2]]
        remedy = 'delete one, or for a jump give interpolation = "step"'
        raise InputError(
            f"{table.label}: "
            f"row {second} has the arguments of row {first}, and another value: {remedy}"
        )
    kept = np.delete(order, np.flatnonzero(is_repeat) + 1)
    return points[kept], values[kept]


def _check_scattered(points: np.ndarray, degree: int, label: str) -> None:
    """Raise `InputError` if rows that are no grid allow no interpolant."""
    count, arguments = points.shape
    if degree > 1:
        raise InputError(
            f'{label}: "smooth" needs a full grid, '
            "with a row for every combination of the arguments"
        )
    most = MOST_SCATTERED // 10 ** (arguments - 2)
    if count > most:
        raise InputError(
            f"{label}: has {count:,} scattered rows of {arguments} arguments, "
            f"and the limit is {most:,}"
        )
    if (
        np.linalg.matrix_rank((points - points.mean(0)) / points.std(0), 1e-6 * math.sqrt(count))
        < arguments
    ):
        remedy = "name the columns that are meant, as `inputs` and `output`"
        raise InputError(
            f"{label}: its {arguments} arguments vary together, so they span no region: {remedy}"
        )
