"""What users do with modes: store, evaluate, plot, sweep and resume them."""

import numpy as np
import pandas as pd
import pytest
import torch

import oga_ray as oga
from benchmarks import mode_cases as cases
from oga_ray.analysis import expand_parameters
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.cli import main
from tests.support import CPU, store_without_ray

ROD = """
domain = [[0, "L"]]
parameters = { L = 1, rho = 2 }
definitions = { inertia = "lam*rho*u" }
equation.residual = "u_xx + inertia"
boundary.default = "dirichlet"
modes = { eigenvalue = "lam", count = 3 }
quantities.mass = { integral = "rho" }
"""


@pytest.fixture
def rod(tmp_path):
    (tmp_path / "rod.toml").write_text(ROD)
    return tmp_path / "rod.toml"


def test_the_command_line_solves_plots_and_evaluates(rod, tmp_path, capsys):
    out = str(tmp_path / "out")
    assert main(["solve", "--problem", str(rod), "--out", out, "--plot", f"{out}/modes.png"]) == 0
    assert "lam_1 = 4.934802" in capsys.readouterr().out
    assert (tmp_path / "out/modes.png").stat().st_size > 10_000
    assert main(["evaluate", out, "--grid", "21", "--gradient", "--out", f"{out}/u.csv"]) == 0
    table = pd.read_csv(f"{out}/u.csv")
    mode = np.sign(table.u_2[5]) * np.sqrt(2) * np.sin(2 * np.pi * table.x)
    assert table.u_2.to_numpy() == pytest.approx(mode, abs=1e-3)
    assert table.inertia_2.to_numpy() == pytest.approx(4 * np.pi**2 * mode, abs=0.05)
    assert abs(table.du_2_dx[0]) == pytest.approx(np.sqrt(2) * 2 * np.pi, rel=1e-2)


def test_eigenvalues_are_columns_of_a_sweep(rod, tmp_path):
    store_without_ray(oga.Sweep(rod, parameters={"L": [1, 2]}), tmp_path / "out")
    runs = expand_parameters(pd.read_parquet(tmp_path / "out/runs")).sort_values("L")
    assert runs.lam_3.tolist() == pytest.approx([9 * np.pi**2 / 2, 9 * np.pi**2 / 8], rel=1e-4)
    assert runs.mass.tolist() == pytest.approx([2, 4])
    assert (runs.lam_3_error < 1e-4 * runs.lam_3).all()


@pytest.mark.parametrize(
    ("case", "shape"), [(cases.fv32(), (6, 2)), (cases.oscillators(4, 1), (1,))]
)
def test_a_stored_network_has_the_same_modes(case, shape, tmp_path):
    problem = case.problem()
    result = oga.solve(problem, tolerance=1e-2)
    x = definition_of(problem).domain.probes()[:50] / 8 + 0.1
    values = result.network(x)
    assert values.shape == (50, *shape)
    assert torch.equal(oga.load_network(tmp_path, result.save(tmp_path))(x), values)
    torch.save(result.network, tmp_path / "modes.pt")
    assert torch.equal(torch.load(tmp_path / "modes.pt", weights_only=False)(x), values)
    titles = [axes.get_title() for axes in result.plot().axes]
    assert sum(title.startswith("lam_") for title in titles) == shape[0]
    with pytest.warns(oga.AccuracyWarning, match="outside"):
        assert result.network(x + 100).isnan().all()


def test_the_lowest_mode_in_many_dimensions_is_the_correlated_gaussian():
    result = oga.solve(cases.oscillators(4, 1).problem(), tolerance=1e-3)
    squares, axes = np.linalg.eigh(np.eye(4) - (np.eye(4, k=1) + np.eye(4, k=-1)) / 2)
    x = np.random.default_rng(0).standard_normal((100, 4)) / 2
    height = np.sqrt(16**4 * np.sqrt(np.sqrt(squares) / np.pi).prod())
    truth = height * np.exp(-np.square(x @ axes) @ np.sqrt(squares) / 2)
    assert result.network(x)[:, 0].abs().numpy() == pytest.approx(truth, rel=2e-2)


@pytest.mark.parametrize("case", [cases.l_shape(), cases.column("free"), cases.oscillators(4, 1)])
def test_a_run_goes_on_from_each_snapshot_to_the_same_bits(case):
    problem = definition_of(case.problem())
    settings = settings_for(problem, {"tolerance": 2e-2})
    calm = Solver(problem, CPU).start(settings)
    while not calm.stop:
        calm.step()
    solver = Solver(problem, CPU)
    run = solver.start(settings)
    while not run.stop:
        run = solver.restore(solver.snapshot(run), is_trusted=False)
        run.step()
    assert run.eigenvalues == calm.eigenvalues


def test_an_interrupted_run_has_modes_and_says_that_they_are_rough():
    problem = definition_of(cases.l_shape().problem())
    run = Solver(problem, CPU).start(settings_for(problem, {}))
    run.interrupt()
    assert run.stop == "interrupted"
    assert "the run was interrupted" in run.warnings[0]
    assert run.eigenvalues["lam_1"]["value"] == pytest.approx(9.64, rel=0.1)
