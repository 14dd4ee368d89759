import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.kernels.activations import Relu
from oga_ray.problem.formulas.functions import FUNCTIONS
from oga_ray.problem.formulas.intervals import bounds_of
from oga_ray.problem.formulas.parsing.parser import Expression
from oga_ray.problem.formulas.scope import Scope
from oga_ray.ridges.estimates import estimator_for
from oga_ray.ridges.galerkin.assembly import assemble
from oga_ray.settings import Rule
from tests.support import CPU, neumann, quiet_solve

FORMULAS = [
    *(
        f"{name}(x*y, y - 1)" if name in ("atan2", "hypot", "min", "max") else f"{name}(x*y)"
        for name in FUNCTIONS
    ),
    *"x^2 x^3 x^-1 x^-2 x^0.5 x^y 2^x -x +x x/y x-y x<y x<=y x>y x>=y".split(),
    "not x > 0 or y < 1 and x < 2",
    "where(x < y, x*x, -y)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_bounds_hold_every_value_and_shrink_to_a_points(formula):
    generator = np.random.default_rng(0)
    expression = Expression(formula, Scope(2))
    lower = generator.normal(0, 2, (2, 3000))
    widths = 10 ** generator.uniform(-2, 1, (2, 3000))
    points = lower + widths * generator.random((2, 3000))
    values = expression(torch.from_numpy(points.T)).numpy()
    defined = np.isfinite(values)
    low, high = bounds_of(expression.term, list(zip(lower, lower + widths)))
    assert ((low - 1e-9 <= values) & (values <= high + 1e-9))[defined].all()
    for end in bounds_of(expression.term, list(zip(points, points))):
        np.testing.assert_allclose(end[defined], values[defined], rtol=1e-9, atol=1e-12)


def total_load(dim, cells, **data):
    data = {"boundary": {"default": "neumann"}, "reaction": "u"} | data
    form = assemble(definition_of(oga.Problem([0, 2], dim=dim, **data)), Rule(3, cells), CPU)
    return sum(float(region.load[0].sum()) for region in form.regions)


@given(centre=st.floats(0.1, 1.9), decades=st.floats(1.1, 7), cells=st.integers(5, 40))
def test_a_rule_holds_all_of_a_patchs_heat(centre, decades, cells):
    radius = 10**-decades
    heater = neumann(f"where(abs(x - {centre}) < {radius}, 1e7, 0)")
    boundary = {"default": "neumann", "y_max": heater}
    assert total_load(2, cells, boundary=boundary) == pytest.approx(2e7 * radius, rel=1e-6)


@pytest.mark.parametrize(
    ("dim", "source", "total", "accuracy"),
    [
        (1, "(x - 0.3)^2 < 1e-12", 2e-6, 1e-7),
        (1, "x*sign(x - 0.7)", 2 - 0.49, 1e-13),
        (1, "sin(50*x) > 0.99", 16 * 2 * math.acos(0.99) / 50, 1e-11),
        (
            2,
            "(abs(x - 0.3) < 1e-5 and abs(y - 1.1) < 1e-4) + (x > 1.5 and x < 1.500001)",
            4e-9 + 2e-6,
            1e-7,
        ),
        (3, "prod(abs(xi - 0.77) < 1e-3)", 8e-9, 1e-9),
        (
            2,
            "exp(-1e8*((x - 0.3)^2 + (y - 1.4)^2)) + 2*exp(-1e8*((x - 1.7)^2 + (y - 0.2)^2))",
            3e-8 * math.pi,
            1e-3,
        ),
        (2, "(x - 0.3)^2 + (y - 1.4)^2 < 1e-8", 1e-8 * math.pi, 3e-2),
        (1, "1 + 1e6/cosh(1e6*(x - 1.234))^2", 4, 1e-3),
        (
            1,
            "exp(-((x - 1.4375)/4.089e-7)^2)",
            4.089e-7 * math.pi**0.5,
            1e-2,
        ),  # A fourth difference is 0 by chance.
        (1, lambda x: 1.0 * ((x[:, 0] - 0.3).abs() < 1e-4), 2e-4, 1e-9),
        (2, lambda x: 1.0 * ((x[:, 1] - 0.3).abs() < 1e-4), 4e-4, 1e-9),
    ],
)
def test_a_rule_holds_narrow_sources(dim, source, total, accuracy):
    assert total_load(dim, 16, source=source) == pytest.approx(total, rel=accuracy)


@given(
    centre=st.floats(0.1, 1.9),
    decades=st.floats(2.5, 7),
    background=st.sampled_from([0, 1]),
    dim=st.integers(1, 2),
)
def test_a_rule_holds_any_narrow_peak(centre, decades, background, dim):
    """Wider ones get no cells of their own: the run refines for them."""
    width = 10**-decades
    source = (
        f"{background} + exp(-sum(((xi - {centre})/{width})^2)) / {(width * math.pi**0.5) ** dim}"
    )
    assert total_load(dim, 64, source=source) == pytest.approx(1 + background * 2**dim, abs=0.01)


def test_only_jumps_along_a_coordinate_count_as_such():
    problem = oga.Problem(
        [[1e3, 1002], [0, 1]], target="(x < 1000.5) + ((x - 1001)^2 + y^2 < 0.5) + abs(y - 0.3)"
    )
    assert definition_of(problem).features.jumps == [[pytest.approx(0.25, abs=1e-11)], []]


@pytest.mark.parametrize(
    "name", ["gabor", "poisson-boltzmann", "neumann-oscillatory", "examples/two_materials.toml"]
)
def test_data_that_equal_cells_serve_keep_them(name):
    points = assemble(definition_of(oga.load_problem(name)), Rule(3, 8), CPU).regions[0].points
    assert [(axis.cells, axis.bends) for axis in points.axes] == [(8, ())] * points.dim


def test_a_fit_sees_a_spike_in_its_target():
    result = quiet_solve(oga.Problem([[0, 1]], target="x + where(abs(x - 0.4) < 5e-7, 100, 0)"), 8)
    assert result.history.l2_error.iloc[-1] == pytest.approx(0.1, rel=1e-3)


def test_a_fit_on_sobol_points_says_that_they_miss_a_spike():
    problem = oga.Problem([0, 1], dim=5, target="x + 1e6*exp(-1e4*sum((xi - 0.3)^2))")
    with pytest.warns(
        oga.AccuracyWarning, match=r"cannot be trusted: the target has a peak near \(0\.[23]"
    ):
        oga.solve(problem, 2)


@pytest.mark.parametrize("power", [1, 2])
def test_a_reaction_in_a_thin_layer_decides_the_kind_of_equation(power):
    """The layer takes up all of the source, so its u^power is 4."""
    reaction = f"where(abs(x - 0.6) < 1e-6, 1e6*u^{power}, 0)"
    problem = oga.Problem(
        [[0, 1]], diffusion=100, reaction=reaction, source=8, boundary={"default": "neumann"}
    )
    assert oga.solve(problem, 32).network([[0.6]]).item() == pytest.approx(
        4 ** (1 / power), rel=1e-3
    )


def test_a_tiny_robin_patch_anchors_the_solution():
    cooled = {"type": "robin", "coefficient": "where(abs(x - 0.6) < 1e-5, 1e3, 0)", "value": 0}
    problem = oga.Problem(
        [0, 1], dim=2, diffusion=100, source=1, boundary={"default": "neumann", "y_min": cooled}
    )
    assert quiet_solve(problem, 32).network([[0.6, 0]]).item() == pytest.approx(1 / 0.02, rel=1e-3)


@pytest.mark.parametrize("neurons", [16, 100, 140])
def test_the_estimate_never_asks_for_data_at_a_singular_centre(neurons):
    problem = oga.Problem(
        [-1, 1], dim=2, source="sin(x^2 + y^2)/(x^2 + y^2)", boundary={"default": "dirichlet"}
    )
    nothing = torch.zeros(0, 3, dtype=torch.float64)
    assert estimator_for(definition_of(problem), neurons)(
        (Relu(3), nothing, nothing[:, 0])
    ).relative == pytest.approx(1, abs=0.01)
