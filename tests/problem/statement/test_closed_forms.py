"""Users' equations. Sources and boundary data are typed in here, so that a wrong sign cannot cancel
itself.
"""

import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad

import oga_ray as oga
from tests.support import ROOT, dirichlet, finished_run, neumann, true_error

SQUARE = [[0, 1], [0, 1]]


def relative_error(problem, truth, neurons=160):
    return true_error(oga.solve(problem, neurons), problem, truth)


CASES = {
    "flux on every face": (
        SQUARE,
        {"reaction": "u", "source": "-4*exp(x + 2*y)"},
        {
            "x_min": neumann("-exp(2*y)"),
            "x_max": neumann("exp(1 + 2*y)"),
            "y_min": neumann("-2*exp(x)"),
            "y_max": neumann("2*exp(x + 2)"),
        },
        lambda x, y: (x + 2 * y).exp(),
    ),
    "robin at a lower face": (
        SQUARE,
        {"diffusion": 2},
        {
            "default": dirichlet("exp(x)*cos(y)"),
            "x_min": {"type": "robin", "coefficient": 5, "value": "3*cos(y)"},
        },
        lambda x, y: x.exp() * y.cos(),
    ),
    "variable diffusion": (
        [[0, 1]],
        {"diffusion": "1 + x"},
        {"x_min": dirichlet(0), "x_max": neumann(1)},
        lambda x: x.log1p(),
    ),
    "convection on a long box": (
        [[0, 3], [0, 1]],
        {"convection": [1, -2], "source": "2*sin(x)*cos(y) + cos(x)*cos(y) + 2*sin(x)*sin(y)"},
        {"default": dirichlet("sin(x)*cos(y)"), "y_min": neumann(0)},
        lambda x, y: x.sin() * y.cos(),
    ),
    "boundary layer": (
        [[0, 1]],
        {"diffusion": 0.02, "convection": 1},
        {"x_min": dirichlet(0), "x_max": dirichlet(1)},
        lambda x: (50 * x).expm1() / np.expm1(50),
    ),
    "cubic reaction without a dirichlet face": (
        SQUARE,
        {"reaction": "u^3", "source": "pi^2*cos(pi*x) + (2 + cos(pi*x))^3"},
        {"default": neumann(0)},
        lambda x, y: 2 + (np.pi * x).cos(),
    ),
    "stiff reaction": (
        [[0, 1]],
        {"reaction": "sinh(u)", "source": "8*pi^2*cos(pi*x) + sinh(8*cos(pi*x))"},
        {"default": neumann(0)},
        lambda x: 8 * (np.pi * x).cos(),
    ),
    "indefinite helmholtz": (
        SQUARE,
        {"reaction": "-25*u"},
        {"default": dirichlet("sin(3*x + 4*y)")},
        lambda x, y: (3 * x + 4 * y).sin(),
    ),
    "far box, large values": (
        [[1000, 1250], [0, 40]],
        {"diffusion": 3e-9},
        {"default": dirichlet("1e5 * exp((1000 - x)/100) * cos(y/100)"), "y_min": neumann(0)},
        lambda x, y: 1e5 * ((1000 - x) / 100).exp() * (y / 100).cos(),
    ),
    "tiny box, tiny values": (
        [[0, 1e-3], [0, 2e-3]],
        {"source": "1.25*pi^2 * sin(1000*pi*x) * sin(500*pi*y)"},
        {"default": dirichlet(0)},
        lambda x, y: 1e-6 * (1000 * np.pi * x).sin() * (500 * np.pi * y).sin(),
    ),
    "pure neumann has mean zero": (
        [[0, 2], [0, 1]],
        {"source": "-6*x + pi^2*cos(pi*y)"},
        {"default": neumann(0), "x_max": neumann(12)},
        lambda x, y: x**3 - 2 + (np.pi * y).cos(),
    ),
    "three dimensions": (
        [[0, 1]] * 3,
        {"source": "-exp(z)"},
        {"default": dirichlet("x*y + exp(z)"), "z_min": neumann(-1)},
        lambda x, y, z: x * y + z.exp(),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_smooth_solutions(case):
    domain, equation, boundary, truth = CASES[case]
    assert relative_error(oga.Problem(domain, boundary=boundary, **equation), truth) < 1e-4


def test_dirichlet_poisson_with_the_defaults():
    errors = (
        oga.solve(oga.load_problem(ROOT / "examples/poisson_dirichlet.toml"), 256)
        .history.set_index("n")
        .l2_error
    )
    assert errors[128] < 5e-5
    assert errors[256] < 1e-5


def test_two_materials():
    problem = oga.load_problem(ROOT / "examples/two_materials.toml")
    assert (
        relative_error(problem, lambda x, y: torch.where(y < 0.5, 20 * y, 9 + 2 * y) / 11, 128)
        < 1e-2
    )


@pytest.mark.parametrize(("name", "norm"), [("aquifer_pressure", 1e7), ("helmholtz", 1)])
def test_examples_with_derived_data(name, norm):
    history = oga.solve(oga.load_problem(ROOT / f"examples/{name}.toml"), 160).history
    assert history.l2_error.iloc[-1] < 1e-4 * norm


def test_callables_give_what_formulas_give():
    boundary = {"default": "dirichlet", "y_max": {"type": "robin", "coefficient": 1}}
    formulas = oga.Problem(
        SQUARE, exact="sin(x*y)", diffusion="1 + x", reaction="y*u^3", boundary=boundary
    )
    callables = oga.Problem(
        SQUARE,
        exact=lambda x: x.prod(1).sin(),
        diffusion=lambda x: 1 + x[:, 0],
        reaction=lambda x, u: x[:, 1] * u**3,
        boundary=boundary,
    )
    first, second = (oga.solve(problem, 32).history.l2_error for problem in (formulas, callables))
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_a_problem_without_closed_form_agrees_with_finite_elements():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, 81), np.linspace(0, 1, 41))
    inside = skfem.Basis(mesh, skfem.ElementTriP2())
    lower = inside.boundary(lambda x: x[1] == 0)
    matrix = skfem.BilinearForm(
        lambda u, v, w: (1 + w.x[0] * w.x[1] / 2) * dot(grad(u), grad(v))
    ).assemble(inside)
    matrix += skfem.BilinearForm(lambda u, v, w: 2 * u * v).assemble(lower)
    load = skfem.LinearForm(
        lambda v, w: 10 * np.exp(-8 * ((w.x[0] - 1.2) ** 2 + (w.x[1] - 0.5) ** 2)) * v
    )
    expected = skfem.solve(
        *skfem.condense(matrix, load.assemble(inside), D=inside.get_dofs(lambda x: x[0] == 0))
    )

    result = oga.solve(oga.load_problem(ROOT / "examples/cooled_plate.toml"), 256)
    error = np.sqrt(2 * np.mean((result.network(inside.doflocs.T).numpy() - expected) ** 2))
    assert error < 1e-4 * np.sqrt(2 * np.mean(expected**2))
    assert result.history.l2_error.isna().all()
    assert error < result.history.indicator.iloc[-1] < 30 * error
    assert result.estimated_error == pytest.approx(
        error / np.sqrt(2 * np.mean(expected**2)), rel=0.3
    )


