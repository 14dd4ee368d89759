"""Named columns of cells, which become numbers when they are asked for."""

import datetime
import decimal
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from oga_ray.errors import InputError, unknown
from oga_ray.problem.tables import times, values
from oga_ray.problem.tables.names import Wanted, places, spellings
from oga_ray.problem.tables.request import Hints
from oga_ray.problem.tables.source import Source
from oga_ray.problem.tables.values import BadCell

_NUMBERS = numbers.Real, decimal.Decimal, np.bool_
SAMPLED_ROWS = 1000  # So many rows settle the decimal mark of the whole table.


@dataclass(frozen=True)
class Column:
    """One column of a table, as numbers."""

    name: str
    values: np.ndarray
    # The cells as dates or durations, if they are. The values are then days: since 1970, for dates.
    moments: pd.Series | None = None

    @property
    def is_date(self) -> bool:
        return self.moments is not None and self.moments.dtype.kind == "M"

    @property
    def zone(self) -> str | None:
        """Return the time zone of dates that have one."""
        if self.moments is not None and (zone := getattr(self.moments.dtype, "tz", None)):
            return str(zone)
        return None

    def __str__(self) -> str:
        """Return the name, and how it was read unless as numbers."""
        if self.moments is None:
            return self.name
        if not self.is_date:
            return f"{self.name} (durations, in days)"
        return (
            f"{self.name} (dates, {self.moments.min():%Y-%m-%d} to {self.moments.max():%Y-%m-%d})"
        )


