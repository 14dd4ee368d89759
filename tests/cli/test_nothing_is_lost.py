import os
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import oga_ray as oga
from oga_ray.api.records import Record
from oga_ray.cli import main
from oga_ray.problem.tables.source import Source
from oga_ray.service.sweep.grid import plan
from oga_ray.store.folder import Folder

X = np.linspace(0, 1, 12)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(table, target="y", *more):
    pd.DataFrame(table).to_csv("table.csv", index=False)
    assert (
        main(
            [
                "solve",
                "--problem",
                "table.csv",
                "--target",
                target,
                "--neurons",
                "8",
                "--out",
                "fit",
                *more,
            ]
        )
        == 0
    )


def evaluate(*words):
    return main(["evaluate", "fit", *words])


def test_no_output_replaces_an_input_or_a_result(tmp_path, capsys):
    fit({"x": X, "w": 1 + X, "y": X**2}, "y", "--weights", "w")
    (stored,) = (tmp_path / "fit/networks").iterdir()
    os.link("table.csv", "hard.csv")
    shutil.copy("table.csv", "moved.csv")
    links = {
        "soft.csv": "table.csv",
        "soft.png": "table.csv",
        "link.parquet": stored,
        "folder": "fit/runs",
    }
    for name, target in links.items():
        (tmp_path / name).symlink_to(target)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    tables = "table.csv", "fit/../table.csv", "hard.csv", "soft.csv", "moved.csv"
    for out in (*tables, str(stored), "link.parquet", "folder/new.csv", "fit/steps/new.parquet"):
        assert evaluate("--grid", "5", "--out", out) == 2, out
        assert ("overwritten" if out in tables else "stored results") in capsys.readouterr().err
    again = "solve --problem table.csv --target y --neurons 4"
    for words in (f"{again} --plot soft.png", f"{again} --out folder", "report fit --out fit/runs"):
        assert main(words.split()) == 2, words
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
    assert (
        evaluate("--at", "table.csv", "--out", "u.csv")
        == evaluate("--grid", "5", "--out", "u.csv")
        == 0
    )


def test_no_input_column_is_replaced():
    slopes = X * 7 % 1
    fit({"x": X, "dy_dx": slopes, "y": 3 * X + slopes})
    assert evaluate("--at", "table.csv", "--gradient", "--out", "u.csv") == 0
    found = pd.read_csv("u.csv")
    np.testing.assert_allclose(found.dy_dx, slopes)
    np.testing.assert_allclose(found.dy_dx_, 3, rtol=0.2)


def test_one_column_does_not_serve_two_inputs(tmp_path, capsys):
    fit({"d": X, "D": X * 7 % 1, "y": X})
    (tmp_path / "at.csv").write_text("d\n0.5\n")
    assert evaluate("--at", "at.csv", "--out", "u.csv") == 2
    assert "has no column 'D'" in capsys.readouterr().err


def test_a_unit_that_differs_is_no_match(tmp_path, capsys):
    fit({"p (bar)": X, "y": X})
    (tmp_path / "at.csv").write_text("p (Pa)\n0.5\n")
    assert evaluate("--at", "at.csv", "--out", "u.csv") == 2
    assert "unknown column 'p (bar)'" in capsys.readouterr().err


def test_names_stay_text(tmp_path):
    name = '@T<5 & "°C"'
    fit({"=1+1": X, name: X**2}, name)
    assert (
        evaluate("--grid", "3", "--out", "u.csv")
        == evaluate("--at", "u.csv", "--out", "u.vtu")
        == 0
    )
    assert list(pd.read_csv("u.csv")) == ["'=1+1", f"'{name}"]
    assert (tmp_path / "u.vtu").read_bytes().isascii()
    assert ElementTree.parse("u.vtu").find(".//PointData/DataArray").get("Name") == name


def test_times_keep_their_precision_and_zone(tmp_path, capsys):
    moments = pd.date_range("2024-03-01 00:00:00.000101+01:00", periods=len(X), freq="100us")
    fit({"time": moments, "y": X})
    assert (
        evaluate("--at", "table.csv", "--out", "u.csv")
        == evaluate("--grid", "12", "--out", "u.parquet")
        == 0
    )
    assert pd.read_csv("u.csv").time.tolist() == pd.read_csv("table.csv").time.tolist()
    assert pd.read_parquet("u.parquet").time.map(str).tolist() == moments.map(str).tolist()
    (tmp_path / "at.csv").write_text("time\n2024-03-01 00:00:00.0002\n")
    assert evaluate("--at", "at.csv", "--out", "u.csv") == 0
    assert "count as UTC" in capsys.readouterr().err


def test_points_far_from_all_the_samples_are_marked(tmp_path, capsys):
    along = np.linspace(0, 1, 200)
    fit({"a": along, "b": along + 0.05 * np.sin(90 * along), "y": along**2})
    (tmp_path / "at.csv").write_text("a,b\n0.5,0.5\n0.1,0.9\n")
    assert evaluate("--at", "at.csv", "--out", "u.csv") == 0
    assert pd.read_csv("u.csv").far_from_data.tolist() == [False, True]
    assert "1 point(s) are far from all the samples" in capsys.readouterr().err


def inverse_run(folder, observations):
    folder.mkdir()
    pd.DataFrame({"t": X, "u": np.exp(-X)}).to_csv(folder / "seen.csv", index=False)
    text = (
        f'time=[0,1]\ninitial=1\nobservations="{observations}"\n'
        'parameters.k.guess=3\nequation.residual="u_t+k*u"'
    )
    (folder / "decay.txt").write_text(text)
    assert main(["solve", "--problem", str(folder / "decay.txt"), "--out", "fit"]) == 0


def test_observations_are_known_wherever_they_have_gone(tmp_path, capsys):
    inverse_run(tmp_path / "lab", "seen.csv")
    (tmp_path / "lab").rename("moved")
    original = (tmp_path / "moved/seen.csv").read_text()
    changed = {
        "renamed.csv": original,
        "longer.csv": original + "2,0.1\n",
        "seen.csv": original.replace(",", ";"),
    }
    for name, text in {**changed, "moved/seen.csv": original}.items():
        (tmp_path / name).write_text(text)
        assert evaluate("--grid", "5", "--out", name) == 2
        assert "of the input seen.csv, and would be overwritten" in capsys.readouterr().err
        assert (tmp_path / name).read_text() == text


def test_a_results_folder_holds_no_path(tmp_path):
    inverse_run(tmp_path / "lab", tmp_path / "lab/seen.csv")
    assert (
        main(f"solve --problem {tmp_path}/lab/seen.csv --target u --neurons 4 --out fit".split())
        == 0
    )
    (task,) = plan([oga.Sweep(tmp_path / "lab/decay.txt", seed=1)]).tasks
    error = f'{task.problem.label}: is odd\n  File "{tmp_path}/model.py", line 3'
    Record.of_failure(error).save(Folder("fit"), task, 1.0)
    assert main(["report", "fit"]) == 0
    stored = [(tmp_path / "fit/report/index.html").read_text()]
    for path in tmp_path.glob("fit/*/*.parquet"):
        stored += [str(pq.read_metadata(path).metadata), str(pq.read_table(path).to_pydict())]
    assert [text for text in stored if tmp_path.name in text] == []
    assert 'observations="seen.csv"' in "".join(stored)


def test_the_path_that_an_earlier_release_stored_still_protects_its_file(tmp_path):
    (tmp_path / "seen.csv").touch()
    assert (
        Source.from_facts({"source": "/somewhere/else/seen.csv"}).likeness_of(tmp_path / "seen.csv")
        == "name"
    )
