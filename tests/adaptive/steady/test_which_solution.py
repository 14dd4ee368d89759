"""An equation has one answer however it is spelt, and one that has several, or
hardly any, says so.
"""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import oga_ray as oga
from benchmarks.quantities import cavity
from tests.support import dirichlet, quiet_solve

LINE = [[0, 1]]
ZERO = {"default": "dirichlet"}
FRONT = {"x_min": dirichlet(-1), "x_max": dirichlet(1)}


@pytest.mark.parametrize(
    "spelling",
    [
        {"reaction": "-20*sin(u)", "source": 0.01},
        {"residual": "u_xx + 20*sin(u) + 0.01"},
        {"residual": "-(laplace(u) + 0.01)/20 - sin(u)"},
        {"residual": lambda u, u_xx: (1 + u**2) * (u_xx + 20 * u.sin() + 0.01)},
        {"unknowns": ["v", "u"], "residual": ["v_xx + u", "u_xx + 20*sin(u) + 0.01"]},
    ],
    ids=["a reaction", "a residual", "the other sign", "a callable with a factor", "a system"],
)
def test_every_spelling_takes_the_stable_branch(spelling):
    x = np.linspace(0, 1, 50)
    start = [2 * np.sin(np.pi * x), 6 * np.cos(np.pi * x)]
    truth = solve_bvp(
        lambda x, y: [y[1], -20 * np.sin(y[0]) - 0.01],
        lambda a, b: [a[0], b[0]],
        x,
        start,
        tol=1e-8,
    )
    network = oga.solve(oga.Problem(LINE, boundary=ZERO, **spelling)).network
    assert network([[0.5]]).flatten()[-1] == pytest.approx(truth.sol(0.5)[0], rel=1e-4)


def test_a_guess_still_leads_to_the_unstable_branch():
    problem = oga.Problem(LINE, residual="u_xx + exp(u)", guess="16*x*(1 - x)", boundary=ZERO)
    assert oga.solve(problem).network([[0.5]]) == pytest.approx(
        2 * np.log(np.cosh(10.938702772 / 4)), rel=1e-4
    )


TRANSPORT = {"domain": LINE, "time": [0, 1], "initial": "sin(x)"}
ALGEBRAIC = {"time": [0, 1], "unknowns": ["a", "b"], "initial": {"a": 1}}
WAVES = {
    "unknowns": ["p", "v"],
    "residual": ["p_t + v_x", "v_t + p_x"],
    "initial": {"p": "sin(x)", "v": 0},
}


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (
            TRANSPORT
            | {"residual": "u_t + u_x", "boundary": {"x_min": "free", "x_max": "dirichlet"}},
            "through x_min",
        ),
        (
            TRANSPORT
            | {"residual": "u_x - u_t", "boundary": {"x_min": "dirichlet", "x_max": "free"}},
            "through x_max",
        ),
        (TRANSPORT | WAVES | {"boundary": {"x_min": {"p": 0}, "x_max": "free"}}, "through x_max"),
        (
            {"domain": LINE, "residual": "u_x + u - 1", "boundary": {"default": "free"}},
            "a condition is missing",
        ),
        (
            ALGEBRAIC | {"residual": ["a_t + a*b", "b^2 - b - 2"]},
            "for b has several roots, such as -1 and 2",
        ),
        (
            ALGEBRAIC | {"residual": ["b^2 - 4*a", "a_t + b"]},
            "for b has several roots, such as -2 and 2",
        ),
    ],
)
def test_a_problem_with_no_single_solution_is_refused(statement, cause):
    with pytest.raises(oga.InputError, match=f"no single solution.*{cause}"):
        oga.solve(oga.Problem(**statement))


@pytest.mark.parametrize(
    ("statement", "value"),
    [
        (
            {
                "domain": LINE,
                "residual": "u_x + u - 1",
                "boundary": {"x_min": "free", "x_max": dirichlet(2)},
            },
            1 + np.e**0.5,
        ),
        (ALGEBRAIC | {"residual": ["a_t + a*b", "b^2 - b - 2"], "guess": {"b": 3}}, np.exp(-1)),
        (ALGEBRAIC | {"residual": ["a_t + a*b", "b^3 + b - 2"]}, np.exp(-0.5)),
    ],
    ids=["a steady value at the other end", "a guess", "one root"],
)
def test_its_neighbours_are_solved(statement, value):
    assert oga.solve(oga.Problem(**statement)).network([[0.5]]).flatten()[0] == pytest.approx(
        value, rel=1e-4
    )


