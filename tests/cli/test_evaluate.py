import shutil

import meshio
import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.cli import main
from tests.support import ROOT, flags, store_without_ray

BOXES = {
    1: [[1, 3]],
    2: [[1, 3], [0, 1]],
    3: [[1, 3], [0, 1], [-1, 0]],
    4: [[1, 3], [0, 1], [-1, 0], [0, 2]],
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A run for each dimension, and the words that evaluate it."""
    out = tmp_path_factory.mktemp("results")
    problems = [oga.Problem(box, target="sin(sum(xi))") for box in BOXES.values()]
    tasks = store_without_ray(oga.Sweep(problems, 8, preset="accurate", tolerance=1e-9), out)
    return {
        task.problem.box.dim: ["evaluate", str(out), "--run", task.run_id[:6]] for task in tasks
    }


@pytest.mark.parametrize(
    ("dim", "grid", "cell"),
    [(1, "5", "line"), (2, "5,4", "quad"), (3, "5 4 3", "hexahedron"), (4, "5 1 4 1", "quad")],
)
def test_a_vtu_file_is_read_back(stored, tmp_path, dim, grid, cell):
    assert (
        main([*stored[dim], *flags(f"--grid {grid} --gradient --out", str(tmp_path / "u.vtu"))])
        == 0
    )
    mesh = meshio.read(tmp_path / "u.vtu")
    axes = min(dim, 3) - (dim == 4)
    total = mesh.points.sum(1) + 1.5 * (dim == 4)  # The slice lies at y = 0.5 and x4 = 1.
    np.testing.assert_allclose(mesh.point_data["u"], np.sin(total), atol=1e-7)
    np.testing.assert_allclose(
        mesh.point_data["grad_u"], np.outer(np.cos(total), np.arange(3) < axes), atol=1e-6
    )
    corners = mesh.points[mesh.cells_dict[cell], :axes]
    edges = corners[:, [1, 3, 4][:axes]] - corners[:, :1]
    # The cells fill the box, and none is inside out.
    assert np.linalg.det(edges).sum() == pytest.approx(2)
    if axes > 1:
        np.testing.assert_allclose(corners[:, 2], corners[:, 1] + edges[:, 1])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_values_at_given_points(stored, tmp_path, capsys, suffix):
    (tmp_path / "at.csv").write_text("probe;Y;x1\na;0,25;2\nb;1,5;3\n")
    out = tmp_path / f"u.{suffix}"
    assert (
        main([*stored[2], "--at", str(tmp_path / "at.csv"), "--gradient", "--out", str(out)]) == 0
    )
    table = getattr(pd, f"read_{suffix}")(out)
    assert list(table) == ["x", "y", "u", "du_dx", "du_dy"]
    np.testing.assert_allclose(
        table.iloc[0], [2, 0.25, np.sin(2.25), np.cos(2.25), np.cos(2.25)], atol=1e-6
    )
    assert "1 point(s) lie outside the domain" in capsys.readouterr().err


def test_a_table_is_fitted_and_evaluated_by_its_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=300), "depth": np.arange(300) * 0.618 % 1}
    )
    table.assign(level=2.0 * table.index + 300 * table.depth).to_excel("runs.xlsx", index=False)
    assert (
        main(
            flags(
                "solve --problem runs.xlsx --target level --neurons 32 --out fit --plot fit/u.png"
            )
        )
        == 0
    )
    (tmp_path / "at.csv").write_text("depth,day\n0.5,2024-02-01\n")
    assert main(flags("evaluate fit --at at.csv --gradient --out u.csv")) == 0
    (row,) = pd.read_csv("u.csv").to_dict("records")
    assert row.pop("day") == "2024-02-01"
    assert row == pytest.approx(
        {"depth": 0.5, "level": 212, "dlevel_dday": 2, "dlevel_ddepth": 300}, rel=1e-3
    )


def test_a_run_of_the_first_format_has_its_domain_in_its_problem_file(tmp_path):
    out = shutil.copytree(ROOT / "tests/store/format_1", tmp_path / "old")
    run_id = pd.read_parquet(out / "runs").query("problem == 'sines'").run_id.iloc[0]
    assert (
        main(
            ["evaluate", str(out), "--run", run_id, "--grid", "3", "--out", str(tmp_path / "u.csv")]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "u.csv").iloc[4].tolist() == pytest.approx(
        [0.5, 0.5, 1], abs=0.05
    )


@pytest.mark.parametrize(
    ("dim", "words", "cause"),
    [
        (2, "--grid 5 --out u.txt", "must end in .csv"),
        (2, "--grid 5 --out nowhere/u.csv", "cannot write to the folder"),
        (2, "--grid 5 5 5 --out u.csv", "one for each of the 2 axes"),
        (4, "--grid 1e3 --out u.csv", "more than the 25,000,000 points"),
        (4, "--grid 3 --out u.vtu", "three axes at most"),
        (2, "--at at.csv --out u.csv", "unknown column 'y'"),
        (1, "--at at.csv --out at.csv", "would be overwritten"),
        (1, "--grid 3 --out u.csv --run xyz", "holds no finished run 'xyz'"),
        (1, "--grid 3 --out u.csv --run=", "4 runs are in question"),
        (1, "--out u.csv", "--at --grid is required"),
    ],
)
def test_mistakes(stored, tmp_path, monkeypatch, capsys, dim, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "at.csv").write_text("x\n1.5\n")
    assert main([*stored[dim], *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["at.csv"]


def test_a_grid_leaves_out_what_is_not_in_the_domain(tmp_path, capsys):
    domain = {"box": [[-1, 1], [-1, 1]], "without": {"notch": {"box": [[0, 1], [-1, 0]]}}}
    problem = oga.Problem(domain, time=[0, 1], target="sin(x + y - t)")
    store_without_ray(oga.Sweep(problem, 8, preset="accurate", tolerance=1e-9), tmp_path / "out")
    words = ["evaluate", str(tmp_path / "out"), "--out"]
    assert main([*words, str(tmp_path / "u.csv"), "--grid", "5,5,2"]) == 0
    table = pd.read_csv(tmp_path / "u.csv")
    assert len(table) == 2 * 21 and table.query("x > 0 and y < 0").empty
    np.testing.assert_allclose(table.u, np.sin(table.x + table.y - table.t), atol=1e-6)
    assert main([*words, str(tmp_path / "u.vtu"), "--grid", "5,5,2"]) == 0
    assert len(meshio.read(tmp_path / "u.vtu").cells_dict["hexahedron"]) == 12
    pd.DataFrame({"t": 0.5, "x1": [0.5, 0.5, 0], "y": [0.5, -0.5, -0.5]}).to_csv(
        tmp_path / "at.csv", index=False
    )
    assert main([*words, str(tmp_path / "v.csv"), "--at", str(tmp_path / "at.csv")]) == 0
    assert "1 point(s) lie outside" in capsys.readouterr().err
