"""What must not matter: knowledge of the solution, and the user's units and origins."""

from functools import cache

import pytest
import torch

import oga_ray as oga
from oga_ray.problems.problem import definition_of
from oga_ray.solver.presets import settings_for
from tests.kinds import KINDS, statement
from tests.support import dirichlet, neumann, quiet_solve, true_error

SETTINGS = {"defaults": {}, "accurate": {"preset": "accurate", "polish": 6}}
pytestmark = pytest.mark.slow
of_each_kind = pytest.mark.parametrize(
    ("kind", "settings"),
    [pytest.param(kind, name, marks=pytest.mark.xdist_group(kind)) for kind in KINDS for name in SETTINGS],
)


@cache
def solved(kind, settings, **changes):
    seed = list(KINDS).index(kind)
    return quiet_solve(oga.Problem(**statement(kind, seed, **changes)), 32, seed=seed, **SETTINGS[settings])


@of_each_kind
def test_exact_only_measures(kind, settings):
    blind, told = solved(kind, settings), solved(kind, settings, exact=True)
    for name, values in blind.network.state_dict().items():
        assert torch.equal(values, told.network.state_dict()[name])
    assert (blind.estimated_error, blind.warnings) == (told.estimated_error, told.warnings)


@of_each_kind
def test_a_boundary_formula_counts_only_on_the_boundary(kind, settings):
    plain, changed = solved(kind, settings), solved(kind, settings, bubble=7.0)
    torch.testing.assert_close(changed.network.weights, plain.network.weights, rtol=1e-4, atol=1e-6)
    assert changed.estimated_error == pytest.approx(plain.estimated_error, rel=1e-3, abs=1e-12)


@of_each_kind
@pytest.mark.parametrize("change", [{"offset": 300}, {"scale": 1e-6}, {"shift": 1e4}], ids=str)
def test_units_and_origins_change_neither_the_warning_nor_the_centred_error(kind, settings, change):
    plain, changed = solved(kind, settings), solved(kind, settings, **change)
    assert bool(plain.warnings) == bool(changed.warnings)
    rounding = 1e-9  # That of 300 and of 1e4, as a network's terms magnify it.
    assert 1 / 3 < max(changed.centred_error, rounding) / max(plain.centred_error, rounding) < 3


def test_the_waves_of_exact_do_not_choose_the_settings():
    """Its boundary values are zero, and its source is given."""
    data = {"source": 1, "boundary": {"default": dirichlet(0)}}
    problems = (oga.Problem([[0, 1], [0, 1]], **data, **told) for told in ({}, {"exact": "sin(20*pi*x)*sin(20*pi*y)"}))
    assert len({settings_for(definition_of(each), {"neurons": 64, "preset": "accurate"}) for each in problems}) == 1


def test_the_smooth_l_shape_from_data_that_do_not_give_it_away():
    domain = {"box": [[-1, 1], [-1, 1]], "without": {"notch": {"box": [[0, 1], [-1, 0]]}}}
    walls = {"default": dirichlet("sin(pi*x)*cos(pi*y) + x*y*(1 - x^2)*(1 - y^2) + exp(x)*cos(y)")}
    problem = oga.Problem(domain, source="2*pi^2*sin(pi*x)*cos(pi*y)", boundary=walls)

    def truth(x, y):
        return (torch.pi * x).sin() * (torch.pi * y).cos() + x.exp() * y.cos()

    assert true_error(oga.solve(problem, 256, preset="accurate"), problem, truth) < 1e-7


def test_the_rotated_diffusion_from_data_face_by_face():
    walls = {"x_min": dirichlet("exp(-y)"), "y_min": dirichlet("exp(x)"), "y_max": dirichlet("exp(x - 1)")}
    walls["x_max"] = neumann("1.5*exp(1 - y)")
    problem = oga.Problem([[0, 1], [0, 1]], diffusion=[[2, 0.5], [0.5, 1]], source="-2*exp(x - y)", boundary=walls)
    assert true_error(oga.solve(problem, 256, preset="accurate"), problem, lambda x, y: (x - y).exp()) < 1e-7
