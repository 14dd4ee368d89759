"""Eigenvalues against closed forms and published tables."""

import numpy as np
import pytest
from scipy import optimize, special

import oga_ray as oga
from benchmarks import mode_cases as cases
from benchmarks.mode_cases import Case
from tests.support import quiet_solve

PI2 = np.pi**2
HELD = {"default": "dirichlet"}
SQUARE = [[0, 1], [0, 1]]
DISC = {"ball": {"centre": [0, 0], "radius": 1}}
HELMHOLTZ = "laplace(u) + lam*u"


def case(truth, domain, residual, boundary=HELD, digits=1e-13, **more):
    return Case(
        {"domain": domain, "residual": residual, "boundary": boundary, **more}, truth, digits
    )


def near(number, count):
    return {"eigenvalue": "lam", "count": count, "near": number}


def layers():
    """A strip whose right half is 10,000 times as stiff."""
    roots = [
        optimize.brentq(lambda k: 100 / np.tan(k / 200) + 1 / np.tan(k / 2), *ends)
        for ends in ((5, 6.2831), (10, 12.566))
    ]
    return case(
        np.square(roots),
        [[0, 1], [0, 0.1]],
        "div(k*grad(u)) + lam*u",
        {"x_min": "dirichlet", "x_max": "dirichlet", "default": "neumann"},
        parameters={"k": 1},
        regions={"stiff": {"box": [[0.5, 1], [0, 0.1]], "parameters": {"k": 1e4}}},
    )


def strip(boundary, numbers, digits):
    """A beam of 100 to 1 in plane stress, against beam theory."""
    keywords = cases.plane_stress([[0, 1], [0, 0.01]], boundary, E=2e11, nu=0, rho=8000)
    return Case(keywords, np.power(numbers, 4) * 2e11 * 1e-4 / 12 / 8000, digits)


ISLANDS = {"union": {"large": {"box": [[0, 2], [0, 1]]}, "small": {"box": [[5, 5.7], [0, 0.7]]}}}
MATHIEU = [special.mathieu_a(0, 5), special.mathieu_b(1, 5), special.mathieu_a(1, 5)]
KNOWN = {
    "l_shape": (cases.l_shape(), 1e-4),
    "plate": (cases.clamped_plate(), 1e-4),
    "fv32": (cases.fv32(), 1e-3),
    **{top: (cases.column(top), 1e-8) for top in ("pinned", "clamped", "propped", "free")},
    "nearly_equal": (cases.rectangle(1.0001), 1e-5),
    "oscillators": (cases.oscillators(5, 3), 1e-3),
    "ball_in_4d": (
        case(
            [special.jn_zeros(1, 1)[0] ** 2], {"ball": {"centre": [0] * 4, "radius": 1}}, HELMHOLTZ
        ),
        1e-2,
    ),
    "four_keys": (
        Case({"domain": SQUARE, "reaction": "-lam*u", "boundary": HELD}, PI2 * np.array([2, 5, 5])),
        1e-4,
    ),
    "callable": (case([PI2, 4 * PI2], [[0, 1]], lambda x, u, u_xx, lam: u_xx + lam * u), 1e-8),
    "falling": (case(-PI2 * np.array([9, 4, 1]), [[0, 1]], "u_xx - lam*u"), 1e-6),
    "near": (
        case(PI2 * np.square([9, 10, 11]), [[0, 1]], HELMHOLTZ, modes=near(100 * PI2, 3)),
        1e-6,
    ),
    "steklov": (
        case([0, 1, 1, 2, 2], DISC, "laplace(u)", {"default": {"residual": "u_n - lam*u"}}),
        1e-4,
    ),
    "periodic": (
        case(MATHIEU, [[0, "2*pi"]], "u_xx + (lam - 10*cos(2*x))*u", {"default": "periodic"}, 1e-9),
        1e-8,
    ),
    "hydrogen": (case([-1, -1 / 4, -1 / 9], [[0, 100]], "-u_xx - 2/x*u - lam*u"), 1e-5),
    "narrow_well": (
        case([-9e4, -4e4], [[-5, 5]], "u_xx + (12e4/cosh(100*(x - 1.3))^2 + lam)*u"),
        1e-4,
    ),
    "convection": (
        case(9 + PI2 * np.array([2, 5, 5]), SQUARE, "-laplace(u) + 6*u_x - lam*u"),
        1e-4,
    ),
    "free_beam": (
        case(
            [0, 0, 4.730040744862704**4],
            [[0, 1]],
            "u_xxxx - lam*u",
            {"default": {"residual": ["u_xx", "u_xxx"]}},
        ),
        1e-8,
    ),
    "tip_mass": (
        case(
            [3],
            [[0, 1]],
            "u_xxxx",
            {"x_min": "clamped", "x_max": {"residual": ["u_xx", "u_xxx + lam*u"]}},
        ),
        1e-6,
    ),
    "legendre": (
        case([0, 2, 6], [[-1, 1]], "diff((1 - x^2)*u_x, x) + lam*u", {"default": "free"}),
        1e-6,
    ),
    "cantilever": (strip({"x_min": "dirichlet"}, [1.8751041, 4.6940911], 3e-3), 1e-3),
    "rigid_motions": (strip({}, [0, 0, 0, 4.7300407], 3e-3), 1e-3),
    "axisymmetric": (
        case(
            special.jn_zeros(0, 1) ** 2 + PI2 * np.array([0.25, 1]),
            [[0, 1], [0, 2]],
            HELMHOLTZ,
            coordinates="axisymmetric",
        ),
        1e-4,
    ),
    "regions": (layers(), 1e-4),
    # The fifth mode lives on the small island, which none of the first four reaches.
    "islands": (case(PI2 * np.array([1.25, 2, 3.25, 2 / 0.49, 4.25]), ISLANDS, HELMHOLTZ), 1e-3),
}


