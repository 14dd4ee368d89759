"""Rows of totals and statistics, which look like samples."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from oga_ray.errors import InputError
from oga_ray.problem.tables import values
from oga_ray.problem.tables.table import Table

CLOSING_ROWS = 12  # So many last rows may be statistics.
_TOTAL = r"(?:grand |sub ?)?totals?|sum|summe|gesamt"
_STATISTIC = (
    r"average|avg|mean|mittel(?:wert)?|moyenne|median|std\.? "
    r"?(?:dev|err)?(?:iation|or)?|st\.? ?dev|s\.?d|sem|"
    r"standard (?:deviation|error)|var(?:iance)?|min(?:imum)?|max(?:imum)?|count"
)
LABEL = re.compile(rf"(?i)\s*(?:{_TOTAL}|{_STATISTIC})\s*[.:]?\s*")
# A statistic, as it is written, agrees with its rows to this share of their deviation.
ROUNDED = 0.02
BY_HAND = 5000  # Up to so many rows, someone may have added statistics without a label.
COMPARED_COLUMNS = 12  # The most columns whose statistics are compared.
_OF_ROWS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "median": np.median,
    "deviation": np.std,
    "sample deviation": partial(np.std, ddof=1),
    "least": np.min,
    "greatest": np.max,
}


def check_no_summary(frame: pd.DataFrame, table: Table) -> None:
    """Refuse a table with a row of totals or statistics, and say how to leave it
    out or to keep it.
    """
    for row, kind in chain(_labelled(frame), _unlabelled(frame)):
        before, last = frame.index[[row - 1, -1]]
        remedy = f"delete it, or give --last-row {before}; if it is one, give --last-row {last}"
        raise InputError(f"{table.label}: row {frame.index[row]} is {kind} and no sample: {remedy}")


def _labelled(frame: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """Yield the rows with a label such as Mean, unless that is a category and their numbers are no
    statistics.
    """
    closing = frame.tail(CLOSING_ROWS).to_numpy(object)
    for place in range(frame.shape[1]):
        is_text = not pd.to_numeric(frame.iloc[:1, place], errors="coerce").notna().all()
        if not (
            is_text
            or any(isinstance(cell, str) and LABEL.fullmatch(cell) for cell in closing[:, place])
        ):
            continue
        texts = frame.iloc[:, place].astype(str)
        found = np.flatnonzero(texts.str.fullmatch(LABEL.pattern)).tolist()
        for row in found[:1] if found and found[0] else ():
            label = texts.iloc[row].strip()
            is_category = is_text and (row < 2 or texts.iloc[:row].duplicated().any())
            if re.match(f"(?i){_TOTAL}", label):
                yield row, "a total"
            elif not is_category or _statistics(_numbers(frame), row, row):
                yield row, f"a statistic, {label!r},"


def _unlabelled(frame: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """Yield the last rows that are a mean which stands apart, or above a deviation.

    A mean alone may be the centre point of a design.
    """
    if len(frame) > BY_HAND or (numbers := _numbers(frame)).shape[1] < 2:
        return
    for row in range(max(1, len(frame) - CLOSING_ROWS), len(frame)):
        is_apart = frame.index[row] > frame.index[row - 1] + 1
        below = _statistics(numbers, row + 1, row) if row + 1 < len(frame) else set()
        if "mean" in _statistics(numbers, row, row) and (
            is_apart or below & {"deviation", "sample deviation"}
        ):
            yield row, "the mean of the rows above"


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    """Return the columns that have numbers, with NaN for their other cells."""
    texts = (
        values.plain(frame.iloc[:, place].astype(str))
        for place in range(min(frame.shape[1], COMPARED_COLUMNS))
    )
    found = np.column_stack(
        [max((values.numbers(each, mark) for mark in ".,"), key=pd.Series.count) for each in texts]
    )
    return found[:, np.isfinite(found[0])]


def _statistics(numbers: np.ndarray, row: int, count: int) -> set[str]:
    """Return the names of the statistics of the first `count` rows that give every number in this
    row.
    """
    varies = (numbers[:count] != numbers[0]).any(0)
    is_used = np.isfinite(numbers[:count]).all(0) & np.isfinite(numbers[row]) & varies
    above = numbers[:count, is_used]
    own = numbers[row, is_used]
    if count < 3 or not is_used.any():
        return set()
    return {
        name
        for name, of in _OF_ROWS.items()
        if (np.abs(of(above, axis=0) - own) <= ROUNDED * above.std(0)).all()
    }
