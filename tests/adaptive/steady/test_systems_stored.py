"""A system all the way out: the store, sweeps, the report, plots and exports."""

import json

import meshio
import numpy as np
import pandas as pd
import pytest
import torch

import oga_ray as oga
from oga_ray import analysis
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.cli import main
from tests.support import CPU, store_without_ray

CHANNEL = """
domain = [[0, 2], [0, 1]]
axes = ["s", "h"]
unknowns = ["U", "V", "P"]

[parameters]
Re = 1

[equation]
residual = ["P_s - laplace(U)/Re", "P_h - laplace(V)/Re", "U_s + V_h"]
integrals = [{ of = "P", value = 0 }]

[boundary]
default = { U = "s*h^2", V = "-h^3/3" }
"""
X = np.random.default_rng(0).random((50, 2)) * [2, 1]


def truth(reynolds):
    s, h = X.T
    return np.c_[s * h * h, -(h**3) / 3, (s * s - h * h - 1) / reynolds]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    (path := tmp_path_factory.mktemp("system") / "channel.toml").write_text(CHANNEL)
    tasks = store_without_ray(
        oga.Sweep(path, parameters={"Re": [1, 10]}, preset="auto"), out := path.parent / "out"
    )
    return path, out, {task.problem.parameters["Re"]: task.run_id for task in tasks}


def test_a_sweep_stores_each_unknown_and_its_errors(stored):
    _, out, ids = stored
    for reynolds, run_id in ids.items():
        network = oga.load_network(out, run_id)
        assert (network.inputs, network.outputs) == (("s", "h"), ("U", "V", "P"))
        np.testing.assert_allclose(network(X), truth(reynolds), atol=3e-4)
    assert set(pd.read_parquet(out / "networks").unknown) == {"U", "V", "P"}
    for run in analysis.expand_parameters(pd.read_parquet(out / "runs")).itertuples():
        assert run.centred_error == max(
            own["centred_error"] for own in json.loads(run.unknown_errors).values()
        )
    assert main(["report", str(out)]) == 0
    table = pd.read_csv(next(out.rglob("unknowns.csv")))
    assert [*zip(table.Re, table.unknown)] == [
        (reynolds, name) for reynolds in (1, 10) for name in "UVP"
    ]


def test_evaluate_writes_a_field_for_each_unknown(stored, tmp_path):
    _, out, ids = stored
    pd.DataFrame(X[:, ::-1], columns=["h", "s"]).to_csv(tmp_path / "x.csv", index=False)
    for name in ("u.csv", "u.vtu"):
        places = ["--at", str(tmp_path / "x.csv"), "--out", str(tmp_path / name)]
        assert main(["evaluate", str(out), "--run", ids[1], "--gradient", *places]) == 0
    table = pd.read_csv(tmp_path / "u.csv")
    mesh = meshio.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(table[["U", "V", "P"]], truth(1), atol=3e-4)
    np.testing.assert_allclose(table[["dP_ds", "dP_dh"]], X * [2, -2], atol=1e-2)
    np.testing.assert_allclose(mesh.point_data["V"], table.V, atol=1e-12)
    np.testing.assert_allclose(mesh.point_data["grad_P"][:, 1], table.dP_dh, atol=1e-12)


def test_a_plot_has_a_panel_for_each_unknown_and_streamlines(stored):
    result = oga.solve(oga.load_problem(stored[0]), tolerance=1e-2)
    panels = [axes for axes in result.plot().axes if axes.images]
    assert [(axes.get_title(), bool(axes.collections)) for axes in panels] == [
        ("U", True),
        ("V", False),
        ("P", False),
    ]
    assert "by unknown:      U " in repr(result)


def test_an_ode_goes_through_the_command_line(tmp_path, capsys):
    text = (
        'time = [0, 2]\nunknowns = ["x", "y"]\ninitial = { x = 1, y = 0 }\n'
        'equation.residual = ["x_t + y", "y_t - x"]'
    )
    (tmp_path / "circle.toml").write_text(text)
    flags = ["--problem", str(tmp_path / "circle.toml"), "--out", str(tmp_path / "out")]
    assert (
        main(["solve", *flags, "--dry-run"])
        == main(["solve", *flags, "--plot", str(tmp_path / "u.png")])
        == 0
    )
    assert "unknown" in capsys.readouterr().out
    assert (
        main(["evaluate", str(tmp_path / "out"), "--grid", "5", "--out", str(tmp_path / "u.csv")])
        == 0
    )
    table = pd.read_csv(tmp_path / "u.csv")
    np.testing.assert_allclose(
        table[["x", "y"]], np.c_[np.cos(table.t), np.sin(table.t)], atol=3e-4
    )


def test_a_system_goes_on_from_each_snapshot_to_the_same_bits(stored):
    path, out, ids = stored
    solver = Solver(definition_of(oga.load_problem(path)), CPU)
    run = solver.start(settings_for(solver.problem, {}))
    while not run.stop:
        (run := solver.restore(solver.snapshot(run), is_trusted=False)).step()
    assert torch.equal(run.outcome().network(X), oga.load_network(out, ids[1])(X))
