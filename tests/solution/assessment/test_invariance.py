"""What must not matter: knowledge of the solution, and the user's units and origins."""

from functools import cache
from statistics import median

import pytest
import torch

import oga_ray as oga
from benchmarks.kinds import CASES
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.settings import Settings
from tests.kinds import KINDS, statement
from tests.support import CPU, dirichlet, quiet_solve, true_error

SETTINGS = ["defaults", "accurate"]
pytestmark = pytest.mark.slow
SLOWEST = ("l-shape", "corner", "hole", "five-axes", "front", "conduction")


def of_each_kind(exhaustive_settings):
    """Run a test on each kind with each setting. The slowest kinds are exhaustive with these."""
    cases = []
    for kind in KINDS:
        for name in SETTINGS:
            marks = [pytest.mark.xdist_group(kind)]
            if kind in SLOWEST and name in exhaustive_settings:
                marks.append(pytest.mark.exhaustive)
            cases.append(pytest.param(kind, name, marks=marks))
    return pytest.mark.parametrize(("kind", "settings"), cases)


@cache
def solved(kind, settings, draw, **changes):
    seed = list(KINDS).index(kind)
    preset = {"preset": "accurate", "polish": 6} if settings == "accurate" else {}
    return quiet_solve(
        oga.Problem(**statement(kind, seed, **changes)), 32, seed=seed + draw, **preset
    )


@of_each_kind(exhaustive_settings=["accurate"])
def test_the_solver_sees_only_the_data(kind, settings):
    """Neither `exact` counts, nor what a boundary's formula gives inside the domain."""
    plain = solved(kind, settings, 0)
    changed = solved(kind, settings, 0, exact=True, bubble=7.0)
    for name, values in plain.network.state_dict().items():
        assert torch.equal(values, changed.network.state_dict()[name])
    assert changed.estimated_error == pytest.approx(plain.estimated_error, rel=1e-12, abs=0)
    assert changed.warnings == plain.warnings


@of_each_kind(exhaustive_settings=SETTINGS)
@pytest.mark.parametrize(
    "change",
    [
        {"offset": 300},
        pytest.param({"scale": 1e-6}, marks=pytest.mark.exhaustive),
        pytest.param({"shift": 1e4}, marks=pytest.mark.exhaustive),
        {"scale": 1e-6, "shift": 1e4},
    ],
    ids=str,
)
def test_units_and_origins_change_neither_the_warning_nor_the_centred_error(kind, settings, change):
    """The paper's algorithm has no intercept, so with an offset its neurons are as another seed's:
    take three.
    """
    draws = range(3 if settings == "defaults" and "offset" in change else 1)
    plain, changed = (
        [solved(kind, settings, draw, **each) for draw in draws] for each in ({}, change)
    )
    assert median(bool(run.warnings) for run in plain) == median(
        bool(run.warnings) for run in changed
    )
    rounding = 1e-9  # That of 300 and of 1e4, as a network's terms magnify it.
    before, after = (
        max(median(run.centred_error for run in runs), rounding) for runs in (plain, changed)
    )
    assert 1 / 3 < after / before < 3


@pytest.mark.xdist_group("poisson")
@pytest.mark.parametrize("draw", range(3))
def test_a_change_of_units_leaves_the_polish_of_a_small_network_on_its_path(draw):
    plain, scaled = (solved("poisson", "accurate", draw, **each) for each in ({}, {"scale": 1e-6}))
    assert scaled.centred_error == pytest.approx(plain.centred_error, rel=0.01)


def test_the_waves_of_exact_do_not_choose_the_settings():
    """Its boundary values are zero, and its source is given."""
    data = {"source": 1, "boundary": {"default": dirichlet(0)}}
    problems = (
        oga.Problem([[0, 1], [0, 1]], **data, **told)
        for told in ({}, {"exact": "sin(20*pi*x)*sin(20*pi*y)"})
    )
    assert (
        len(
            {
                settings_for(definition_of(each), {"neurons": 64, "preset": "accurate"})
                for each in problems
            }
        )
        == 1
    )


def smooth(x, y):
    return (x * y).exp() * (2 * x + y).sin() + 1 / (1 + x**2 + y**2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["l-shape", "anisotropic"])
def test_smooth_solutions_at_corners_from_data_that_do_not_give_them_away(name):
    neurons, statement = CASES[name]
    problem = oga.Problem(**statement)
    assert true_error(oga.solve(problem, neurons, preset="accurate"), problem, smooth) < 1e-7


def test_an_error_does_not_depend_on_the_workers_earlier_runs():
    def error_after(*earlier):
        solver = Solver(definition_of(oga.Problem([[0, 1]], target="x^0.2")), CPU)
        for form in (*earlier, "residual"):
            run = solver.start(Settings(32, form=form, activation="tanh", quadrature="sobol:512"))
            while not run.stop:
                run.step()
        return run.best.row["l2_error"]

    assert error_after() == error_after("weak")


@pytest.mark.parametrize("preset", [None, "accurate"])
@pytest.mark.parametrize("reaction", ["U + U^3", "sinh(U)"])
def test_a_nonlinear_reaction_in_kelvin_between_insulated_ends(reaction, preset):
    source = f"pi^2*U + {reaction}".replace("U", "cos(pi*x)")
    terms = {
        "reaction": reaction.replace("U", "(u - 300)"),
        "source": source,
        "boundary": {"default": "neumann"},
    }
    network = oga.solve(oga.Problem([[0, 1]], **terms), 32, preset=preset).network
    assert network([[0.0], [0.5], [1.0]]).tolist() == pytest.approx([301, 300, 299], abs=2e-3)


def test_a_variation_that_is_not_found_yet_is_no_large_offset():
    """The paper's 10D solution has 9 times the norm of its variation, and its first networks have
    40 times.
    """
    result = quiet_solve(
        oga.load_problem("neumann-gaussian", 10), 16, activation="relu4", dict_size=1024
    )
    assert result.network.weights.any(1).all()
