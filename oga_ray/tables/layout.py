"""Where the table is among a sheet's rows: below any title, and without the rows that hold no sample."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from oga_ray.errors import InputError
from oga_ray.tables import values
from oga_ray.tables.names import Wanted, places
from oga_ray.tables.table import Table

HEADER_ROWS = 200  # The header is looked for among this many.
Row = tuple[int, Sequence[object]]  # With its number, as an editor or a spreadsheet shows it.
_TOTAL = re.compile(r"(?i)\s*(?:(?:grand |sub)?totals?|sum|summe|gesamt|average|mean)\s*:?\s*")
_RULE = re.compile(r"[-=_*:|+\s]*[-=_*`]{3}[-=_*:|+\s]*")
_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")


def _filled(cells: Sequence[object]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def _has_value(cells: Sequence[object]) -> bool:
    texts = values.plain(pd.Series(_filled(cells), dtype=object))
    is_gap = texts.str.lower().isin(values.GAPS - {"-", "--"}) | texts.isin(_ERRORS)
    return bool((texts.str.match(r"[-+(]?[.,]?[0-9][^/]*$") | is_gap).any()) or any(map(values.looks_like_date, texts))


def _are_units(cells: Sequence[object], below: Sequence[object]) -> bool:
    """Words above values only. A word above a word is a label, so that row is a sample with gaps."""
    labelled = [under for cell, under in zip(cells, below) if str(cell).strip()]
    return not _has_value(cells) and _has_value(below) and all(_has_value([under]) for under in labelled)


def best_header(rows: Sequence[Row], wanted: Sequence[Wanted]) -> tuple[tuple[int, int], int]:
    """How good the most likely header is, by the wanted names that it has and then by its width; and its place."""
    scores = [
        (sum(bool(places(name, cells)) for name in wanted), len(_filled(cells))) for _, cells in rows[:HEADER_ROWS]
    ]
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def table_among(rows: Sequence[Row], wanted: Sequence[Wanted], label: str, separator: str | None = None) -> Table:
    (matches, width), start = best_header(rows, wanted)
    if not width:
        raise InputError(f"{label}: the table is empty")
    header = [str(name).strip() for name in rows[start][1]]
    if not matches and _has_value(header):
        raise InputError(f"{label}: row {rows[start][0]} holds values, and no header above it names the columns")
    body = list(_samples(rows[start + 1 :], header))
    if len(body) > 1 and _are_units(body[0][1], body[1][1]):
        del body[0]
    if not body:
        raise InputError(f"{label}: there is no row below the header")
    if any(_TOTAL.fullmatch(text) for text in _filled(body[-1][1])) and not any(
        _TOTAL.fullmatch(text) for text in _filled(body[0][1])
    ):
        raise InputError(f"{label}: row {body[-1][0]} is a total and no sample: delete it")
    for number, cells in body:
        if len(cells) > len(header) and _filled(cells[len(header) :]):
            raise InputError(f"{label}: row {number} has {len(cells)} cells, and the header has only {len(header)}")
    padding = [""] * len(header)
    cells = [row if len(row) == len(header) else [*row, *padding][: len(header)] for _, row in body]
    frame = pd.DataFrame(cells, [number for number, _ in body], header, dtype=object)
    is_used = [bool(name) or bool(_filled(frame.iloc[:, place].unique())) for place, name in enumerate(header)]
    return Table(frame.loc[:, is_used], label, separator)


def _samples(rows: Iterable[Row], header: list[str]) -> Iterable[Row]:
    """Without empty rows, rules, comments and repeats of the header."""
    names = _filled(header)
    for number, cells in rows:
        if cells and str(cells[0])[:1].isdigit():
            yield number, cells
        elif (texts := _filled(cells)) and texts != names and not _RULE.fullmatch("".join(texts)):
            is_comment = re.match(r"#(?:\s|$)", texts[0]) or (len(texts) == 1 < len(names) and texts[0][0] == "#")
            if not is_comment or texts[0] in _ERRORS:
                yield number, cells
