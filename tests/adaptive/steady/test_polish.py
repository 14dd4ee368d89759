"""Neurons that are polished, as those of a steady problem in three dimensions are."""

import numpy as np
import pytest
import torch

import oga_ray as oga
from benchmarks.auto import error_against, values_of
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from tests.support import CPU, dirichlet

pytestmark = pytest.mark.slow


def test_a_polished_run_goes_on_from_each_snapshot_to_the_same_bits():
    problem = oga.Problem([[0, 1]] * 3, source=1, boundary={"default": dirichlet(0)})
    solvers = [Solver(definition_of(problem), CPU) for _ in range(2)]
    run = solvers[0].start(settings_for(solvers[0].problem, {"tolerance": 0.03}))
    while not run.stop:
        run = solvers[1].restore(solvers[0].snapshot(run), is_trusted=False)
        run.step()
        solvers.reverse()
    x = np.random.default_rng(0).random((99, 3))
    assert torch.equal(run.outcome().network(x), oga.solve(problem, tolerance=0.03).network(x))


def test_a_charge_just_outside_a_cube_needs_few_neurons():
    walls = {"default": dirichlet("1/sqrt((x + 0.2)^2 + (y - 0.3)^2 + (z - 0.6)^2)")}
    problem = oga.Problem([[0, 1]] * 3, source=0, boundary=walls)
    result = oga.solve(problem, tolerance=1e-3)
    measure = error_against(problem, lambda x, _: 1 / np.linalg.norm(x - [-0.2, 0.3, 0.6], axis=1))
    assert measure(values_of(result.network)) <= 3e-3
    assert result.history.n.iloc[-1] < 200
