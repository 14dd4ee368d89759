"""Finding a column by a name that may be spelt a little differently."""

import re
import unicodedata
from collections.abc import Callable, Sequence

Wanted = str | tuple[str, ...]  # A name, or several that mean the same.
_UNIT = re.compile(r"(?<=\S)\s*(?:\([^()]*(?:\([^()]*\)[^()]*)*\)|\[[^\[\]]*\])\s*$")
_MARK = re.compile(r"^\s*(?:[#%!]+|//|'(?=[-=+@]))\s*(?=\S)")  # Of a comment, or of text in a spreadsheet.


def spellings(wanted: Wanted) -> tuple[str, ...]:
    return (wanted,) if isinstance(wanted, str) else wanted


def no_formula(name: str) -> str:
    """With the mark that keeps a spreadsheet from taking it for a formula. `places` sees through it."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _unmarked(name: str) -> str:
    return _MARK.sub("", name).strip()


def _bare(name: str) -> str:
    return _UNIT.sub("", _unmarked(name))


def places(wanted: Wanted, header: Sequence[object]) -> list[int]:
    """Of the columns with just that name; or else but for a mark before it, a unit after it, letter case or spacing.

    Two units that differ never match.
    """

    def find(own: Callable[[str], str], theirs: Callable[[str], str], form: Callable[[str], str]) -> list[int]:
        sought = {form(own(name)) for name in spellings(wanted)} - {""}
        return [place for place, name in enumerate(header) if form(theirs(str(name))) in sought]

    forms = str.strip, _loose
    readings: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...]
    readings = (str.strip, str.strip), (_unmarked, _unmarked), (_unmarked, _bare), (_bare, _unmarked)
    return next(filter(None, (find(own, theirs, form) for form in forms for own, theirs in readings)), [])