# These end near their rounding, where the residual goes on falling and the error does not.
RESEEDED = [(name, seed) for name in ("free", "tip_mass", "regions") for seed in (1, 2, 3)]


@pytest.mark.parametrize(("name", "seed"), [*((name, 0) for name in KNOWN), *RESEEDED])
def test_each_eigenvalue_meets_the_tolerance_within_three_times_its_error(name, seed):
    known, tolerance = KNOWN[name]
    result = oga.solve(known.problem(), tolerance=tolerance, seed=seed)
    truth = np.array(known.truth)
    sizes = np.maximum(np.abs(truth), np.abs(truth[truth != 0]).min())
    errors = np.abs(result.eigenvalues["value"] - truth)
    assert result.stop_reason == "tolerance"
    assert (result.eigenvalues["error"] <= 1.01 * tolerance * sizes).all()
    assert (errors <= np.maximum(3 * result.eigenvalues["error"], known.digits * sizes)).all()
    assert (result.eigenvalues["value"][truth == 0] == 0).all()


def test_a_mass_of_both_signs_gives_eigenvalues_on_both_sides():
    def mismatch(value):
        ai, _, bi, _ = special.airy(np.cbrt(value) * np.array([1.0, -1.0]))
        return ai[0] * bi[1] - ai[1] * bi[0]

    root = optimize.brentq(mismatch, 10, 15)
    result = oga.solve(case([0, 0], [[-1, 1]], "u_xx + lam*x*u").problem(), tolerance=1e-7)
    assert result.eigenvalues["value"].tolist() == pytest.approx([-root, root], rel=1e-7)


@pytest.mark.parametrize("residual", [HELMHOLTZ, "laplace(u) + 0.5*u_x + lam*u"])
def test_a_repeated_eigenvalue_has_orthogonal_modes_of_unit_mean_square(residual):
    result = oga.solve(case([0] * 3, SQUARE, residual).problem(), tolerance=1e-4)
    nodes = (np.arange(100) + 0.5) / 100
    x = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    values = result.network(x).numpy()
    assert values[:, 1:].T @ values[:, 1:] / len(x) == pytest.approx(np.eye(2), abs=2e-3)
    first = np.sin(np.pi * x).prod(1) * np.exp(-0.25 * x[:, 0] * ("u_x" in residual))
    first /= np.sqrt(np.square(first).mean())
    assert np.abs(values[:, 0]) == pytest.approx(first, abs=2e-2)


def test_a_count_that_cuts_a_repeated_eigenvalue_warns():
    with pytest.warns(oga.AccuracyWarning, match=r"cuts through the eigenvalue 49\.3.*ask for 3"):
        oga.solve(cases.rectangle(1.0, 2).problem(), tolerance=1e-3)


def test_complex_eigenvalues_are_refused_with_their_values():
    problem = case(
        [0] * 3, [[0, "2*pi"]], "-u_xx + 2*u_x - lam*u", {"default": "periodic"}
    ).problem()
    with pytest.raises(oga.InputError, match=r"complex, the first 1 ± 2i"):
        oga.solve(problem)


def test_too_few_neurons_warn_or_are_refused():
    result = quiet_solve(cases.rectangle(1.3, 2).problem(), 20)
    assert result.stop_reason == "neurons"
    assert "modes may be missing" in result.warnings[0]
    with pytest.raises(oga.InputError, match="10 modes need more than 6 neurons"):
        oga.solve(cases.rectangle(1.3).problem(), 6)
