import contextlib
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from oga_ray import InputError
from oga_ray.problem.formulas.parsing.parser import Expression
from oga_ray.problem.formulas.scope import Scope

POINT = torch.tensor([[0.25, -2.0, 3.0, 0.5]], dtype=torch.float64)


def value(text):
    return Expression(text, Scope(4))(POINT).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-y^2", -4),
        ("2^3^2", 512),
        ("2*z**2 + 1", 19),
        ("z^-1", 1 / 3),
        ("1/2", 0.5),
        ("x4 + d", 4.5),
        ("sum(xi^2)", 13.3125),
        ("prod(xi)", -0.75),
        ("sum(1)", 4),
        ("where(0 < x < 1 and not y > 0, 7, 8)", 7),
        ("(x > 1) + (y < 1 or z < 1)", 1),
        ("max(x, 1) + min(y, 0)", -1),
        ("atan2(z, 0)", math.pi / 2),
        ("2 * π − e", 2 * math.pi - math.e),
        ("where(y > 0, log(y), 1e-3)", 1e-3),
        (" x\n + x ", 0.5),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("ln(z) + arctan(y)", "log(z) + atan(y)"),
        ("Sin(Pi*x) * np.cos(math.pi*y)", "sin(pi*x) * cos(pi*y)"),
        ("-x² + 2·y⁻¹²", "-x^2 + 2*y^-12"),
        ("x.^2 .* y./z + 2.*x", "x^2 * y/z + 2*x"),
        ("(x>0) & (x<1) | (y≥3)", "x > 0 and x < 1 or y >= 3"),
        ("x>0 && x<0.1", "x > 0 and x < 0.1"),
    ],
)
def test_another_spelling_is_the_same_formula(typed, plain):
    assert Expression(typed, Scope(4)).canonical == Expression(plain, Scope(4)).canonical


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log10(z)", math.log10(3)),
        ("erfc(z)", math.erfc(3)),
        ("expm1(1e-20*x)", 2.5e-21),
        ("pow(y, 3)", -8),
        ("hypot(y, z, 6)", 7),
        ("floor(-x) + 10*ceil(x)", 9),
        ("sech(y)", 1 / math.cosh(2)),
        ("heaviside(y) + 2*heaviside(x - 0.25) + 4*heaviside(z)", 5),
        ("max(x, z, y) + min(1, x, 2, 3)", 3.25),
    ],
)
def test_more_functions(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x.real", "not allowed"),
        ("__import__('os')", "unknown function"),
        ("open('f')", "unknown function"),
        ("sin.__globals__", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("x[0]", "not allowed"),
        ("'a' * 9", "not allowed"),
        ("(a := 1)", "not allowed"),
        ("f'{x}'", "not allowed"),
        ("import os", "cannot read"),
        ("sin(x=1)", "not allowed"),
        ("1 << 99", "not allowed"),
        ("1j", "not allowed"),
        ("9^9^9^9", "towers"),
        ("x^x^x^x", "towers"),
        ("9^9^9", "is inf"),
        ("9" * 400, "too large"),
        ("1/0", "is inf"),
        ("x+" * 1001 + "x", "limit is 2000"),
        ("(" * 31 + "x" + ")" * 31, "nested more than 30"),
        ("-" * 1900 + "x", "chains more than|cannot read"),
        ("sum(prod(xi))", "cannot be nested"),
        ("xi", "only inside"),
        ("u", "only the reaction"),
        ("x5", "does not exist in dimension 4"),
        ("sinn(x)", "did you mean 'sin"),
        ("2x", "need a \\*"),
        ("sin(x, y)", "takes 1"),
        ("", "cannot read"),
        ("x # + 1", "'#' is not allowed"),
        ("√x", "'√' is not allowed"),
        ("coth(x)", "choose from"),
        ("log3(x)", "choose from"),
        ("erfi(x)", "choose from"),
        ("E*x", "unknown name 'E'"),
        ("pow(x, pow(x, x^x))", "towers"),
        ("np.linalg.norm(x)", "not allowed"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Expression(text, Scope(4))


def _binary(left, symbol, right):
    return f"({left[0]} {symbol} {right[0]})", {
        "+": left[1] + right[1],
        "-": left[1] - right[1],
        "*": left[1] * right[1],
    }[symbol]


formulas = st.recursive(
    st.sampled_from(
        [("x", 0.25), ("y", -2.0), ("x3", 3.0), ("pi", math.pi), ("1.5", 1.5), ("2", 2.0)]
    ),
    lambda inner: (
        st.builds(_binary, inner, st.sampled_from("+-*"), inner)
        | st.builds(
            lambda name, a: (f"{name}({a[0]})", getattr(math, name)(a[1])),
            st.sampled_from(["atan", "tanh"]),
            inner,
        )
        | st.builds(lambda a: (f"(-({a[0]})^2)", -(a[1] ** 2)), inner)
    ),
    max_leaves=12,
)


@settings(max_examples=200)
@given(formulas)
def test_any_formula_has_the_value_that_python_computes(formula):
    assert value(formula[0]) == pytest.approx(formula[1], rel=1e-9, abs=1e-9)


TOKENS = [
    *"xyud()[],.+-*/^<>=:'\"_@% 09",
    "sin",
    "sum",
    "where",
    "xi",
    "lambda",
    "if",
    "else",
    "not",
    "1e999",
    "\x00",
]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_a_formula_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert Expression(text, Scope(4))(POINT).shape == (1,)
