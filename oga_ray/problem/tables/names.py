"""Finding a column by a name that may be spelt a little differently."""

import re
import unicodedata
from collections.abc import Callable, Sequence

Wanted = str | tuple[str, ...]  # A name, or several that mean the same.
# A unit in brackets at the end of a name.
_UNIT = re.compile(r"(?<=\S)\s*(?:\([^()]*(?:\([^()]*\)[^()]*)*\)|\[[^\[\]]*\])\s*$")
# The mark of a comment, or of text in a spreadsheet.
_MARK = re.compile(r"^\s*(?:[#%!]+|//|'(?=[-=+@]))\s*(?=\S)")


def spellings(wanted: Wanted) -> tuple[str, ...]:
    return (wanted,) if isinstance(wanted, str) else wanted


def no_formula(name: str) -> str:
    """Add the mark that keeps a spreadsheet from taking a name for a formula.

    `places` sees through it.
    """
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _unmarked(name: str) -> str:
    return _MARK.sub("", name).strip()


def _bare(name: str) -> str:
    return _UNIT.sub("", _unmarked(name))


def places(wanted: Wanted, header: Sequence[object]) -> list[int]:
    """Return the places of the columns that have a name, by the strictest reading that finds any.

    The later readings ignore a mark before the name, a unit after it, letter case and spacing. Two
    units that differ never match.
    """
    readings: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str.strip, str.strip),
        (_unmarked, _unmarked),
        (_unmarked, _bare),
        (_bare, _unmarked),
    ]
    for form in (str.strip, _loose):
        for own, theirs in readings:
            sought = {form(own(name)) for name in spellings(wanted)} - {""}
            found = [
                place for place, name in enumerate(header) if form(theirs(str(name))) in sought
            ]
            if found:
                return found
    return []
