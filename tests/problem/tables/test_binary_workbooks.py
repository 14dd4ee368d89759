"""Error cells in .xls and .xlsb files are refused, as those of other workbooks are."""

import io
import struct

import pytest
import xlwt

import oga_ray as oga
from oga_ray.api.problem import definition_of
from tests.problem.tables.test_exports_of_others import zipped
from tests.problem.tables.test_tables import loaded

REF = 0x17  # Excel's code of #REF!.
ROWS = [["x", "y"], *([float(x), float(x * x % 7)] for x in range(1, 7))]


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for number, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            if cell == "#REF!":
                sheet.row(number).set_cell_error(column, REF)
            else:
                sheet.write(number, column, cell)
    book.save(file := io.BytesIO())
    return file.getvalue()


def xlsb(rows):
    """By [MS-XLSB], with only the records that a reader needs."""

    def record(kind, content=b""):
        return (
            bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128])
            + bytes([len(content)])
            + content
        )

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(column, value):
        place = struct.pack("<II", column, 0)
        if value == "#REF!":
            return record(3, place + bytes([REF]))
        return (
            record(6, place + wide(value))
            if isinstance(value, str)
            else record(5, place + struct.pack("<d", value))
        )

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 1)) + record(145)
    for number, cells in enumerate(rows):
        sheet += record(0, struct.pack("<I", number) + bytes(13)) + b"".join(
            map(cell, range(2), cells)
        )
    book = (
        record(131)
        + record(143)
        + record(156, bytes(8) + wide("rId1") + wide("data"))
        + record(144)
        + record(132)
    )
    link = '<Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
    members = {
        "[Content_Types].xml": "<Types/>",
        "xl/workbook.bin": book,
        "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
        "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
    }
    return zipped(**members)


@pytest.mark.parametrize("written", [xls, xlsb])
def test_a_clean_one_is_read_and_rows_of_errors_are_named(tmp_path, written):
    name = f"a.{written.__name__}"
    errors = [["#REF!", "#REF!"]] * 2
    assert definition_of(
        loaded(tmp_path, name, written(ROWS), target="y")
    ).samples.values.tolist() == [
        1,
        4,
        2,
        2,
        4,
        1,
    ]
    for rows, number in (([*ROWS, *errors], 8), ([*ROWS[:3], *errors, *ROWS[3:]], 4)):
        with pytest.raises(oga.InputError, match=f"row {number}: '#REF!' is no number"):
            loaded(tmp_path, name, written(rows), target="y")
    assert loaded(tmp_path, name, written([*ROWS, *errors]), target="y", last_row=7).dim == 1


@pytest.mark.parametrize("written", [xls, xlsb])
def test_a_damaged_one_is_refused(tmp_path, written):
    with pytest.raises(oga.InputError, match="cannot read the workbook"):
        loaded(tmp_path, f"a.{written.__name__}", written(ROWS)[:300], target="y")
