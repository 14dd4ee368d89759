import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.problem.tables import limits
from tests.support import quiet_solve

CLEAN = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-08", periods=12),
        "Température": [-3.5, 0.25, 1.5, 2, 4.125, 7, 8.5, 9, 11, 12.75, 13, 20],
        "flow rate": [1000.5 + 250 * row**2 for row in range(12)],
        "yield": [0.5 * row - 1 for row in range(12)],
    }
)
CSV = CLEAN.to_csv(index=False)
HEADER, *ROWS = CSV.splitlines()


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


def lines(*rows):
    return "\n".join(rows)


def grouped(mark, thousands):
    texts = CLEAN["flow rate"].map(
        lambda flow: f"{flow:,}".translate({ord(","): thousands, ord("."): mark})
    )
    return CLEAN.assign(**{"flow rate": texts})


CELLS = [CLEAN.columns, *CLEAN.itertuples(index=False)]
SAME = {
    "utf-16.tsv": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "windows.CSV": CSV.replace("\n", "\r\n").encode("cp1252"),
    "german.csv": grouped(",", ".").to_csv(
        index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "french.csv": grouped(",", "\u202f").to_csv(
        index=False, sep=";", decimal=",", date_format="%d/%m/%Y"
    ),
    "american.csv": grouped(".", ",").to_csv(index=False, date_format="%m/%d/%y %I:%M %p"),
    "months.csv": CLEAN.to_csv(index=False, date_format="%d %b %Y"),
    "zones.csv": CLEAN.to_csv(index=False, date_format="%Y-%m-%dT02:00:00+02:00"),
    "titled.csv": lines(
        "Plant 3, winter trials",
        "target,yield",
        "",
        HEADER,
        ",°C,l/h,kg",
        *ROWS[:5],
        ",,,",
        *ROWS[5:],
        "",
    ),
    "shouting.csv": lines(
        " DAY , TEMPÉRATURE,FLOW_RATE, YIELD,", "# checked", *(f"{row}," for row in ROWS)
    ),
    "stated.csv": "sep=|\n" + CLEAN.to_csv(index=False, sep="|").replace("|-", "|−"),
    "indexed.csv": CLEAN.to_csv(),
    "spaces.txt": CLEAN.to_csv(index=False, sep=" "),
    "book.xlsx": workbook([["notes"]], [["Winter trials"], [], *([None, *row] for row in CELLS)]),
    "indexed.parquet": CLEAN.set_index("day").to_parquet(),
}


def loaded(tmp_path, name, content, **columns):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return oga.load_problem(tmp_path / name, **{"target": "yield"} | columns)


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_people_save_it_gives_the_clean_numbers(tmp_path, name):
    problem = definition_of(loaded(tmp_path, name, SAME[name]))
    first_day = (datetime.date(2024, 1, 8) - datetime.date(1970, 1, 1)).days
    np.testing.assert_array_equal(
        problem.samples.x, np.c_[first_day + np.arange(12), CLEAN.iloc[:, 1:3]]
    )
    np.testing.assert_array_equal(problem.samples.values, CLEAN["yield"])
    assert problem.id == definition_of(oga.Problem.from_samples(CLEAN, "yield")).id


def with_row(text, number=4):
    return lines(HEADER, *ROWS[: number - 2], text, *ROWS[number - 1 :])


REFUSED = [
    (with_row("2024-01-10,,1,1"), "column 'Température', row 4: the empty cell is a gap"),
    (with_row("NA,NA,NA,NA", 2), "column 'day', row 2: 'NA' is a gap"),
    (lines("x,yield,site", ",,north", "1,2,south"), "column 'x', row 2: the empty cell is a gap"),
    (with_row("#DIV/0!,,,"), "column 'day', row 4: '#DIV/0!' is no date"),
    (with_row("2024-01-10,1,2"), "column 'yield', row 4: the empty cell is a gap"),
    (with_row("2024-01-10,1,5,2,3"), "row 4 has 5 cells"),
    (with_row("2024-01-10,12 °C,1,1"), "row 4: '12 °C' is no number"),
    (with_row("2024-01-10,10²,1,1"), "row 4: '10²' is no number"),
    (with_row('2024-01-10,"1,5",1,1'), "row 4: '1,5' is no number"),
    (with_row("2024-01-10,1e999,1,1"), "row 4: '1e999' is not finite"),
    (with_row("2024-02-30,1,1,1"), "row 4: '2024-02-30' is no date"),
    (with_row("2024-01-10 12:00 CET,1,1,1"), "row 4: .* is no date"),
    (with_row("2024-01-10T12:00Z,1,1,1"), "row 4: .* only one of them has a time zone"),
    (with_row('2024-01-10,"1,1,1'), "row 4 has a stray quotation mark"),
    (lines(CSV, "Total,86,138506,21"), "row 15 is a total"),
    (
        lines("x,yield", *(f"{row},{row}" for row in range(12)), "66,66"),
        "row 14: this is the total",
    ),
    (
        CLEAN.head(5).to_csv(index=False, date_format="%d/%m/%Y"),
        "row 2: '08/01/2024' may have the day or the month",
    ),
    (
        lines("x;yield", "1;987", "2;1.234"),
        "row 3: '1.234' may have a decimal mark or a mark for thousands",
    ),
    (lines("x,yield", "1,987", '2,"1,234"'), "row 3: '1,234' may have a decimal mark"),
    (
        CLEAN.assign(site="north").to_csv(index=False),
        "column 'site', row 2: 'north' is no number; name the inputs",
    ),
    (CLEAN.assign(site=1).to_csv(index=False), "column 'site' is constant"),
    (CSV.replace("day", "yield"), "columns 1 and 4 are both called 'yield'"),
    (CSV.replace("yield", "yields"), "did you mean 'yields'"),
    (lines(*ROWS), "row 1 holds values, and no header"),
    (HEADER, "no row below the header"),
    ("", "the table is empty"),
    (workbook(CELLS, CELLS), "the sheets 'Sheet', 'Sheet1' all have these columns"),
    (
        workbook([*CELLS[:3], [CELLS[3][0], "=1/0", 1, 1]]),
        "column 'Température', row 4: the empty cell is a gap",
    ),
    (workbook(CELLS)[:999], "cannot read the workbook"),
    (CLEAN.to_parquet()[:99] + b"PAR1", "cannot read the Parquet file"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_doubtful_table_is_refused_with_the_place(tmp_path, content, cause):
    with pytest.raises(oga.InputError, match=cause):
        loaded(tmp_path, "runs.csv", content)


def test_inputs_weights_and_sheet(tmp_path):
    content = workbook(CELLS[:3], [[*row, "text"] for row in CELLS])
    chosen = {"inputs": ["température", "day"], "weights": "flow rate", "sheet": "Sheet1"}
    samples = definition_of(loaded(tmp_path, "runs.xlsx", content, **chosen)).samples
    assert samples.variables.inputs == ("Température", "day")
    assert (samples.x[:, 0].tolist(), samples.weights.tolist()) == (
        list(CLEAN["Température"]),
        list(CLEAN["flow rate"]),
    )
    with pytest.raises(oga.InputError, match="row 2: a weight cannot be negative"):
        loaded(tmp_path, "runs.csv", CSV, weights="Température")
    with pytest.raises(oga.InputError, match=r"name the column to fit.*flow rate, yield"):
        loaded(tmp_path, "runs.csv", CSV, target=None)


def test_the_size_limit(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD999999"] = "yield"
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(oga.InputError, match="cells at most"):
        oga.load_problem(tmp_path / "stray.xlsx", target="yield")
    monkeypatch.setattr(limits, "MAX_BYTES", len(CSV) - 1)
    with pytest.raises(oga.InputError, match="cells at most"):
        loaded(tmp_path, "runs.csv", CSV)


@pytest.mark.parametrize("inputs", [["when", "depth"], ["when"]])
def test_a_network_takes_a_frame_by_its_names_also_after_saving(tmp_path, inputs):
    hours = np.random.default_rng(0).uniform(0, 48, 400)
    frame = pd.DataFrame(
        {"when": pd.Timestamp("2024-05-01") + pd.to_timedelta(hours, "h"), "depth": hours % 1}
    )
    network = quiet_solve(oga.Problem.from_samples(frame[inputs], hours**2), 24).network
    torch.save(network, tmp_path / "network.pt")
    with torch.serialization.safe_globals([oga.Network, set]):
        network = torch.load(tmp_path / "network.pt")
    assert network.inputs == tuple(inputs)
    asked = pd.DataFrame({"other": ["text"], "DEPTH": [0.5], "when": ["2024-05-02 06:00"]})
    assert network(asked).item() == pytest.approx(30**2, rel=1e-4)
    with pytest.raises(oga.InputError, match="column 'when' must hold dates"):
        network(asked.assign(when=3))
    with pytest.raises(oga.InputError, match="unknown column 'when'"):
        network(asked.drop(columns="when"))