def test_an_exploited_quadrature_is_noticed_and_the_better_network_returned():
    problem = oga.load_problem(ROOT / "examples/poisson_dirichlet.toml")
    with pytest.warns(oga.AccuracyWarning) as caught:
        result = oga.solve(problem, 256, quadrature="gauss:12x3")
    assert "begun to fit the quadrature gauss:12x3" in str(caught[0].message)
    errors = result.history.set_index("n").h1_error
    assert errors[len(result.network.weights)] < min(1.3 * errors.min(), errors[256])


def test_the_automatic_quadrature_refines_itself_for_data_that_it_cannot_resolve():
    rough = oga.Problem(
        [[0, 1]], source="1e6 * sin(5000*x) + 2", boundary={"default": dirichlet(0)}
    )
    points = finished_run(rough, 16).monitor.checkpoints
    assert points[-1].row["points"] > points[0].row["points"]
    assert not points[-1].overfits


def test_an_equation_without_solution_does_not_converge_in_silence():
    beyond_the_fold = oga.Problem(
        [[0, 1]], reaction="-10*exp(u)", boundary={"default": dirichlet(0)}
    )
    with pytest.warns(oga.AccuracyWarning, match="did not converge"):
        assert oga.solve(beyond_the_fold, 32).stop_reason == "not_converged"


def test_a_resonance_is_reported():
    resonant = oga.Problem(
        [[0, 1]], reaction="-pi^2*u", source=1, boundary={"default": dirichlet(0)}
    )
    assert any("nearly singular" in warning for warning in finished_run(resonant, 32).warnings)


@pytest.mark.parametrize(
    "wrong",
    [
        {"exact": "x^2", "reaction": "u", "boundary": {"x_min": neumann(0), "x_max": neumann(-2)}},
        {"exact": "x", "diffusion": "where(x < 0.5, 1, 10)", "boundary": {"default": "dirichlet"}},
    ],
)
def test_an_exact_solution_that_is_none_is_reported(wrong):
    assert (
        "does not solve the stated problem"
        in finished_run(oga.Problem([[0, 1]], **wrong), 4).warnings[0]
    )
