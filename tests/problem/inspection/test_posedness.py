"""What no setting can solve is refused when it is stated, with its cause.

What only resembles it is solved.
"""

import math

import pytest
import torch

import oga_ray as oga
from tests.support import dirichlet, quiet_solve, true_error

ROD = {
    "domain": [[0, 1]],
    "time": [0, 0.1],
    "initial": "sin(pi*x)",
    "boundary": {"default": "dirichlet"},
}


def test_a_diffusion_that_jumps_in_time_is_no_interface():
    problem = oga.Problem(**ROD, diffusion="where(t < 0.05, 1, 2)")
    result = quiet_solve(problem, 128)
    error = true_error(
        result,
        problem,
        lambda x, t: (math.pi * x).sin() * (-(math.pi**2) * t.maximum(2 * t - 0.05)).exp(),
    )
    assert error < 0.01


@pytest.mark.parametrize("residual", ["u_t + u_xx", "u_t - u_xxxx", "u_t - (x - 0.2)*u_xx"])
def test_an_equation_that_runs_backwards(residual):
    boundary = {"default": "periodic"}
    with pytest.raises(oga.InputError, match="runs backwards in time"):
        oga.Problem(**ROD | {"boundary": boundary, "initial": "sin(2*pi*x)"}, residual=residual)


@pytest.mark.exhaustive
def test_long_waves_may_grow():
    data = ROD | {"boundary": {"default": "periodic"}, "initial": "sin(2*pi*x)"}
    problem = oga.Problem(**data, residual="u_t + 0.1*u_xx + 1e-3*u_xxxx")
    rate = 0.1 * math.tau**2 - 1e-3 * math.tau**4
    result = oga.solve(problem, 48, preset="accurate")
    assert true_error(result, problem, lambda x, t: (math.tau * x).sin() * (rate * t).exp()) < 1e-5


def test_a_nonlinear_equation_that_runs_backwards_on_its_solution():
    result = quiet_solve(oga.Problem(**ROD, residual="u_t + (1 + u^2)*u_xx"), 32)
    assert "runs backwards in time" in result.warnings[0]


def test_layers_that_move_are_refused_as_the_file_loads(tmp_path):
    path = tmp_path / "wall.toml"
    path.write_text(
        'domain = [[0, 1]]\ntime = [0, 1]\ninitial = "x"\n'
        '[equation]\ndiffusion = "where(x < t, 1, 0.02)"\n'
        '[boundary]\ndefault = { type = "dirichlet", value = "x" }\n'
    )
    with pytest.raises(
        oga.InputError, match=r"wall.toml: equation.diffusion: jumps at .* fixed planes"
    ):
        oga.load_problem(path)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_piece_that_is_cut_off_and_insulated(dim):
    domain = {
        "box": [[0, 1]] * dim,
        "without": {"gap": {"box": [[0.4, 0.6], *[[-1, 2]] * (dim - 1)]}},
    }
    boundary = {"default": "neumann", "x_min": "dirichlet"}
    with pytest.raises(
        oga.InputError, match=r"the piece around .*0\.[6-9].* nothing fixes the level"
    ):
        oga.Problem(domain, source=1, boundary=boundary)
    held = oga.Problem(domain, source=1, boundary=boundary | {"x_max": dirichlet(0)})
    result = quiet_solve(held, 64)
    assert (
        true_error(result, held, lambda x, *_: (near := x.minimum(1 - x)) * (0.4 - near / 2)) < 0.01
    )


DISC = {"ball": {"centre": [0, 0], "radius": 1}}
SLOPE = "sqrt(u_x^2 + u_y^2)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "guess", "truth"),
    [
        ("u_xx*u_yy - u_xy^2 - 1", "x^2 + y^2 - 1", lambda r: (r**2 - 1) / 2),
        (
            f"{SLOPE}*laplace(u) + (u_x^2*u_xx + 2*u_x*u_y*u_xy + u_y^2*u_yy)/{SLOPE} + 1",
            "(1 - x^2 - y^2)/2",
            lambda r: 2**0.5 / 3 * (1 - r**1.5),
        ),
    ],
)
def test_an_equation_that_is_degenerate_at_zero_asks_for_a_guess(residual, guess, truth):
    data = {"domain": DISC, "residual": residual, "boundary": {"default": "dirichlet"}}
    (warning,) = quiet_solve(oga.Problem(**data), 32).warnings
    assert "the equation is degenerate" in warning
    assert "give a `guess`" in warning
    guided = oga.Problem(**data, guess=guess)
    assert true_error(quiet_solve(guided, 64), guided, lambda x, y: truth(torch.hypot(x, y))) < 0.02