def test_a_free_inflow_that_only_the_solution_shows_is_named():
    boundary = {"x_min": "free", "x_max": dirichlet("2/(1 + t)")}
    problem = oga.Problem(
        LINE, time=[0, 0.2], residual="u_t + u*u_x", initial="1 + x", boundary=boundary
    )
    assert (
        "the flow enters through x_min"
        in quiet_solve(problem, 60, preset="auto", tolerance=0.1).warnings[-1]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "tolerance"),
    [
        ({"diffusion": 1e-4, "reaction": "u^3 - u", "boundary": FRONT}, 1e-2),
        ({"residual": "0.01*u_xx + u*u_x", "boundary": FRONT}, 1e-2),
        (
            {
                "dim": 2,
                "diffusion": 1e-3,
                "reaction": "u^3 - u",
                "boundary": FRONT | {"default": "neumann"},
            },
            3e-2,
        ),
        ({"residual": "u_xx + pi^2*u", "boundary": ZERO}, 1e-4),
    ],
    ids=["Allen-Cahn", "Burgers", "a front in 2D", "a resonance without a source"],
)
def test_the_estimate_sees_a_mode_that_nothing_holds(statement, tolerance):
    result = quiet_solve(oga.Problem([0, 1], **{"dim": 1} | statement), tolerance=tolerance)
    assert (result.stop_reason, result.centred_error >= 1) == ("not_converged", True)
    assert "a front that nothing holds" in result.warnings[0]


def test_a_front_that_is_held_weakly_is_solved():
    result = oga.solve(
        oga.Problem(LINE, diffusion=1e-2, reaction="u^3 - u", boundary=FRONT), tolerance=1e-2
    )
    assert abs(result.network([[0.5]])) < 1e-3


@pytest.mark.parametrize("offset", [1e13, 1e14])
@pytest.mark.parametrize("kind", ["an ODE", "a steady equation", "a fit"])
def test_a_huge_offset_hides_no_error(kind, offset):
    statement, truth = {
        "an ODE": (
            {"time": [0, 1], "residual": f"u_t + (u - {offset})", "initial": offset + 1},
            lambda t: np.exp(-t),
        ),
        "a steady equation": (
            {"domain": LINE, "source": 8, "boundary": {"default": dirichlet(offset)}},
            lambda x: 4 * x * (1 - x),
        ),
        "a fit": ({"domain": LINE, "target": f"{offset} + sin(3*x)"}, lambda x: np.sin(3 * x)),
    }[kind]
    result = quiet_solve(oga.Problem(**statement))
    x = np.linspace(0, 1, 200)
    error = (result.network(x[:, None]) - offset).numpy() - truth(x)
    assert "rounding errors allow no less" in result.warnings[0]
    assert np.sqrt(np.mean(error**2)) / truth(x).std() < 3 * result.centred_error


def test_a_constant_solution_is_still_measured_against_its_size():
    result = oga.solve(
        oga.Problem(LINE, reaction="3*u", source=0.3 * 7, boundary={"default": dirichlet(0.7)})
    )
    assert result.centred_error < 1e-12


@pytest.mark.slow
def test_a_failure_of_the_solver_is_not_blamed_on_the_problem(monkeypatch):
    # Newton's method hardly moves.
    monkeypatch.setattr("oga_ray.adaptive.steady.projection.STEP_LENGTHS", (1e-5,))
    # Least energy would come to its aid, and so would steps in pseudo-time.
    monkeypatch.setattr("oga_ray.adaptive.steady.stages._suits_pseudo_time", lambda _: False)
    monkeypatch.setattr("oga_ray.adaptive.energy.contest.Contest._start_energy", lambda _: None)
    for spelling in ({"reaction": "u^3"}, {"residual": "u_xx - u^3"}):
        (warning,) = quiet_solve(
            oga.Problem(LINE, boundary={"default": dirichlet(9)}, **spelling)
        ).warnings
        assert "Newton's method has not converged" in warning
        assert "no solution" not in warning


@pytest.mark.parametrize("diffusion", [0.003, 0.001])
def test_where_newtons_method_leaves_a_front_misplaced_the_estimate_covers_the_error(diffusion):
    problem = oga.Problem([[0, 10]], diffusion=diffusion, reaction="u^3 - u", boundary=FRONT)
    with pytest.warns(oga.AccuracyWarning, match="was not reached"):
        result = oga.solve(problem, tolerance=1e-3)
    x = np.linspace(0, 10, 4001)
    exact = np.tanh((x - 5) / np.sqrt(2 * diffusion))
    error = np.linalg.norm(np.asarray(result.network(x[:, None])).ravel() - exact) / np.linalg.norm(
        exact
    )
    assert error < 2 * result.estimated_error


@pytest.mark.slow
def test_a_flow_under_a_lid_comes_about_in_pseudo_time():
    """Newton's method leaves this flow at rest below the lid, and the pressure has no finite norm.

    The values are those of Ghia, Ghia and Shin for Re = 400.
    """
    result = oga.solve(cavity(400), tolerance=0.1)
    along = np.linspace(0, 1, 200)
    middle = np.full(200, 0.5)
    u = result.network(np.c_[middle, along])[:, 0]
    v = result.network(np.c_[along, middle])[:, 1]
    assert [u.min(), v.min(), v.max()] == pytest.approx([-0.327, -0.450, 0.302], rel=0.05)