class Table:
    """The cells of a file or a DataFrame, by column."""

    source: Source | None = None  # The file that it was read from.

    def __init__(
        self,
        frame: pd.DataFrame,
        label: str,
        separator: str | None = None,
        is_file: bool = True,
        hints: Hints | None = None,
        header_row: int | None = None,
    ) -> None:
        """Wrap a frame, by whose index messages name the rows.

        `separator` is that of a text file.
        """
        self.label = label
        self.separator = separator
        self.is_file = is_file
        self.rows = frame.index
        self.names = [str(name).strip() for name in frame.columns]
        self._frame = frame.reset_index(drop=True)
        self._hints = hints or Hints()
        self._header_row = header_row

    @property
    def has_stated_end(self) -> bool:
        """Whether the user has said which row is the last sample."""
        return self._hints.last_row is not None

    def summary(self, columns: Sequence[Column]) -> str:
        """Say in one line what was taken from the file."""
        count = len(self.rows)
        taken = f"columns {', '.join(map(str, columns))}"
        if self._header_row is None:
            return f"{self.label}: {count} rows; {taken}"
        first = self.rows[0]
        last = self.rows[-1]
        if gaps := last - first + 1 - count:
            skipped = f", without {gaps} empty or other row(s) among them"
        else:
            skipped = ""
        header = f"header in row {self._header_row}" if self._header_row else "no header"
        return f"{self.label}: {header}; {count} rows, from {first} to {last}{skipped}; {taken}"

    def place(self, wanted: Wanted) -> int:
        """Return the place of the one column with this name, or raise `InputError`."""
        found = places(wanted, self.names)
        name = spellings(wanted)[0]
        if len(found) > 1:
            raise InputError(
                f"{self.label}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}"
            )
        if not found:
            raise InputError(f"{self.label}: {unknown('column', name, filter(None, self.names))}")
        return found[0]

    def fault(self, place: int, row: int, complaint: str) -> InputError:
        """Make the error for a fault in one cell."""
        return InputError(
            f"{self.label}: column {self.names[place]!r}, row {self.rows[row]}: {complaint}"
        )

    def column(self, place: int, remedy: str = "", allows_gaps: bool = False) -> Column:
        """Read a column as numbers, dates or durations, or raise `InputError` with the cell at
        fault.

        `remedy` ends the message for a column without any number. A gap that is allowed becomes
        NaN.
        """
        cells = self._frame.iloc[:, place]
        if allows_gaps:
            cells = cells[~_is_gap(cells)]
        if allows_gaps and cells.empty:
            return Column(self.names[place], np.full(len(self._frame), np.nan))
        try:
            found = self._read(cells, remedy)
            moments = None
            if found.dtype.kind in "mM":
                moments = found.reindex(self._frame.index)
                found = times.days(found) if found.dtype.kind == "M" else found / times.DAY
            is_infinite = np.isinf(found)
            if is_infinite.any():
                raise BadCell(is_infinite, "is not finite")
        except BadCell as bad:
            cell = str(cells[bad.row]).strip()
            more = f" ({bad.count} rows are so)" if 1 < bad.count < len(cells) else ""
            if cell and not (self._header_row and pd.isna(cells[bad.row])):
                shown = repr(cell[:40])
            else:
                shown = "the empty cell"
            raise self.fault(place, bad.row, f"{shown} {bad.complaint}{more}") from None
        return Column(self.names[place], found.reindex(self._frame.index).to_numpy(float), moments)

    def is_blank(self, place: int) -> bool:
        return bool(_is_gap(self._frame.iloc[:, place]).all())

    def counts_rows(self, place: int) -> bool:
        """Return whether a column only numbers the rows."""
        cells = self._frame.iloc[:, place]
        if cells.dtype.kind in "iuf":
            return bool(((cells >= 0) & (cells % 1 == 0)).all() and cells.is_unique)
        texts = cells.astype(str).str.strip().str.removesuffix(".0")
        return bool(texts.str.fullmatch("[0-9]+").all() and texts.is_unique)

    def _read(self, cells: pd.Series, remedy: str) -> pd.Series:
        """Convert cells to numbers, dates or durations, or raise `BadCell`."""
        gap = "is a gap: fill it in, or delete the row"
        is_missing = cells.isna()
        if is_missing.any():
            raise BadCell(is_missing, gap)
        if cells.dtype.kind in "biufmM":
            return cells if cells.dtype.kind in "mM" else cells.astype(float)
        if self._has_points and (found := values.plain_numbers(cells)) is not None:
            return found
        given, texts = _split(cells)
        is_gap = texts.str.lower().isin(values.GAPS)
        if is_gap.any():
            raise BadCell(is_gap, gap)
        first = texts.iloc[0] if len(texts) and not len(given) else ""
        is_date = times.looks_like_date(first)
        if is_date or times.looks_like_duration(first):
            if is_date:
                found = times.dates(texts, self._hints.date_order)
            else:
                found = times.durations(texts)
            if found.isna().any():
                raise BadCell(
                    found.isna(), f"is no {'date' if is_date else 'duration'} like the others"
                )
            return found
        found = pd.concat([given, self._numbers(texts)]).sort_index()
        if found.isna().any():
            raise BadCell(found.isna(), "is no number" + (remedy if found.isna().all() else ""))
        return found

    @cached_property
    def _has_points(self) -> bool:
        """Whether a point in a number is a decimal one, whatever the column."""
        if self._hints.decimal:
            return self._hints.decimal == "."
        return self._marks == {"."} or (not self._marks and self.separator in (",", " "))

    def _numbers(self, texts: pd.Series) -> pd.Series:
        """Convert texts to numbers. Their own cells settle the decimal mark, or else those of the
        other columns.
        """
        if self._hints.decimal:
            return values.numbers(texts, self._hints.decimal)
        point, comma = (values.numbers(texts, mark) for mark in ".,")
        if point.count() != comma.count():
            return point if point.count() > comma.count() else comma
        differs = point.notna() & comma.notna() & (point != comma)
        if not differs.any():
            return point
        marks = self._marks
        # Failing those too: if every cell has three decimals, that is the likely reading of the
        # separator's own mark.
        usual = "," if self.separator == ";" else "."
        has_usual = texts.str.contains(usual, regex=False)
        if not marks and (
            has_usual.all() or (self.separator in (None, ",", " ") and has_usual[differs].all())
        ):
            marks = {usual}
        if len(marks) != 1:
            raise BadCell(
                differs,
                "may have a decimal mark or a mark for thousands: give the former, with --decimal",
            )
        return point if marks == {"."} else comma

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        texts = _split(pd.Series(self._frame.head(SAMPLED_ROWS).to_numpy(object).ravel()).dropna())[
            1
        ]
        point, comma = (values.numbers(texts, mark).notna() for mark in ".,")
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _is_gap(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "biufmM":
        return cells.isna()
    return cells.isna() | values.plain(cells).str.lower().isin(values.GAPS)


def _split(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the cells that hold a number as such, and the text of the others."""

    def text(cell: object) -> str:
        if isinstance(cell, datetime.timedelta):
            whole = abs(cell) // datetime.timedelta(seconds=1)
            clock = (
                f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}.{abs(cell).microseconds:06}"
            )
            return ("-" if cell < datetime.timedelta() else "") + clock
        return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)

    if pd.api.types.infer_dtype(cells) == "string":
        return pd.Series(dtype=float), values.plain(cells)
    cells = cells.astype(object)
    is_number = cells.map(lambda cell: isinstance(cell, _NUMBERS)).astype(bool)
    return cells[is_number].astype(float), values.plain(cells[~is_number].map(text))
