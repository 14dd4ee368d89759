"""Files as solvers, loggers and spreadsheets write them."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.problem.tables import limits
from tests.problem.tables.test_tables import lines, loaded, workbook
from tests.support import command

X = [1.0, 2.0, 3.0, 4.0, 5.0]
Y = [7.5, 2.0, 9.0, 4.25, 8.0]
SPACED = [f"  {x:g}   {y}\t {x * y}" for x, y in zip(X, Y)]
COMMAS = [f"{x:g},{y}" for x, y in zip(X, Y)]
CSV = lines("x,y", *COMMAS).encode()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def open_document(**sheets):
    def cell(value):
        kind = (
            f'"string"><text:p>{value}</text:p'
            if isinstance(value, str)
            else f'"float" office:value="{value}"'
        )
        return f"<table:table-cell office:value-type={kind}></table:table-cell>"

    def row(cells):
        return (
            cells
            if isinstance(cells, str)
            else f"<table:table-row>{''.join(map(cell, cells))}</table:table-row>"
        )

    spaces = " ".join(
        f'xmlns:{s}="urn:oasis:names:tc:opendocument:xmlns:{s}:1.0"'
        for s in ("office", "table", "text")
    )
    tables = "".join(
        f'<table:table table:name="{n}">{"".join(map(row, r))}</table:table>'
        for n, r in sheets.items()
    )
    body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    content = f"<office:document-content {spaces}>{body}</office:document-content>"
    others = {"content.xml": content, "META-INF/manifest.xml": "<manifest/>"}
    return zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **others)


STRAY = (
    '<table:table-row table:number-rows-repeated="1000000">'
    "<table:table-cell/></table:table-row><table:table-row>"
    '<table:table-cell table:number-columns-repeated="900"/>'
    '<table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
)
CELLS = [["x", "y"], *zip(X, Y)]


def with_stray_sheet():
    book = openpyxl.load_workbook(io.BytesIO(workbook(CELLS, [["note"]])))
    book["Sheet1"]["Z1000000"] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_other_time(archive):
    """In the local header of its first file than in its directory, as some programs leave it."""
    return archive[:10] + bytes([archive[10] ^ 1]) + archive[11:]


READ = {
    "headers that differ": with_other_time(workbook(CELLS)),
    "savetxt": lines("# x y z", *SPACED),
    "savetxt with commas": lines("# x y", *COMMAS),
    "mark without a space": lines("#x y z", "#m K degT", *SPACED),
    "commented names": lines("# made by a script", "# x,y", *COMMAS),
    "units": lines("x (s)   y [bar]   T (K)", *SPACED),
    "units after one space": lines("x (m / s) y (W/(m K)) T", *SPACED),
    "multiphysics": lines(
        "% Model:  rod.mph", "% Nodes:  5", "% x     y (K)     heat flux (W) @ t=0", *SPACED
    ),
    "reference data": lines(
        "Data:  1 Response  (y)", "  y = b1*x + e", "b1 = 5 2.5 0.1", "Data:  x  y  z", *SPACED
    ),
    "title": lines("y against x on the rig", "x y z", *SPACED),
    "comment with the names": lines(
        "# columns: x, y, and more, see notes", "x,y", *COMMAS, "#9,9", "# end"
    ),
    "row names": lines(
        '"x" "y"', *(f'"{row}" {x} {y}' for row, (x, y) in enumerate(zip(X, Y), 11))
    ),
    "categories": lines(
        "x,y,grade", *map(",".join, zip(COMMAS, ["Good", "Poor", "Good", "Poor", "Average"]))
    ),
    "quoted text": lines("x,y,note", *(f'{row},"a, b\nand ""c"""' for row in COMMAS)),
    "markdown": lines("| x | y |", "|---|---|", *(f"| {x} | {y} |" for x, y in zip(X, Y))),
    "spaces in names and dates": lines(
        "the time, x, y", *(f"2024-01-01 12:00, {x}, {y}" for x, y in zip(X, Y))
    ),
    "decimal commas and spaces": lines(
        "x y", *(f"{x:g} {y}".replace(".", ",") for x, y in zip(X, Y))
    ),
    "tecplot": lines('TITLE = "rod"', 'VARIABLES = "x", "y", "z"', "ZONE I=5, F=POINT", *SPACED),
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV, 1),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "zip": zipped(table=CSV),
    "stray cell on another sheet": with_stray_sheet(),
    "stray cell on another open sheet": open_document(notes=[["note"], STRAY], data=CELLS),
}


