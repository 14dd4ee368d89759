"""Rows of totals and statistics, which look like samples."""

import re

import numpy as np
import pandas as pd

from oga_ray.errors import InputError
from oga_ray.tables import values
from oga_ray.tables.table import Table

CLOSING_ROWS = 12
_TOTAL = r"(?:grand |sub ?)?totals?|sum|summe|gesamt"
_STATISTIC = (
    r"average|avg|mean|mittel(?:wert)?|moyenne|median|std\.? ?(?:dev|err)?(?:iation|or)?|st\.? ?dev|s\.?d|sem|"
    r"standard (?:deviation|error)|var(?:iance)?|min(?:imum)?|max(?:imum)?|count"
)
LABEL = re.compile(rf"(?i)\s*(?:{_TOTAL}|{_STATISTIC})\s*[.:]?\s*")
ROUNDED = 0.02  # Of a column's deviation: how closely a statistic, as it is written, agrees with its rows.


def check_no_summary(frame: pd.DataFrame, table: Table) -> None:
    """Refuse a row with a label such as Mean, unless the label is a category and the numbers are no statistics."""
    closing = frame.tail(CLOSING_ROWS).to_numpy(object)
    for place in range(frame.shape[1]):
        labels = frame.iloc[:, place]
        is_text = not pd.to_numeric(labels.head(1), errors="coerce").notna().all()
        if not (is_text or any(isinstance(cell, str) and LABEL.fullmatch(cell) for cell in closing[:, place])):
            continue
        texts = labels.astype(str)
        for row in np.flatnonzero(texts.str.fullmatch(LABEL.pattern))[:1]:
            label = texts.iloc[row].strip()
            is_category = (is_text and texts.iloc[:row].duplicated().any()) or row < 2
            if row and (_are_statistics(frame, row) or not is_category or re.fullmatch(f"(?i){_TOTAL}", label)):
                number = frame.index[row]
                kind = "a total" if re.match(f"(?i){_TOTAL}", label) else f"a statistic, {label!r},"
                remedy = f"delete it, or give --last-row {number - 1}; if it is one, give --last-row {frame.index[-1]}"
                raise InputError(f"{table.label}: row {number} is {kind} and no sample: {remedy}")


def _are_statistics(frame: pd.DataFrame, row: int) -> bool:
    """Whether one statistic of the rows above gives every number in this row."""
    verdicts = []
    for place in range(frame.shape[1]):
        texts = values.plain(frame.iloc[: row + 1, place].astype(str))
        numbers = max((values.numbers(texts, mark) for mark in ".,"), key=pd.Series.count).to_numpy()
        if row > 2 and np.isfinite(numbers).all() and np.ptp(above := numbers[:-1]):
            found = (
                above.sum(),
                above.mean(),
                np.median(above),
                above.std(),
                above.std(ddof=1),
                above.min(),
                above.max(),
            )
            verdicts.append(np.abs(np.array(found) - numbers[-1]) <= ROUNDED * above.std())
    return bool(verdicts) and bool(np.all(verdicts, axis=0).any())
