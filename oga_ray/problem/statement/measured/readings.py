"""A table of measured values, from a file or a DataFrame, and the experiments that it holds."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oga_ray.errors import InputError, unknown
from oga_ray.problem.formulas.definitions import formulas_of
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.tables.files import read_table
from oga_ray.problem.tables.names import Wanted, places, spellings
from oga_ray.problem.tables.origin import Origin
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.table import Column, Table
from oga_ray.problem.tables.variables import Variables

MOST_EXPERIMENTS = 200  # The most experiments of one problem. Each is solved again and again.
Setting = dict[str, float]  # The values that some parameters have in one experiment.


@dataclass(frozen=True, eq=False)
class Readings:
    """The measured values of a table, with an entry in each array for each of them.

    A channel is what has been measured. The first channels are the unknowns, and any others are
    definitions.
    """

    x: np.ndarray  # (m, dim), in the user's coordinates.
    channel: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None  # The standard deviations of their noise, if the user has given them.
    rows: np.ndarray  # The label of each one's row in its table.
    settings: dict[str, np.ndarray]  # The columns that are named as parameters.
    names: tuple[str, ...]  # The name of each channel.
    label: str  # What messages call the table.
    origin: Origin

    @classmethod
    def read(cls, given: object, variables: Variables, scope: Scope, label: str) -> "Readings":
        """Read a table whose columns are the coordinates, what was measured, and perhaps its noise.

        The noise is `sigma`, or `sigma_u` for one channel. Further columns may be parameters.
        """
        table = _table(given, variables, label)
        measurable = [*variables.outputs, *formulas_of(scope)]
        wanted = [*variables.wanted, *measurable, "sigma", *(f"sigma_{n}" for n in measurable)]
        settable = [
            name
            for name, value in scope.parameters.items()
            if not callable(value) and name not in wanted
        ]
        found = _places(table, [*wanted, *settable])
        if found.keys() & {*settable} and not _is_complete(found, variables.inputs, measurable):
            found = _places(table, wanted)  # A column T may be meant for t, and not for a constant.

        read = {name: _numbers(table, place) for name, place in found.items()}
        columns = _Columns(table, found, {name: each.values for name, each in read.items()})
        names = [name for name in measurable if name in variables.outputs or name in found]
        seen = {name: columns.rows_with(name) for name in names}
        rows = np.concatenate([*seen.values()])
        if not len(rows):
            raise InputError(f"{table.label}: has no value of {' or '.join(names)}")

        sigma = None
        if found.keys() - {*variables.inputs, *names, *settable}:
            sigma = np.concatenate([columns.deviations(name, names) for name in names])
        return cls(
            x=np.column_stack([columns.filled(name, rows) for name in variables.inputs]),
            channel=np.arange(len(names)).repeat([len(own) for own in seen.values()]),
            values=np.concatenate([columns.filled(name, own) for name, own in seen.items()]),
            sigma=sigma,
            rows=_labels(table)[rows],
            settings={name: columns.filled(name, rows) for name in settable if name in found},
            names=tuple(names),
            label=table.label,
            origin=Origin.of(table, [*read.values()]),
        )

    def other_settings(self, scope: Scope) -> list[Setting]:
        """Return the setting of each experiment but the one that the problem itself states."""
        if not self.settings:
            return []
        names = list(self.settings)
        distinct = np.unique(np.column_stack([*self.settings.values()]), axis=0)
        if len(distinct) > MOST_EXPERIMENTS:
            raise InputError(
                f"{self.label}: the values of {' and '.join(names)} make {len(distinct)} "
                f"experiments, and the limit is {MOST_EXPERIMENTS}: "
                "what varies within an experiment belongs into `data`"
            )
        stated = [scope.parameters[name] for name in names]
        return [dict(zip(names, values)) for values in distinct.tolist() if values != stated]

    def belong_to(self, scope: Scope) -> np.ndarray:
        """Return which readings were taken with the values that the parameters have in a scope."""
        found = np.ones(len(self.values), bool)
        for name, values in self.settings.items():
            found &= values == scope.parameters[name]
        return found


@dataclass(frozen=True)
class _Columns:
    """The numbers in a table's columns, by the names that they were looked for under."""

    table: Table
    places: dict[str, int]
    values: dict[str, np.ndarray]

    def rows_with(self, name: str) -> np.ndarray:
        """Return the rows that have a value in a column. A missing column has none."""
        return np.flatnonzero(~np.isnan(self.values.get(name, [])))

    def filled(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Return a column's values in these rows, or raise `InputError` if one is missing."""
        if not len(rows):
            return np.zeros(0)
        if name not in self.values:
            raise InputError(f"{self.table.label}: has no column {name!r}")
        values = self.values[name][rows]
        if np.isnan(values).any():
            cause = "is empty, though the row has a measured value"
            raise self.table.fault(self.places[name], rows[np.isnan(values)][0], cause)
        return values

    def deviations(self, name: str, channels: list[str]) -> np.ndarray:
        """Return the standard deviations of the readings of one of the channels."""
        column = f"sigma_{name}"
        if column not in self.values and "sigma" in self.values and "sigma" not in channels:
            column = "sigma"
        rows = self.rows_with(name)
        values = self.filled(column, rows)
        if (values <= 0).any():
            cause = "a standard deviation must be positive"
            raise self.table.fault(self.places[column], rows[values <= 0][0], cause)
        return values


def _is_complete(found: dict[str, int], inputs: Sequence[str], measurable: list[str]) -> bool:
    """Return whether there is a column for each coordinate, and one of measured values."""
    return all(name in found for name in inputs) and any(name in found for name in measurable)


def _labels(table: Table) -> np.ndarray:
    """Return what messages call the rows, as numbers or as text.

    A snapshot can hold no other objects.
    """
    labels = np.asarray(table.rows)
    return labels if labels.dtype.kind in "iu" else np.array([str(label) for label in table.rows])


def _table(given: object, variables: Variables, label: str) -> Table:
    if isinstance(given, pd.DataFrame):
        is_indexed = all(given.index.names) and not {*given.index.names} & {*given.columns}
        return Table(given.reset_index() if is_indexed else given, label, is_file=False)
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"{label}: must be the path of a table, or a DataFrame, not {type(given).__name__}"
        )
    return read_table(Request(os.fspath(given), variables.wanted))


