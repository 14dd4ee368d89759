"""What a single cell or row looks like, before any column is known."""

import re
from collections.abc import Sequence

from oga_ray.problem.tables import times, values

# The texts of a spreadsheet's error cells.
ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
MARK = re.compile(r"\s*(?:#+|%+|!+|//)")  # The marks that start a comment.
_RULE = re.compile(r"[-=_*:|+\s]*[-=_*`]{3}[-=_*:|+\s]*")
_NUMBER = re.compile(
    r"[-+(]?[.,]?[0-9][^/]*|[-+]?inf(?:inity)?|true|false|[0-9]+(?:/[0-9]+)+", re.IGNORECASE
)


def filled(cells: Sequence[object]) -> list[str]:
    """Return the text of each cell that is not empty."""
    return [text for cell in cells if (text := str(cell).strip())]


def is_value(cell: object) -> bool:
    """Return whether a cell starts like a number or is a date, or stands for a missing one."""
    text = str(cell).translate(values.PLAIN).strip()
    # A dash is also the unit of a pure number.
    is_gap = text.lower() in values.GAPS and text not in (
        "",
        "-",
        "--",
    )
    return is_gap or text in ERRORS or bool(_NUMBER.fullmatch(text)) or times.looks_like_date(text)


def has_value(cells: Sequence[object]) -> bool:
    return any(map(is_value, cells))


def is_comment(cells: Sequence[object]) -> bool:
    """Return whether a row is a comment.

    A mark that is a cell of its own makes none, and nor does one that starts a label, as # does in
    #1.
    """
    texts = filled(cells)
    if not texts or texts[0] in ERRORS or not (mark := MARK.match(texts[0])):
        return False
    rest = texts[0][mark.end() :]
    return len(texts) == 1 or rest[:1].isspace() or not rest


def is_filler(cells: Sequence[object]) -> bool:
    """Return whether a row is empty, a rule or a comment."""
    text = "".join(filled(cells))
    return not text or bool(_RULE.fullmatch(text)) or is_comment(cells)
