import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of

STRING = {
    "domain": [[0, 1]],
    "residual": "u_xx + lam*u",
    "boundary": {"default": "dirichlet"},
    "modes": {"eigenvalue": "lam", "count": 2},
}
NO_RESIDUAL = {"residual": None, "reaction": "-lam*u"}
REFUSED = [
    ({"residual": "u_xx + lam*u - u^3"}, r"the term u\^3 is not linear in the unknowns"),
    ({"residual": "u_xx + lam*u + sin(x)"}, r"the term sin\(x\) is a source"),
    ({"residual": "u_xx + lam*(u - exp(-1e12*(x - 0.3)^2))"}, "is a source"),
    ({"residual": "u_xx + lam*u + where(u > 1e6, u, 0)"}, "not linear in the unknowns"),
    ({"residual": "u_xx + lam^2*u"}, r"lam\^2\*u is not linear in lam"),
    ({"residual": "u_xx + k*u", "parameters": {"k": "exp(lam)"}}, "k\\*u is not linear in lam"),
    ({"residual": lambda x, u, u_xx, lam: u_xx + lam * u.sin()}, "not linear and homogeneous"),
    ({"residual": lambda x, u, u_xx, lam: u_xx + lam**2 * u}, "not linear in lam"),
    ({"residual": "u_xx + u"}, "lam multiplies no unknown"),
    (NO_RESIDUAL | {"source": 1}, "source: the term 1 is a source"),
    (NO_RESIDUAL | {"diffusion": "1 + u"}, "diffusion: the term u is not linear"),
    ({"boundary": {"x_min": {"u": 20}, "x_max": "neumann"}}, "x_min.*the term 20 is a source"),
    ({"boundary": {"default": {"residual": "u_n + u - 1"}}}, "the term 1 is a source"),
    ({"time": [0, 1], "initial": 0}, "time: has no meaning"),
    ({"domain": [[0, "lam"]]}, "lam goes with the eigenvalue"),
    ({"parameters": {"lam": 1}}, "already has a meaning"),
    ({"modes": {"count": 2}}, "eigenvalue: is missing"),
    ({"modes": {"eigenvalue": "lam", "count": 0}}, "count must be at least 1"),
    ({"modes": {"eigenvalue": "lam", "count": 2.5}}, "whole number"),
    ({"modes": {"eigenvalue": "lam", "count": 10**6}}, "at most 200"),
    ({"modes": {"eigenvalue": "lam", "naer": 3}}, "did you mean 'near'"),
    ({"modes": {"eigenvalue": "x"}}, "already has a meaning"),
    ({"quantities": {"top": {"max": "u"}}}, "a formula of the data alone"),
    ({"quantities": {"lam_1": {"integral": 1}}}, "an eigenvalue has this name"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED)
def test_what_is_no_problem_of_modes_is_refused_with_the_cause(changes, message):
    with pytest.raises(oga.InputError, match=message):
        oga.Problem(**STRING | changes)


def test_a_source_that_is_switched_off_is_none_and_lambda_is_a_name():
    changes = {
        "residual": "u_xx + lambda*u + q*sin(x)",
        "parameters": {"q": 0},
        "modes": {"eigenvalue": "lambda", "count": 1},
    }
    result = oga.solve(oga.Problem(**STRING | changes))
    assert result.quantities["value"]["lambda_1"] == pytest.approx(9.8696044, rel=1e-4)


def test_the_count_and_the_aim_enter_the_id():
    tables = [{"count": 2}, {"count": 3}, {"count": 2, "near": 50}]
    problems = [oga.Problem(**STRING | {"modes": {"eigenvalue": "lam", **each}}) for each in tables]
    assert len({definition_of(each).id for each in problems}) == 3


def test_ridges_refuse_modes():
    with pytest.raises(oga.InputError, match="only auto solves a problem of modes"):
        oga.solve(oga.Problem(**STRING), 16, activation="relu3")
