"""Derivatives of formulas, against automatic differentiation and expansions by hand."""

import pytest
import torch

from oga_ray.errors import InputError
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.functions import ARITY, FUNCTIONS
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.statement.operators import jet_of

X = 0.1 + 0.8 * torch.rand(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
PLAIN = Scope(2, timed=True)
SYSTEM = Scope(2, timed=True, unknowns=Unknowns.DERIVATIVES, names=("u", "v"))
SOLUTION = [Field(text, "exact", PLAIN) for text in ("exp(x*y)*cos(t + x)", "sin(x + 2*y*t) + 2")]
STEPS = ("sign", "floor", "ceil", "heaviside")
FORMULAS = [
    *(
        f"{name}(x*y, y - x^2)" if ARITY[name] == 2 else f"{name}(x*y)"
        for name in FUNCTIONS
        if name not in ("acosh", *STEPS)
    ),
    *(
        "acosh(1 + x*y)",
        "x^y/(y - 2*x^3 + 3)",
        "2^-x",
        "+x - -x^2",
        "where(t < 0.5, x^2, y*x)",
        "abs(x - y)",
    ),
]


def values(text):
    field = Field(text, "residual", SYSTEM)
    return field.unchecked(X, *jet_of(SOLUTION, X, field.slots, 2))


@pytest.mark.parametrize("formula", FORMULAS)
def test_each_function_has_its_derivative(formula):
    expected = Field(formula, "f", PLAIN).with_gradient(X)[1:3]
    found = torch.stack([Field(f"diff({formula}, {axis})", "f", PLAIN)(X) for axis in "xy"])
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("short", "expanded"),
    [
        ("div((1 + u^2)*grad(u))", "(1 + u^2)*laplace(u) + 2*u*(u_x^2 + u_y^2)"),
        ("diff(u*v, t) + diff(u, x, y, 2)", "u_t*v + u*v_t + u_xyy"),
        ("laplace(u*v)", "u*laplace(v) + v*laplace(u) + 2*dot(grad(u), grad(v))"),
        ("laplace(laplace(x*v))", "x*laplace(laplace(v)) + 4*laplace(v_x)"),
        ("div(-[u, v]*v/2 + grad(v_t))", "v_xxt + v_yyt - (u_x*v + u*v_x)/2 - v*v_y"),
        ("abs(grad(u))", "sqrt(u_x^2 + u_y^2)"),
        ("sum(diff(xi*u, xi))", "2*u + x*u_x + y*u_y"),
    ],
)
def test_a_spelling_equals_its_expansion(short, expanded):
    torch.testing.assert_close(values(short), values(expanded), rtol=1e-11, atol=1e-11)


def test_linearity_is_read_from_the_derivative():
    assert Field("div(exp(x)*grad(u)) + diff(y*v, y)", "f", SYSTEM).dependence(X).is_affine
    assert not Field("diff(u*v, x)", "f", SYSTEM).dependence(X).is_affine


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"diff({name}(x - 0.5)*u, x)", "jumps") for name in STEPS),
        (
            "div(where(x < 0.5, 1, 10)*grad(u))",
            "`regions` or `diffusion`, which keep the flux continuous",
        ),
        ("diff((u > 0)*u_x, x)", "jumps"),
        ("laplace(abs(u))", "jumps"),
        ("grad(u)", "is a vector"),
        ("div(u)", "is a number"),
        ("div(grad(u) + 1)", "vectors can be added to vectors"),
        ("div(grad(u)*grad(v))", "see dot"),
        ("div([u, v, u])", "needs 2 entries"),
        ("diff(u)", "diff takes a formula and axes"),
        ("diff(u, v)", "the axes are x, y, t"),
        ("diff(u_xxx, y, 2)", "order 5"),
        ("laplace(laplace(exp(sin(u*v*x*y)/hypot(u, v*y))))", "too long"),
    ],
)
def test_what_has_no_derivative_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        Field(text, "f", SYSTEM)
