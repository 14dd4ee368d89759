"""From the rows below a header to a table: without those that hold no sample."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from oga_ray.errors import InputError
from oga_ray.problem.tables.cells import MARK, filled, has_value, is_filler, is_value
from oga_ray.problem.tables.header import Header
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.summaries import check_no_summary
from oga_ray.problem.tables.table import Table

ROWS_OF_UNITS = 2  # The most rows of units below a header. Loggers add one for the kind of mean.


def is_sample(cells: Sequence[object], header: Header) -> bool:
    """Return whether a row is a sample: not empty, a rule, a comment or a repeat of the header."""
    return not is_filler(cells) and filled(cells) != filled(header.names)


def check_width(
    number: int, cells: Sequence[object], header: Header, request: Request, is_spaced: bool
) -> None:
    """Refuse a row with too many cells, or with too few where spaces separate them and would shift
    the others.
    """
    width = len(header.names)
    if filled(cells[width:]) or (is_spaced and len(cells) < width and has_value(cells)):
        remedy = "; if that is not the header, give --header-row" if not header.fits else ""
        names = f"the header in row {header.number} has {'only ' * (len(cells) > width)}{width}"
        raise InputError(
            f"{request.label}: row {number} has {len(cells)} cells, and {names}{remedy}"
        )


def table_of(
    body: pd.DataFrame, header: Header, request: Request, separator: str | None = None
) -> Table:
    """Make the table from the rows that `is_sample` accepts.

    `body` has its rows by their numbers, and its columns by their places.
    """
    for _ in range(ROWS_OF_UNITS if header.fits else 0):
        top = body.head(ROWS_OF_UNITS + 1).to_numpy(object)
        if len(top) > 1 and _are_units(
            top[0], next((row for row in top[1:] if has_value(row)), top[1])
        ):
            body = body.iloc[1:]
    if body.empty:
        raise InputError(f"{request.label}: there is no row below the header")
    body = _without_marked_rows(body)
    is_used = [
        bool(header.names[place]) or any(str(cell).strip() for cell in body[place].array)
        for place in body.columns
    ]
    frame = (body if all(is_used) else body.loc[:, is_used]).rename(
        columns=dict(enumerate(header.names))
    )
    header_row = 0 if request.hints.header_row == 0 else header.number
    table = Table(frame, request.label, separator, hints=request.hints, header_row=header_row)
    if not table.has_stated_end:
        check_no_summary(frame, table)
    return table


def _are_units(cells: np.ndarray, below: np.ndarray) -> bool:
    """Return whether a row has only words above values.

    A word above a word is a label, so such a row is a sample with gaps.
    """
    labelled = [under for cell, under in zip(cells, below) if str(cell).strip()]
    words = [cell for cell in cells if not re.fullmatch(r"\(1\)|\[1\]", str(cell).strip())]
    return not has_value(words) and has_value(list(below)) and all(map(is_value, labelled))


def _without_marked_rows(body: pd.DataFrame) -> pd.DataFrame:
    """Drop the samples that have been commented out by a mark before their first number."""
    first = body.iloc[:, 0]
    if (
        not isinstance(first.dtype, pd.StringDtype)
        or not (is_marked := first.str.startswith("#")).any()
    ):
        return body
    others = first[~is_marked]
    is_marked &= first.where(is_marked, "").map(
        lambda cell: is_value(MARK.sub("", cell, 1)) and not is_value(cell)
    )
    return body[~is_marked] if len(others) and is_value(others.iloc[0]) else body
