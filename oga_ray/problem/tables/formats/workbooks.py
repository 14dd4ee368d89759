"""Excel and OpenDocument workbooks, which calamine reads."""

import io
import struct
import zipfile
import zlib
from dataclasses import replace
from typing import TYPE_CHECKING
from xml.parsers.expat import ExpatError

import pandas as pd

from oga_ray.errors import InputError, require, unknown
from oga_ray.problem.tables import layout
from oga_ray.problem.tables.formats.archives import WorkbookSurvey, surveyed
from oga_ray.problem.tables.formats.binary import errors_in_xls
from oga_ray.problem.tables.header import HEADER_ROWS, SAMPLED_ROWS, Header, Row, candidates, chosen
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.table import Table

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

# The first bytes of a zipped workbook, and of an .xls file.
SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The errors with which the libraries report a damaged file.
_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    ExpatError,
    SyntaxError,
    KeyError,
    ValueError,
)


def from_workbook(raw: bytes, request: Request) -> Table:
    """Read the sheet of a workbook that has the wanted columns."""
    label = request.label
    sheet = request.hints.sheet
    if "EncryptedPackage".encode("utf-16-le") in raw:
        raise InputError(
            f"{label}: the workbook is protected by a password: save a copy without it"
        )
    require("python_calamine", f"{label}: reading a workbook", "python-calamine")
    import python_calamine

    try:
        if raw.startswith(b"PK"):
            survey = surveyed(raw, label, sheet)
        else:
            require("xlrd", f"{label}: reading an .xls file", "xlrd")
            survey = WorkbookSurvey(raw, errors=errors_in_xls(raw, label))
        book = python_calamine.load_workbook(io.BytesIO(survey.raw))
        names = [
            each.name
            for each in book.sheets_metadata
            if each.typ == python_calamine.SheetTypeEnum.WorkSheet
        ]
        own = [name for name in names if sheet is None or name.casefold() == sheet.casefold()]
        heads = {
            name: _rows(book, name, survey, _head_rows(request))
            for name in own
            if name not in survey.too_large
        }
        rivals = {name: candidates(rows, request) for name, rows in heads.items()}
        best = _best_sheet(rivals, own, names, survey, request)
        rows = _rows(book, best, survey, request.hints.last_row)
    except InputError:
        raise
    except (
        *_FAULTS,
        python_calamine.CalamineError,
        OSError,
        EOFError,
        NotImplementedError,
    ) as error:
        raise InputError(f"{label}: cannot read the workbook: {error}") from None
    request = replace(request, label=label if len(names) == 1 else f"{label}, sheet {best!r}")
    header = chosen(rivals[best], request)
    body = [
        row for row in rows if row.number > header.number and layout.is_sample(row.cells, header)
    ]
    frame = pd.DataFrame([row.cells for row in body], [row.number for row in body], dtype=object)
    return layout.table_of(frame, header, request)


def _head_rows(request: Request) -> int:
    return (request.hints.header_row or HEADER_ROWS) + 4 * SAMPLED_ROWS


def _rows(
    book: "CalamineWorkbook", name: str, survey: WorkbookSurvey, count: int | None
) -> list[Row]:
    """Return a sheet's first `count` rows, with their error cells.

    calamine gives an error as an empty cell, and a row of those would go unnoticed.
    """
    rows: list[list[object]] = [
        [*row] for row in book.get_sheet_by_name(name).to_python(False, count)
    ]
    errors = {
        place: cell
        for place, cell in survey.errors.get(name, {}).items()
        if not count or place[0] < count
    }
    width = max([len(rows[0]) if rows else 0, *(column + 1 for _, column in errors)])
    rows += [[] for _ in range(len(rows), max((row + 1 for row, _ in errors), default=0))]
    for row in rows:
        row += [""] * (width - len(row))
    for (index, column), cell in errors.items():
        rows[index][column] = cell
    return [Row(number, cells) for number, cells in enumerate(rows, 1)]


def _best_sheet(
    rivals: dict[str, list[Header]],
    own: list[str],
    names: list[str],
    survey: WorkbookSurvey,
    request: Request,
) -> str:
    """Choose the sheet to read. One that is too large is passed over if another has the columns."""
    label = request.label
    wanted = len(request.wanted)
    headers = {name: found[0] for name, found in rivals.items() if found}
    complete = [name for name, header in headers.items() if wanted and header.matches == wanted]
    if not complete and (
        too_large := [survey.too_large[name] for name in own if name in survey.too_large]
    ):
        raise too_large[0]
    if not rivals:
        raise InputError(f"{label}: {unknown('sheet', request.hints.sheet, names)}")
    tables = [name for name in complete if sum(map(bool, headers[name].names)) > 1]
    if len(tables) > 1:
        listed = ", ".join(map(repr, tables))
        raise InputError(
            f"{label}: the sheets {listed} all have these columns: name one, with --sheet"
        )
    return max(headers, key=lambda name: headers[name].rank, default=next(iter(rivals)))
