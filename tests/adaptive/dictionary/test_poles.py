"""Holes, corners and layers on spheres need few neurons."""

import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from benchmarks.auto import error_against, values_of
from benchmarks.auto_cases import TEXTBOOK
from tests.adaptive.support import by_the_manual
from tests.support import dirichlet, store_without_ray

SOLUTIONS = {  # None is a sum of a few neurons.
    "log": (
        2,
        "atan((y + 0.01)/(x + 0.01))",
        lambda x, _: np.arctan2(x[:, 1] + 0.01, x[:, 0] + 0.01),
    ),
    "1/sqrt": (
        3,
        "(x + 0.5)/((x + 0.5)^2 + y^2 + z^2)^1.5",
        lambda x, _: dipole(np.add(x, [0.5, 0, 0])),
    ),
}


def dipole(x):
    return x[:, 0] / np.linalg.norm(x, axis=1) ** 3


@pytest.mark.parametrize("activation", ["log", pytest.param("1/sqrt", marks=pytest.mark.slow)])
def test_a_singularity_nearby_is_met_by_poles_which_are_stored(activation, tmp_path):
    dim, formula, truth = SOLUTIONS[activation]
    problem = oga.Problem([[0, 1]] * dim, source=0, boundary={"default": dirichlet(formula)})
    (task,) = store_without_ray(oga.Sweep(problem, preset="auto", tolerance=1e-4), tmp_path)
    network = oga.load_network(tmp_path, task.run_id)
    rows = pd.read_parquet(tmp_path / "networks")
    assert error_against(problem, truth)(values_of(network)) < 3e-4
    assert activation in rows.activation.tolist() and len(rows) < 100 * dim
    x = np.random.default_rng(0).random((99, dim))
    np.testing.assert_allclose(by_the_manual(rows, x), network(x), atol=1e-8)


def test_the_poles_follow_an_anisotropic_diffusion():
    walls = {"default": dirichlet("atan((y + 0.1)/(10*x + 0.1))")}
    problem = oga.Problem([[0, 1]] * 2, residual="u_xx + 100*u_yy", boundary=walls)
    result = oga.solve(problem, tolerance=1e-5)
    measure = error_against(problem, lambda x, _: np.arctan2(x[:, 1] + 0.1, 10 * x[:, 0] + 0.1))
    assert measure(values_of(result.network)) < 3e-5
    assert result.history.n.iloc[-1] < 250


@pytest.mark.slow
def test_a_quenched_disc_needs_about_as_few_neurons_as_a_slab():
    case = TEXTBOOK["quenched-disc"]
    result = oga.solve(problem := oga.Problem(**case.statement), tolerance=1e-3)
    assert error_against(problem, case.truth())(values_of(result.network)) < 3e-3
    assert result.history.n.iloc[-1] < 350


@pytest.mark.slow
def test_a_square_inclusion_meets_kellers_theorem():
    """Swapping the conductivities of the two phases inverts the effective one."""
    walls = {"default": "neumann", "x_min": dirichlet(0), "x_max": dirichlet(1)}
    y = (np.arange(200) + 0.5) / 200

    def effective(inner):
        diffusion = (
            f"1 + ({inner} - 1)*where(abs(x - 0.5) < 0.2, 1, 0)*where(abs(y - 0.5) < 0.2, 1, 0)"
        )
        result = oga.solve(
            oga.Problem([[0, 1]] * 2, diffusion=diffusion, boundary=walls), tolerance=1e-3
        )
        assert result.history.n.iloc[-1] < 600
        return float(result.network(np.c_[0 * y + 0.1, y]).mean() / 0.1)

    higher = effective(100)
    assert higher > 1.3
    assert higher * effective(0.01) == pytest.approx(1, abs=5e-3)
