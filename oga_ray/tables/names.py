"""Finding a column by a name that may be spelt a little differently."""

import re
import unicodedata
from collections.abc import Sequence

Wanted = str | tuple[str, ...]  # A name, or several that mean the same.


def spellings(wanted: Wanted) -> tuple[str, ...]:
    return (wanted,) if isinstance(wanted, str) else wanted


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def places(wanted: Wanted, header: Sequence[object]) -> list[int]:
    """Of the columns with just that name, or else with that name in another letter case or spacing."""
    for form in (str.strip, _loose):
        names = set(map(form, spellings(wanted))) - {""}
        if found := [place for place, name in enumerate(header) if form(str(name)) in names]:
            return found
    return []
