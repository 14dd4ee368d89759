"""Measured values of the unknowns, from a file or a DataFrame."""

import hashlib
import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from oga_ray.errors import InputError, unknown
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.tables.files import read_table
from oga_ray.problem.tables.names import Wanted, places, spellings
from oga_ray.problem.tables.origin import Origin
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.table import Column, Table
from oga_ray.problem.tables.variables import Variables


@dataclass(frozen=True, eq=False)
class Observations:
    """The measured values, with an entry in each array for each of them."""

    unit: np.ndarray  # (m, dim), in the unit box.
    unknown: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None  # The standard deviations of their noise, if the user has given them.
    rows: np.ndarray  # The label of each one's row in its table.
    origin: Origin = Origin()
    # The row and the value of each reading that has been taken out, for a message.
    left_out: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def by_unknown(self) -> dict[int, np.ndarray]:
        """Return the values of each unknown that is observed."""
        return {
            unknown: self.values[self.unknown == unknown]
            for unknown in np.unique(self.unknown).tolist()
        }

    def without(self, numbers: np.ndarray) -> "Observations":
        """Return the observations without the readings that have these numbers."""
        kept = np.delete(np.arange(len(self)), numbers)
        return Observations(
            self.unit[kept],
            self.unknown[kept],
            self.values[kept],
            None if self.sigma is None else self.sigma[kept],
            self.rows[kept],
            self.origin,
            (
                *self.left_out,
                *(f"row {self.rows[number]} ({self.values[number]:g})" for number in numbers),
            ),
        )

    def fingerprint(self) -> str:
        parts = (
            self.unit.round(12),
            self.unknown,
            self.values,
            *([] if self.sigma is None else [self.sigma]),
        )
        return hashlib.sha256((np.column_stack(parts) + 0.0).tobytes()).hexdigest()

    @classmethod
    def read(
        cls, given: object, domain: Domain, variables: Variables, label: str
    ) -> "Observations":
        """Read a table whose columns are the coordinates, any of the unknowns, and perhaps their
        noise.

        That is `sigma`, or `sigma_u` for one unknown.
        """
        table = _table(given, variables, label)
        names = variables.outputs
        found = _places(
            table, [*variables.wanted, *names, "sigma", *(f"sigma_{name}" for name in names)]
        )
        read = {name: _numbers(table, place) for name, place in found.items()}
        columns = {name: column.values for name, column in read.items()}
        seen = {
            j: np.flatnonzero(~np.isnan(columns[name]))
            for j, name in enumerate(names)
            if name in columns
        }
        if not any(map(len, seen.values())):
            raise InputError(f"{table.label}: has no value of {' or '.join(names)}")

        def filled(name: str, rows: np.ndarray) -> np.ndarray:
            if name not in columns:
                raise InputError(f"{table.label}: has no column {name!r}")
            for row in rows[np.isnan(columns[name][rows])][:1]:
                raise table.fault(found[name], row, "is empty, though the row has a measured value")
            return columns[name][rows]

        def deviations(name: str, rows: np.ndarray) -> np.ndarray:
            if f"sigma_{name}" not in columns and "sigma" in columns.keys() - names:
                own = "sigma"
            else:
                own = f"sigma_{name}"
            for row in rows[filled(own, rows) <= 0][:1]:
                raise table.fault(found[own], row, "a standard deviation must be positive")
            return columns[own][rows]

        rows = np.concatenate([*seen.values()])
        has_sigma = bool(columns.keys() - {*variables.inputs, *names})
        return cls(
            _inside(
                np.column_stack([filled(name, rows) for name in variables.inputs]),
                domain,
                table,
                rows,
            ),
            np.concatenate([np.full(len(own), j) for j, own in seen.items()]),
            np.concatenate([columns[names[j]][own] for j, own in seen.items()]),
            np.concatenate([deviations(names[j], own) for j, own in seen.items() if len(own)])
            if has_sigma
            else None,
            _labels(table)[rows],
            Origin.of(table, [*read.values()]),
        )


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


def _inside(x: np.ndarray, domain: Domain, table: Table, rows: np.ndarray) -> np.ndarray:
    """Map the points to the unit box, or raise `InputError` if one lies outside the domain."""
    own = domain.box.reflected(torch.from_numpy(x))
    unit = domain.box.to_unit(own).T.numpy()
    is_inside = domain.includes(own).numpy()
    for index in np.flatnonzero(~is_inside)[:1]:
        count = len(np.unique(rows[~is_inside]))
        point = ", ".join(f"{each:.8g}" for each in x[index])
        more = f" ({count} rows do)" if count > 1 else ""
        where = "the domain" + (" or the span of time" if domain.time else "")
        raise InputError(
            f"{table.label}: row {table.rows[rows[index]]}: ({point}) lies outside {where}{more}"
        )
    return np.ascontiguousarray(unit.clip(0, 1))
