"""Neurons that are polished, and that move with a flow."""

import numpy as np
import pandas as pd
import pytest
import torch

import oga_ray as oga
from benchmarks.auto import error_against, values_of
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from tests.adaptive.support import by_the_manual
from tests.support import CPU, dirichlet, store_without_ray

pytestmark = pytest.mark.slow
HILL = """
domain = [[0, 2], [0, 1]]
time = [0, 1.4]
initial = "exp(-200*((x - 0.3)^2 + (y - 0.5)^2))"

[equation]
diffusion = 0.0005
convection = [1, 0]

[boundary]
default = "dirichlet"
"""
TOLERANCE = 0.01
X = torch.rand(999, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * torch.tensor([2, 1, 1.4])


def hill(x, t):
    width = 0.005 + 0.002 * t
    return 0.005 / width * np.exp(-np.square(x - [0.3 + t, 0.5]).sum(1) / width)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    (path := tmp_path_factory.mktemp("hill") / "hill.toml").write_text(HILL)
    (task,) = store_without_ray(oga.Sweep(path, preset="auto", tolerance=TOLERANCE), path.parent / "out")
    return oga.load_problem(path), path.parent / "out", task.run_id


def test_a_narrow_hill_is_carried_across_the_plane_by_neurons_that_move(stored):
    problem, out, run_id = stored
    (run,) = pd.read_parquet(out / "runs").itertuples()
    error = error_against(problem, hill)(values_of(oga.load_network(out, run_id)))
    assert run.stop_reason == "tolerance"
    assert error <= 3 * run.centred_error <= 3 * TOLERANCE
    rows = pd.read_parquet(out / "networks")
    assert rows.velocity.notna().any()
    np.testing.assert_allclose(by_the_manual(rows, X.numpy()), oga.load_network(out, run_id)(X), atol=1e-8)


def test_a_polished_run_goes_on_from_each_snapshot_to_the_same_bits(stored):
    solvers = [Solver(definition_of(stored[0]), CPU) for _ in range(2)]
    run = solvers[0].start(settings_for(solvers[0].problem, {"tolerance": TOLERANCE}))
    while not run.stop:
        run = solvers[1].restore(solvers[0].snapshot(run), is_trusted=False)
        run.step()
        solvers.reverse()
    assert torch.equal(run.outcome().network(X), oga.load_network(*stored[1:])(X))


def test_a_charge_just_outside_a_cube_needs_few_neurons():
    walls = {"default": dirichlet("1/sqrt((x + 0.2)^2 + (y - 0.3)^2 + (z - 0.6)^2)")}
    problem = oga.Problem([[0, 1]] * 3, source=0, boundary=walls)
    result = oga.solve(problem, tolerance=1e-3)
    measure = error_against(problem, lambda x, _: 1 / np.linalg.norm(x - [-0.2, 0.3, 0.6], axis=1))
    assert measure(values_of(result.network)) <= 3e-3
    assert result.history.n.iloc[-1] < 200