@pytest.mark.parametrize("name", READ)
def test_the_columns_are_those_that_were_meant(tmp_path, name):
    samples = definition_of(loaded(tmp_path, "table", READ[name], target="y", inputs=["x"])).samples
    assert (samples.x[:, 0].tolist(), samples.values.tolist()) == (X, Y)


def test_what_was_taken_is_reported(tmp_path):
    content = lines("Rig 3", "x (s),y", *COMMAS[:2], "", *COMMAS[2:])
    summary = definition_of(loaded(tmp_path, "a.csv", content, target="y")).samples.origin.summary
    assert (
        "header in row 2; 5 rows, from 3 to 8, "
        "without 1 empty or other row(s) among them; columns x (s), y"
    ) in summary


def days(*dates):
    return [(pd.Timestamp(date) - pd.Timestamp("1970")) / pd.Timedelta(days=1) for date in dates]


HOURS = [0.5, 10, 30]
TIMES = [
    (["15-Jan-72", "15-Jan-76", "15-Jan-03"], days("1972-01-15", "1976-01-15", "2003-01-15")),
    (["13/01/64", "13/01/68", "13/01/72"], days("1964-01-13", "1968-01-13", "1972-01-13")),
    (["2023-12", "2024-01", "2024-02"], days("2023-12-01", "2024-01-01", "2024-02-01")),
    (["Dec 2023", "Jan 2024", "February 2024"], days("2023-12-01", "2024-01-01", "2024-02-01")),
    (["0:30:00", "10:00:00", "30:00:00"], [hours / 24 for hours in HOURS]),
    (["0 days 00:30:00", "0 days 10:00:00", "1 days 06:00:00"], [hours / 24 for hours in HOURS]),
    ([datetime.timedelta(hours=hours) for hours in HOURS], [hours / 24 for hours in HOURS]),
    ([datetime.time(0, 30), datetime.time(10), datetime.time(12)], [1 / 48, 10 / 24, 0.5]),
]


@pytest.mark.parametrize(("cells", "expected"), TIMES, ids=[str(cells[0]) for cells, _ in TIMES])
def test_dates_and_durations(tmp_path, cells, expected):
    content = workbook([["t", "y"], *zip(cells, Y)])
    np.testing.assert_allclose(
        definition_of(loaded(tmp_path, "a.xlsx", content, target="y")).samples.x[:, 0], expected
    )


def test_years_name_columns(tmp_path):
    content = workbook([["x", 2020, 2021], *zip(X, X[::-1], Y)])
    samples = definition_of(loaded(tmp_path, "a.xlsx", content, target="2021")).samples
    assert (samples.variables.inputs, samples.values.tolist()) == (("x", "2020"), Y)


LABELLED = [f"r{x},{row}" for x, row in zip(X, COMMAS)]
AMBIGUOUS = [
    (lines(*COMMAS), {"target": "2"}, "--header-row 0", {"header_row": 0}),
    (
        lines("y x", "x y", *(row.replace(",", " ") for row in COMMAS)),
        {},
        "--header-row",
        {"header_row": 2},
    ),
    (
        lines("run,x,y", *LABELLED, "Mean,3,6.15", "Std,1.58,2.9"),
        {"inputs": ["x"]},
        "--last-row 6",
        {"last_row": 6},
    ),
    (lines("x,y", *COMMAS, "3,6.15", "1.58,2.93"), {}, "--last-row 6", {"last_row": 6}),
    (lines("x,y,", *COMMAS, "3,6.15,mean"), {"inputs": ["x"]}, "--last-row 6", {"last_row": 6}),
    (lines("x;y", "1;7,500", "2;2", "3;9", "4;4,250", "5;8"), {}, "--decimal", {"decimal": ","}),
    (
        lines("x,y", *(f"0{x:g}/02/2024,{y}" for x, y in zip(X, Y))),
        {},
        "--date-order",
        {"date_order": "dmy"},
    ),
]


