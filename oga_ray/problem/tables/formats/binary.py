"""The error cells of Excel's binary workbooks, .xls and .xlsb, which calamine gives
as empty ones.
"""

import io
import posixpath
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from oga_ray.errors import InputError

# The text of each error cell, by its row and column, from 0.
Errors = dict[tuple[int, int], object]

ROW = 0  # The number of the record BrtRowHdr in [MS-XLSB].
ERROR_CELLS = (3, 11)  # The numbers of the records BrtCellError and BrtFmlaError.
SHEET = 156  # The number of the record BrtBundleSh.


def errors_in_xls(raw: bytes, label: str) -> dict[str, Errors]:
    """Return the error cells of each sheet of an .xls file."""
    import xlrd  # Only this format needs it.

    try:
        book = xlrd.open_workbook(
            file_contents=raw,
            logfile=io.StringIO(),
            ragged_rows=True,
            ignore_workbook_corruption=True,
        )
    except Exception as error:  # xlrd reports a damaged file by whatever goes wrong first.
        raise InputError(f"{label}: cannot read the workbook: {error}") from None
    found: dict[str, Errors] = {}
    for sheet in book.sheets():
        errors = found[sheet.name] = {}
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    errors[row, column] = _text_of(sheet.cell_value(row, column))
    return found


def errors_in_xlsb(archive: zipfile.ZipFile) -> dict[str, Errors]:
    """Return the error cells of each sheet of an .xlsb file."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
    members = {
        link.attrib["Id"]: posixpath.join("/xl", link.attrib["Target"]).lstrip("/")
        for link in links
    }
    found = {}
    for kind, content in _records(archive.read("xl/workbook.bin")):
        if kind == SHEET:
            link, rest = _wide_string(content[8:])
            name, _ = _wide_string(rest)
            if members.get(link, "").startswith("xl/worksheets/"):
                found[name] = _errors_in_sheet(archive.read(members[link]))
    return found


def _errors_in_sheet(data: bytes) -> Errors:
    errors: Errors = {}
    row = 0
    for kind, content in _records(data):
        if kind == ROW:
            (row,) = struct.unpack_from("<I", content)
        elif kind in ERROR_CELLS:
            column, _, code = struct.unpack_from("<IIB", content)
            errors[row, column] = _text_of(code)
    return errors


def _text_of(code: int) -> str:
    """Return what Excel shows for the error with this code. Both formats have the same codes."""
    import xlrd

    return xlrd.error_text_from_code.get(code, "#VALUE!")


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the content of each record in a part of an .xlsb file."""
    position = 0
    while position < len(data):
        kind, position = _number_at(data, position)
        size, position = _number_at(data, position)
        yield kind, data[position : position + size]
        position += size


def _number_at(data: bytes, position: int) -> tuple[int, int]:
    """Return a number that has seven bits in each of up to four bytes, and the
    position after it.
    """
    number = 0
    for index, byte in enumerate(data[position : position + 4]):
        number |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return number, position + index + 1
    raise ValueError("a record is cut short")


def _wide_string(content: bytes) -> tuple[str, bytes]:
    """Return the string with which these bytes begin, and the bytes after it."""
    (length,) = struct.unpack_from("<I", content)
    end = 4 + 2 * length
    return content[4:end].decode("utf-16-le"), content[end:]
