"""Tables as text. If a file is not clean, Arrow splits its rows, or `csv` does if quotes hide
separators.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from oga_ray.errors import InputError
from oga_ray.problem.tables import layout
from oga_ray.problem.tables.formats.clean import clean_frame
from oga_ray.problem.tables.header import HEADER_ROWS, SAMPLED_ROWS, Header, Row, candidates, chosen
from oga_ray.problem.tables.limits import check_size
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.summaries import CLOSING_ROWS, LABEL
from oga_ray.problem.tables.table import Table

# The separators that are tried. A comma may be a decimal one, so the others go first.
SEPARATORS = ("\t", ";", ",", "|", " ")
HEAD = 1 << 20  # The number of characters in which the header is looked for.
BLOCK = 1 << 23  # The characters that are split at once, which bounds the memory.
BLOCK_ROWS = 1 << 16  # The rows that are parsed at once if quotes hide separators.
Block = tuple[np.ndarray, pa.ListArray]  # The numbers of some rows, and their cells.


def from_text(text: str, request: Request) -> Table:
    """Read a table from text, with the separator and the header that fit the request best."""
    if "\0" in text[:HEAD].strip("\0"):
        raise InputError(f"{request.label}: is no text, nor a workbook or a Parquet file")
    separators: tuple[str, ...] = SEPARATORS
    if stated := re.match(r'"?sep=(.)"?(?=\n)', text):
        separators = (stated[1],)
        text = text[stated.end() :]
    head = _head(text, request)
    rows = {
        each: list(_rows(head, each))
        for each in separators
        if each in head or each == separators[0]
    }
    rivals = {each: candidates(own, request, each == " ") for each, own in rows.items()}
    separator = max(rivals, key=lambda each: _merit(each, rivals[each][0]) if rivals[each] else ())
    header = chosen(rivals[separator], request)
    below = [row for row in rows[separator] if row.number > header.number]
    first = below[0].number if below else head.count("\n") + 2
    last = request.hints.last_row
    start = _offset(text, first)
    end = _offset(text, last + 1) if last else len(text)
    while end > start and text[end - 1] in "\0\n":
        end -= 1
    body = text[start:end]
    used = request.used(header.names)
    count = body.count("\n") + 1
    check_size(request.label, cells=count * len(used))
    kept = sorted({0, *used, *_labelled(body, separator)} & {*range(len(header.names))})
    frame = clean_frame(
        pa.py_buffer(body.encode()),
        count,
        below[:SAMPLED_ROWS],
        len(header.names),
        kept,
        separator,
        request.hints.decimal,
    )
    if frame is None:
        try:
            parts = [
                _columns(block, kept, header, request, separator)
                for block in _split(body, separator, first)
            ]
        except _HiddenSeparator:
            blocks = _parsed(body, separator, first, request.label)
            parts = [_columns(block, kept, header, request, separator) for block in blocks]
        frame = pd.concat(parts) if parts else pd.DataFrame()
    return layout.table_of(frame, header, request, separator)


def _merit(separator: str, header: Header) -> tuple[float, ...]:
    """Rank a separator by its best header.

    Spaces also lie within names and dates, so many columns are no reason to take them.
    """
    is_sure, matches, fits, width, is_plain = header.rank
    return (
        is_sure,
        matches,
        fits,
        is_plain and width > 1,
        min(width, 1.5) if separator == " " else width,
    )


def _offset(text: str, number: int) -> int:
    """Return the offset at which the line of this number starts."""
    position = 0
    for _ in range(number - 1):
        position = text.find("\n", position) + 1
        if not position:
            return len(text)
    return position


def _head(text: str, request: Request) -> str:
    """Return the whole lines that may hold the header and the first samples."""
    start = _offset(text, request.hints.header_row or 1)
    head = text[
        : min(
            start + HEAD,
            _offset(text, (request.hints.header_row or HEADER_ROWS) + 4 * SAMPLED_ROWS),
        )
    ]
    if len(head) < len(text) and head.count("\n", start) < 2:
        raise InputError(f"{request.label}: a row may have {HEAD // 2:,} characters at most")
    return head[: head.rfind("\n")] if len(head) < len(text) else head


def _reader(text: str, separator: str, is_strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's cells, after the number of lines above it."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    elif is_strict:
        text = re.sub(rf'" +(?=[\n{re.escape(separator)}]|$)', '"', text)
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=is_strict
    )
    above = 0
    try:
        for cells in reader:
            yield above, cells
            above = reader.line_num
    except csv.Error as error:
        if is_strict:
            raise csv.Error(above, error) from None


def _rows(head: str, separator: str) -> Iterator[Row]:
    lines = head.split("\n")
    return (Row(above + 1, cells, lines[above]) for above, cells in _reader(head, separator, False))


def _labelled(body: str, separator: str) -> set[int]:
    """Return the columns in which one of the last rows may be called a statistic."""
    rows = _reader(
        "\n".join(body[-HEAD:].rsplit("\n", CLOSING_ROWS)[-CLOSING_ROWS:]), separator, False
    )
    return {place for _, cells in rows for place, cell in enumerate(cells) if LABEL.fullmatch(cell)}


class _HiddenSeparator(Exception):
    """A quoted cell holds a separator, a line break or a quotation mark."""


def _split(body: str, separator: str, first: int) -> Iterator[Block]:
    """Split the body into cells with Arrow, block by block. Its `first` line has that number."""
    start = 0
    while start < len(body):
        end = body.find("\n", start + BLOCK)
        block = body[start : end if end > 0 else None]
        lines = pc.split_pattern(pa.array([block]), "\n").values
        if separator == " ":
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, separator)
        if '"' in block:
            cells = pc.ascii_trim_whitespace(rows.values)
            if not pc.all(pc.match_substring_regex(cells, r'^(?:"[^"]*"|[^"]*)$')).as_py():
                raise _HiddenSeparator
            rows = pa.ListArray.from_arrays(rows.offsets, pc.ascii_trim(cells, '"'))
        yield first + np.arange(len(rows)), rows
        start += len(block) + 1
        first += len(rows)


def _parsed(body: str, separator: str, first: int, label: str) -> Iterator[Block]:
    """Split the body into cells with `csv`, which is slower but follows quotation marks."""
    rows = _reader(re.sub(r"(?m)^[#%] .*", "", body), separator, True)
    try:
        while block := list(islice(rows, BLOCK_ROWS)):
            above, cells = zip(*block)
            yield first + np.array(above), pa.array(cells, pa.list_(pa.string()))
    except csv.Error as error:
        above, cause = error.args
        raise InputError(
            f"{label}: row {first + above} has a stray quotation mark, or is no text ({cause})"
        ) from None


def _columns(
    block: Block, kept: list[int], header: Header, request: Request, separator: str
) -> pd.DataFrame:
    """Return the samples among these rows.

    Only a row of another width, or one that starts unlike a sample, is looked at alone.
    """
    numbers, rows = block
    width = len(header.names)
    offsets = rows.offsets.to_numpy()
    cells = pa.concat_arrays([rows.values, pa.array([""])])
    lengths = np.diff(offsets)

    def column(place: int) -> pa.Array:
        return cells.take(np.where(lengths > place, offsets[:-1] + place, len(cells) - 1))

    columns = {place: column(place) for place in kept}
    starts = pc.ascii_ltrim(columns[0], " +-.")
    is_usual = pc.ascii_is_alnum(pc.utf8_slice_codeunits(starts, 0, 1))
    is_usual = pc.and_(is_usual, pc.not_equal(starts, header.names[0])).to_numpy(False)
    is_usual &= (lengths == width) | (
        (lengths == width + 1) & (pc.binary_length(column(width)).to_numpy() == 0)
    )
    is_kept = is_usual.copy()
    for row in np.flatnonzero(~is_usual):
        own = rows[row].as_py()
        if layout.is_sample(own, header):
            layout.check_width(numbers[row], own, header, request, separator == " ")
            is_kept[row] = True
    frame = pd.DataFrame(
        {place: pd.array(own, "string[pyarrow]") for place, own in columns.items()}, numbers
    )
    return frame if is_kept.all() else frame[is_kept]