@pytest.mark.parametrize(
    ("content", "names", "flag", "hint"), AMBIGUOUS, ids=[flag for _, _, flag, _ in AMBIGUOUS]
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, content, names, flag, hint):
    with pytest.raises(oga.InputError, match=flag):
        loaded(tmp_path, "a.csv", content, **{"target": "y"} | names)
    samples = definition_of(
        loaded(tmp_path, "a.csv", content, **{"target": "y"} | names | hint)
    ).samples
    assert (np.diff(samples.x[:, 0]).tolist(), samples.values.tolist()) == ([1] * 4, Y)


REFUSED = [
    (
        lines(",x,yy", *(f"{n},{row}" for n, row in enumerate(COMMAS))),
        "unknown column 'y': did you mean 'yy'",
    ),
    (lines("x y z", *SPACED[:2], "3 9", *SPACED[3:]), "row 4 has 2 cells"),
    (lines("# x y", "1 2 3", "4 5 6"), "row 2 has 3 cells, and the header in row 1 has only 2"),
    (lines("my x y z", *SPACED), "row 2 has 3 cells, and the header in row 1 has 4"),
    (workbook([*CELLS[:3], ["#DIV/0!", "#DIV/0!"], *CELLS[3:]]), "row 4: '#DIV/0!' is no number"),
    (workbook([*CELLS, ["=A2", "=B2"]]), "row 7: the empty cell is a gap"),
    (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "protected by a password"),
    (gzip.compress(CSV)[:-9], "cannot unpack"),
    (zipped(a=CSV, b=CSV), "holds 2 files"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is no text"),
    (open_document(data=[*CELLS, STRAY]), "reach to row 1,000,007 and column 901"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_refusal_names_the_true_cause(tmp_path, content, cause):
    with pytest.raises(oga.InputError, match=cause):
        loaded(tmp_path, "a.csv", content, target="y")


def test_the_limits_count_the_columns_that_are_used(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 12)
    frame = pd.DataFrame({"x": X, "y": Y, "z": X})
    for content in (frame.to_parquet(), frame.to_csv(sep=" ", index=False)):
        assert loaded(tmp_path, "table", content, target="y", inputs=["x"]).dim == 1
        with pytest.raises(oga.InputError, match="cells at most"):
            loaded(tmp_path, "table", content, target="y")


LOADS = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4_000_000 * 1024,) * 2)
import oga_ray as oga
for name in sys.argv[1:]:
    try:
        print(oga.load_problem(name, target="y", inputs=["x"] if "narrow" in name else None).dim)
    except oga.InputError as error:
        print("cells at most" in str(error) or error)
"""


@pytest.mark.slow
def test_what_is_past_a_limit_is_refused_before_it_takes_the_memory(tmp_path):
    (tmp_path / "spaces.txt").write_text("a b c d e x y\n" + "1 2 3 4 5 6 7\n" * 3_000_000)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1,2\n" * 2**22, 1) * 300)
    (tmp_path / "stray.ods").write_bytes(open_document(data=[*CELLS, STRAY]))
    notes = pa.DictionaryArray.from_arrays(np.zeros(5000, np.int32), ["n" * 10**6])
    table = pa.table({"x": np.arange(5000.0), "y": np.ones(5000), "note": notes})
    for name in ("wide.parquet", "narrow.parquet"):
        pq.write_table(table, tmp_path / name, store_schema=False)
    done = command(
        sys.executable, "-c", LOADS, *sorted(path.name for path in tmp_path.iterdir()), cwd=tmp_path
    )
    assert done.stdout.split() == ["True", "1", "True", "True", "True"]
