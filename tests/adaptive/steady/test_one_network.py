"""What `auto` returns is one network to its user, though it has steps in time and materials."""

import signal
from xml.etree import ElementTree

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
from oga_ray.cli import main, watching
from oga_ray.solution.runs.run import Run
from tests.adaptive.support import by_the_manual
from tests.support import CPU, flags, quiet_solve, store_without_ray

WALL = """
domain = [[2, 3]]
time = [10, 12]
initial = 0

[equation]
diffusion = "where(x < 2.4, 1, 0.1)"

[boundary]
x_min = { type = "dirichlet", value = "where(t < 11, 1, 0)" }
x_max = { type = "dirichlet", value = 0 }
"""
X = torch.rand(
    200, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
) * torch.tensor([1, 2])
X += torch.tensor([2, 10])


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    (path := tmp_path_factory.mktemp("auto") / "wall.toml").write_text(WALL)
    return path


@pytest.fixture(scope="module")
def result(wall):
    return oga.solve(oga.load_problem(wall), tolerance=0.02)


@pytest.fixture(scope="module")
def stored(wall):
    tasks = store_without_ray(
        oga.Sweep(wall, preset="auto", tolerance=0.02, seed=[0, 1]), wall.parent / "out"
    )
    return wall.parent / "out", next(task.run_id for task in tasks if task.settings.seed == 0)


def test_it_is_differentiable_and_keeps_the_flux_continuous(result):
    x = torch.tensor(
        [[2.4 - 1e-9, 10.7], [2.4 + 1e-9, 10.7], [2.2, 10]], dtype=torch.float64, requires_grad=True
    )
    (gradient,) = torch.autograd.grad(result.network(x).sum(), x)
    assert gradient.isfinite().all()
    assert gradient[0, 0].item() == pytest.approx(0.1 * gradient[1, 0].item(), rel=0.1)


def test_it_has_no_weights_that_would_describe_less(result):
    with pytest.raises(AttributeError, match="local neurons"):
        result.network.weights  # noqa: B018


def test_it_comes_back_from_the_store_and_from_torch(result, stored, tmp_path):
    torch.save(result.network, tmp_path / "u.pt")
    for network in (oga.load_network(*stored), torch.load(tmp_path / "u.pt", weights_only=False)):
        assert torch.equal(network(X), result.network(X))


def test_the_manuals_formula_gives_its_values_from_the_stored_rows(result, stored):
    rows = pd.read_parquet(stored[0] / "networks" / f"{stored[1]}.parquet")
    assert rows.coefficient.isna().all()
    assert rows.amplitude.isna().all() and rows.subdomain.notna().any()
    np.testing.assert_allclose(
        by_the_manual(rows, X.numpy(), X.numpy()[:, 0] > 2.4), result.network(X), atol=1e-9
    )


def test_seeds_are_averaged_and_reported(stored):
    (row,) = analysis.convergence_table(
        pd.read_parquet(stored[0] / "steps"), "centred_error"
    ).itertuples()
    assert (row.seeds, row.centred_error) == (
        2,
        pytest.approx(pd.read_parquet(stored[0] / "runs").centred_error.mean()),
    )
    assert main(["report", str(stored[0])]) == 0


def test_evaluate_writes_a_time_series(result, stored, tmp_path):
    assert (
        main(
            [
                "evaluate",
                str(stored[0]),
                "--run",
                stored[1],
                "--grid",
                "9,5",
                "--out",
                str(tmp_path / "u.pvd"),
            ]
        )
        == 0
    )
    steps = ElementTree.parse(tmp_path / "u.pvd").findall("Collection/DataSet")
    assert [float(step.get("timestep")) for step in steps] == [10, 10.5, 11, 11.5, 12]
    mesh = meshio.read(tmp_path / steps[3].get("file"))
    np.testing.assert_allclose(
        mesh.point_data["u"], result.network(np.c_[mesh.points[:, 0], np.full(9, 11.5)])
    )


def test_a_plot_shows_the_course(result):
    x, u = result.plot().axes[1].lines[-1].get_data()
    np.testing.assert_allclose(u, result.network(np.c_[x, np.full(len(x), 12)]))
    plate = quiet_solve(
        oga.Problem([[0, 1], [0, 1]], time=[0, 5], target="t"), 2, activation="relu1"
    )
    titles = [axes.get_title() for axes in plate.plot().axes if axes.images]
    assert (titles[0], *titles[-3:]) == ("t = 0", "t = 5", "network", "error")


def test_a_run_goes_on_from_each_snapshot_to_the_same_bits(wall, result):
    solvers = [Solver(definition_of(oga.load_problem(wall)), CPU) for _ in range(2)]
    run = solvers[0].start(settings_for(solvers[0].problem, {"tolerance": 0.02}))
    while not run.stop:
        run = solvers[1].restore(solvers[0].snapshot(run), is_trusted=False)
        run.step()
        solvers.reverse()
    assert torch.equal(run.outcome().network(X), result.network(X))


def test_oga_solve_takes_it_without_a_setting_and_ctrl_c_keeps_the_best_march(
    wall, tmp_path, monkeypatch, capsys
):
    def step(run, *search, plain=Run.step):
        plain(run, *search)
        if run.scheme.solutions and not run.stop:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "step", step)
    monkeypatch.setattr(watching, "LOG_SECONDS", 0)
    assert main(flags("solve --problem", str(wall), "--out", str(tmp_path))) == 130
    assert "march 1, t = " in capsys.readouterr().err
    (run,) = pd.read_parquet(tmp_path / "interrupted/runs").itertuples()
    assert (run.method, run.stop_reason) == ("auto", "interrupted")
    assert oga.load_network(tmp_path / "interrupted", run.run_id)(X).isfinite().all()
