"""CSV, TSV, Excel and Parquet files."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import python_calamine

from oga_ray.errors import InputError, unknown
from oga_ray.tables.encodings import decode
from oga_ray.tables.layout import HEADER_ROWS, Row, best_header, table_among
from oga_ray.tables.names import Wanted
from oga_ray.tables.table import Table

SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
MAX_BYTES = 200_000_000  # Each cell of a text is a Python string at first, so this takes some gigabytes.
MAX_CELLS = 20_000_000
SEPARATORS = ("\t", ";", ",", "|", " ")  # A comma may be a decimal one, so the others go first.


def read_table(label: str, wanted: Sequence[Wanted], sheet: str | None = None) -> Table:
    """The table whose header has the `wanted` names. The content decides how it is read, and not the suffix."""
    try:
        with Path(label).expanduser().open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{label}: cannot read the table: {error.strerror}") from None
    _check_size(label, len(raw))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(raw, label, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{label}: is no workbook, so it has no sheet {sheet!r}")
    is_parquet = raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or label.lower().endswith(".parquet"))
    return _from_parquet(raw, label) if is_parquet else _from_text(decode(raw, is_western=True), label, wanted)


def _check_size(label: str, size: int = 0, cells: int = 0) -> None:
    if size > MAX_BYTES or cells > MAX_CELLS:
        raise InputError(
            f"{label}: a table may have {MAX_BYTES // 10**6} MB, unpacked, and {MAX_CELLS:,} cells at most; "
            "give larger data to Problem.from_samples"
        )


def _from_parquet(raw: bytes, label: str) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        _check_size(label, cells=file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read(use_pandas_metadata=True).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{label}: cannot read the Parquet file: {str(error).splitlines()[0]}") from None
    if not len(frame):
        raise InputError(f"{label}: the table is empty")
    return Table(frame.reset_index(allow_duplicates=True) if all(frame.index.names) else frame, label)


def _from_text(text: str, label: str, wanted: Sequence[Wanted]) -> Table:
    def rows(separator: str, is_strict: bool) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=is_strict)
        start = 1
        try:
            for cells in reader:
                yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            if is_strict:
                raise InputError(f"{label}: row {start} has a stray quotation mark, or is no text ({error})") from None

    if stated := re.match(r'"?sep=(.)"?(?=\n)', text):
        separator, text = stated[1], text[stated.end() :]
    else:
        scores = {each: best_header(list(islice(rows(each, False), HEADER_ROWS)), wanted)[0] for each in SEPARATORS}
        # Spaces split the words of a title too, so they count only by the names that they reveal.
        separator = max(SEPARATORS, key=lambda each: (scores[each][0], scores[each][1] * (each != " ")))
    _check_size(label, cells=text.count(separator) * (separator != " ") + text.count("\n"))
    text = re.sub(rf'" +(?=[\n{re.escape(separator)}]|$)', '"', text) if separator != " " else text
    return table_among(list(rows(separator, True)), wanted, label, separator)


def _from_workbook(raw: bytes, label: str, wanted: Sequence[Wanted], sheet: str | None) -> Table:
    try:
        if raw.startswith(b"PK"):
            _check_unpacked_size(raw, label)
        book = python_calamine.load_workbook(io.BytesIO(raw))
        names = [each.name for each in book.sheets_metadata if each.typ == python_calamine.SheetTypeEnum.WorkSheet]
        chosen = [name for name in names if sheet is None or name.casefold() == sheet.casefold()]
        sheets = {name: list(enumerate(book.get_sheet_by_name(name).to_python(False), 1)) for name in chosen}
    except (python_calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{label}: cannot read the workbook: {error}") from None
    if not sheets:
        raise InputError(f"{label}: {unknown('sheet', sheet, names)}")
    scores = {name: best_header(rows, wanted)[0] for name, rows in sheets.items()}
    best = max(scores, key=scores.__getitem__)
    rivals = [name for name, score in scores.items() if wanted and score[0] == len(wanted) and score[1] > 1]
    if len(rivals) > 1:
        listed = ", ".join(map(repr, rivals))
        raise InputError(f"{label}: the sheets {listed} all have these columns: name one as sheet")
    return table_among(sheets[best], wanted, label if len(names) == 1 else f"{label}, sheet {best!r}")


def _check_unpacked_size(raw: bytes, label: str) -> None:
    """A sheet is read as a full rectangle, so one stray cell far away could exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_size(label, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            cells = re.findall(rb'<(?:\w+:)?c r="([A-Z]{1,3})([0-9]+)"[^>/]*>', archive.read(name))
            letters = max((column for column, _ in cells), key=lambda column: (len(column), column), default=b"")
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            _check_size(label, cells=columns * (int(cells[-1][1]) if cells else 0))
