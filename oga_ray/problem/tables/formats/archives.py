"""What calamine does not tell of a zipped workbook: how large each sheet is before it is read, and
its error cells.

A sheet is read as a full rectangle, so one stray cell far away could exhaust the memory.
"""

import io
import math
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from oga_ray.problem.tables.formats.binary import Errors, errors_in_xlsb
from oga_ray.problem.tables.limits import TooLarge, check_size

_CELL = rb'<(?:\w+:)?c r="([A-Z]{1,3})([0-9]+)"'
_FORMULA = rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)"
_ERROR = re.compile(_CELL + rb'[^>/]* t="e"[^>/]*>(?:' + _FORMULA + rb")?<(?:\w+:)?v>([^<]*)<")
_UNCOMPUTED = re.compile(_CELL + rb'(?![^>]* t="str")[^>/]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


@dataclass
class WorkbookSurvey:
    """A workbook, with what has been found in its sheets before they are read."""

    raw: bytes  # The workbook, as calamine can safely open it.
    # This and the errors go by the sheet's name.
    too_large: dict[str, TooLarge] = field(default_factory=dict)
    errors: dict[str, Errors] = field(default_factory=dict)


def surveyed(raw: bytes, label: str, sheet: str | None) -> WorkbookSurvey:
    """Survey the sheet with this name, or all sheets."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        shared = [name for name in sizes if not re.match(r"xl/(worksheets|media)/|Pictures/", name)]
        check_size(label, sum(sizes[name] for name in shared))
        if "xl/workbook.bin" in sizes:
            _check_binary(archive, label)
            return WorkbookSurvey(raw, errors=errors_in_xlsb(archive))
        survey = WorkbookSurvey(raw)
        members = {name: archive.read(name) for name in shared}
        if xml := members.get("content.xml"):
            # calamine reads all at once.
            for start, end in reversed(_OpenDocument(xml, label, survey).dropped):
                xml = xml[:start] + xml[end:]
                members["content.xml"] = xml
        for name, member in () if xml else _sheets(archive):
            if member in sizes and (sheet is None or name.casefold() == sheet.casefold()):
                try:
                    own = f"{label}, sheet {name!r}"
                    check_size(own, sizes[member] + sum(map(len, members.values())))
                    content = archive.read(member)
                    survey.errors[name] = _of_sheet(content, own)
                    members[member] = content
                except TooLarge as error:
                    survey.too_large[name] = error
    # A copy without the sheets that are too large. calamine is also stricter than Excel about a ZIP
    # file's headers.
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name, content in members.items():
            copy.writestr(name, content)
    survey.raw = file.getvalue()
    return survey


def _check_extent(label: str, rows: int, columns: int) -> None:
    check_size(
        label,
        cells=rows * columns,
        found=f"its cells reach to row {rows:,} and column {columns:,}, but ",
    )


def _sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Yield the name and the file of each sheet of an Excel workbook."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: posixpath.join("/xl", link.attrib["Target"]) for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.attrib.items() if key.endswith("}id")), "")
        yield sheet.attrib["name"], posixpath.normpath(targets.get(link, "")).lstrip("/")


def _column(letters: bytes) -> int:
    """Return the number of a column from its letters, where A is 1."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _of_sheet(xml: bytes, label: str) -> Errors:
    """Check the size of an Excel sheet, and return its error cells.

    A formula that has never been computed is a gap.
    """
    columns = set()
    last = b"0"
    for cell in re.finditer(_CELL + rb"[^>/]*>", xml):
        letters, last = cell.groups()
        columns.add(letters)
    _check_extent(label, int(last), max(map(_column, columns), default=0))
    found = [(c, r, math.nan) for c, r in _UNCOMPUTED.findall(xml)] if b"<f>" in xml else []
    if b' t="e"' in xml:
        found += [(c, r, text.decode()) for c, r, text in _ERROR.findall(xml)]
    return {(int(row) - 1, _column(letters) - 1): cell for letters, row, cell in found}


def _check_binary(archive: zipfile.ZipFile, label: str) -> None:
    """Check the size of each sheet of an .xlsb file, by the record BrtWsDim near its start."""
    for member in archive.infolist():
        if re.fullmatch(r"xl/worksheets/[^/]*\.bin", member.filename):
            check_size(label, member.file_size)
            with archive.open(member) as file:
                if found := re.search(rb"\x94\x01\x10(.{16})", file.read(1024), re.DOTALL):
                    _, rows, _, columns = struct.unpack("<4I", found[1])
                    _check_extent(label, rows + 1, columns + 1)


class _OpenDocument:
    """Counts the cells of content.xml, in which one element can stand for a million."""

    def __init__(self, xml: bytes, label: str, survey: WorkbookSurvey) -> None:
        self.dropped: list[tuple[int, int]] = []  # The bytes within each sheet that is too large.
        self._xml = xml
        self._label = label
        self._survey = survey
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.Parse(xml, True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._first = self._parser.CurrentByteIndex
            self._name = attributes["table:name"]
            self._row = self._rows = self._columns = 0
        elif tag == "table:table-row":
            self._row += int(attributes.get("table:number-rows-repeated", 1))
            self._column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._column += int(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                self._rows = self._row
                self._columns = max(self._columns, self._column)
            if attributes.get("calcext:value-type") == "error":
                self._survey.errors.setdefault(self._name, {})[self._row - 1, self._column - 1] = (
                    "#VALUE!"
                )

    def _end(self, tag: str) -> None:
        if tag == "table:table":
            try:
                _check_extent(f"{self._label}, sheet {self._name!r}", self._rows, self._columns)
            except TooLarge as error:
                self._survey.too_large[self._name] = error
                self.dropped.append(
                    (self._xml.index(b"<", self._first + 1), self._parser.CurrentByteIndex)
                )