def _places(table: Table, wanted: list[Wanted]) -> dict[str, int]:
    """Return the places of the wanted columns that are there.

    Exact names go first, so that T is not taken for t.
    """
    found: dict[str, int] = {}
    for is_exact in (True, False):
        for each in (each for each in wanted if spellings(each)[0] not in found):
            free = [
                "" if place in found.values() else name for place, name in enumerate(table.names)
            ]
            own = [
                place
                for place in places(each, free)
                if not is_exact or free[place] in spellings(each)
            ]
            if len(own) > 1:
                raise InputError(
                    f"{table.label}: "
                    f"columns {own[0] + 1} and {own[1] + 1} are both {free[own[0]]!r}"
                )
            found |= {spellings(each)[0]: place for place in own}
    for place, name in enumerate(table.names):
        is_padding = (not name or name.startswith("Unnamed: ")) and (
            table.counts_rows(place) or table.is_blank(place)
        )
        if place not in found.values() and not is_padding:
            choices = [
                spellings(each)[0] for each in wanted if not spellings(each)[0].startswith("sigma_")
            ]
            raise InputError(
                f"{table.label}: {unknown('column', name, choices)}; rename it, or drop it"
            )
    return found


def _numbers(table: Table, place: int) -> Column:
    column = table.column(place, allows_gaps=True)
    if column.moments is not None:
        kind = "dates" if column.is_date else "durations"
        raise InputError(
            f"{table.label}: column {column.name!r} has {kind}: "
            "give numbers, in the units of `time`"
        )
    return column
