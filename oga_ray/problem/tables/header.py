"""Which of a file's first rows names the columns: one that has the wanted names, and as many as the
rows below it.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from oga_ray.errors import InputError
from oga_ray.problem.tables.cells import MARK, filled, has_value, is_comment, is_filler, is_value
from oga_ray.problem.tables.names import places
from oga_ray.problem.tables.request import Request

HEADER_ROWS = 200  # The header is looked for among so many rows.
SAMPLED_ROWS = 12  # So many rows below a header show how many columns there are.
# Words before the names, as in "Data: y x".
_LEAD = re.compile(r"\s*(?:\w+\s*:\s|(?i:variables)\s*=)")
# A name with any units that follow it.
_WITH_UNIT = re.compile(
    r"[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]))*(?:\s+@\s+\S+)?"
)


@dataclass(frozen=True)
class Row:
    """One row of a file."""

    number: int  # The number that an editor or a spreadsheet shows.
    cells: Sequence[object]
    line: str | None = None  # The whole line, if the file is text.


@dataclass(frozen=True)
class Header:
    """A way to read one row as names. Headers compare by their `rank`."""

    number: int
    names: list[str]
    matches: int = 0
    fits: bool = True  # The rows below it have a value for each name.
    is_plain: bool = True  # It is no comment, and is split as the rows are.
    is_doubtful: bool = False  # It may as well be a sample.

    @property
    def rank(self) -> tuple[int, ...]:
        return (
            not self.is_doubtful,
            self.matches,
            self.fits,
            len(filled(self.names)) * self.fits,
            self.is_plain,
        )


def candidates(rows: Sequence[Row], request: Request, is_spaced: bool = False) -> list[Header]:
    """Return the ways to read a header that rank best.

    `is_spaced` says that runs of spaces separate the cells, so that none can be empty.
    """
    samples = [
        index for index, row in enumerate(rows) if not is_filler(row.cells) and has_value(row.cells)
    ]
    stated = request.hints.header_row
    if stated == 0:
        width = Counter(len(rows[index].cells) for index in samples[:SAMPLED_ROWS]).most_common(1)
        names = [str(place + 1) for place in range(width[0][0] if width else 0)]
        if samples:
            return [Header(rows[samples[0]].number - 1, names, request.matches(names))]
        return []
    found = []
    is_sample = set(samples)
    for index, row in enumerate(rows):
        is_in_reach = row.number == stated if stated else index < HEADER_ROWS
        if not (is_in_reach and filled(row.cells)):
            continue
        if (
            not stated
            and {index - 1, index} <= is_sample
            and _is_like(row.cells, rows[index - 1].cells)
        ):
            continue
        below = [rows[other] for other in samples if other > index][:SAMPLED_ROWS]
        for names, is_plain in _readings(row, below, is_spaced):
            fits = _fits(names, below, is_spaced)
            if fits or is_plain:
                is_doubtful = not stated and _may_be_a_sample(names, below)
                found.append(
                    Header(row.number, names, request.matches(names), fits, is_plain, is_doubtful)
                )
                if fits:
                    break
    best = max((header.rank for header in found), default=None)
    return [header for header in found if header.rank == best]


def chosen(rivals: Sequence[Header], request: Request) -> Header:
    """Return the one of the `candidates` that is taken, or raise `InputError` with the reason why
    none is.
    """
    label = request.label
    if not rivals:
        stated = request.hints.header_row
        raise InputError(
            f"{label}: row {stated} is empty, so it is no header"
            if stated
            else f"{label}: the table is empty"
        )
    first = rivals[0]
    if first.is_doubtful:
        remedy = (
            "give --header-row 0 to call them 1, 2, 3, ..., "
            "or the number of the row that has the names"
        )
        raise InputError(
            f"{label}: row {first.number} holds values, "
            f"and no header above it names the columns: {remedy}"
        )
    for other in rivals[1:] if first.matches else ():
        if any(places(name, first.names) != places(name, other.names) for name in request.wanted):
            both = f"rows {first.number} and {other.number} both have the names, in other columns"
            raise InputError(f"{label}: {both}: say which is the header, with --header-row")
    # Of two rows with the wanted names in the same places, the upper one is a title, unless it is
    # repeated.
    adjoining = [
        each
        for gap, each in enumerate(rivals)
        if first.matches and each.number == first.number + gap
    ]
    return adjoining[-1] if adjoining else first


def _readings(row: Row, below: Sequence[Row], is_spaced: bool) -> Iterator[tuple[list[str], bool]]:
    """Yield the row as names in each way that it may be meant, and whether that is
    the plain way.
    """
    names = [_name(cell) for cell in row.cells]
    mark = MARK.match(row.line) if row.line else None
    is_marked = bool(mark) and (is_spaced or (is_comment(row.cells) and names[0] != "#"))
    has_units = is_spaced and any(name.startswith(("(", "[")) for name in names)
    if not (is_marked or has_units):
        yield names, True
    if row.line is None:
        return
    line = row.line[mark.end() if mark and is_marked else 0 :].strip()
    if line.startswith('"') and below and (below[0].line or "").lstrip().startswith('"'):
        yield ["", *names], False  # R's write.table has no name for its row names.
    if is_marked and not is_spaced:
        yield [MARK.sub("", names[0], 1).strip(), *names[1:]], False
    lead = _LEAD.match(line)
    texts = [line[lead.end() :], line] if lead else [line]
    for text in texts:
        splits = [re.split(r"\s{2,}|\t", text.strip()), _WITH_UNIT.findall(text)]
        splits[:0] = (
            next(csv.reader([text], delimiter=each, skipinitialspace=True))
            for each in ",;"
            if each in text
        )
        for parts in splits:
            yield [part.strip().strip('"') for part in parts], False
    # It does not fit, and the rows will be refused for their width.
    if is_spaced and (is_marked or has_units):
        yield _WITH_UNIT.findall(line), True


def _name(cell: object) -> str:
    """Return a cell as a name. A workbook holds the year 2021 as 2021.0."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _fits(names: Sequence[str], below: Sequence[Row], is_spaced: bool) -> bool:
    """Return whether the rows below a header have a value for each of its names."""
    if not below:
        return False
    width = Counter(len(row.cells) for row in below).most_common(1)[0][0]
    if is_spaced:
        return len(names) == width
    named = {place for place, name in enumerate(names) if name}
    used = {
        place
        for row in below
        for place, cell in enumerate(row.cells)
        if cell != "" and str(cell).strip()
    }
    is_named = used - {0} <= named or (len(names) == width and 2 * len(used - named) < len(used))
    return is_named and bool(used & named) and (len(names) == width or named <= used)


def _is_like(cells: Sequence[object], above: Sequence[object]) -> bool:
    """Return whether a row goes on with the samples above it."""
    return len(filled(above)) == len(filled(cells)) and sum(map(is_value, above)) >= sum(
        map(is_value, cells)
    )


def _may_be_a_sample(names: Sequence[str], below: Sequence[Row]) -> bool:
    """Return whether these names may as well be values.

    Names that are numbers make a header beside a word above a value, or if they count columns or
    years.
    """
    if not has_value(names):
        return False
    under = below[0].cells if below else ()
    if any(name and not is_value(name) and is_value(cell) for name, cell in zip(names, under)):
        return False
    numbers = [name for name in names if is_value(name)]
    if all(re.search(r"[^\W\d_eEdDTZ]", name) for name in numbers):  # Such as "2theta", or "error".
        return all(
            name.lower() in ("na", "nan", "true", "false") or name[0] == "#" for name in numbers
        )
    start = int(numbers[0]) if numbers[0].isdecimal() else -1
    return not (
        (start == 0 or start > 1000)
        and numbers == [str(start + each) for each in range(len(numbers))]
    )
