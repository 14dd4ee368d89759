"""The operations that a formula may use, and how terms are put together from them."""

import ast
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.formulas.tree import Call, Choice, Term

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Not: torch.logical_not,
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
}


def _sech(x: Tensor) -> Tensor:
    # Beyond, the powers of cosh in its derivatives would overflow.
    return 1 / torch.cosh(x.clamp(-200, 200))


def _heaviside(x: Tensor) -> Tensor:
    return (1 + torch.sign(x)) / 2


_UNARY = """sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log2 log10
    log1p sqrt abs sign floor ceil erf erfc""".split()
_BINARY = {"atan2": torch.atan2, "hypot": torch.hypot, "min": torch.minimum, "max": torch.maximum}
FUNCTIONS = (
    {name: getattr(torch, name) for name in _UNARY}
    | {"sech": _sech, "heaviside": _heaviside}
    | _BINARY
)
# The number of arguments that each function takes.
ARITY = (
    dict.fromkeys((*FUNCTIONS, "sum", "prod"), 1)
    | dict.fromkeys((*_BINARY, "pow"), 2)
    | {"where": 3, "laplace": 1}
)
CONSTANTS = {"pi": math.pi, "e": math.e}
# The names that no parameter, table or axis may have.
RESERVED = frozenset(
    (*CONSTANTS, *ARITY, "d", "t", "xi", "Pi", "PI", "and", "or", "not", "True", "False")
)


def applied(function: Callable[..., Any], *terms: Term) -> Term:
    """Apply a function to terms. The result is a number if all of them are numbers."""
    if not any(map(callable, terms)):
        value = float(
            function(*(torch.tensor(t, dtype=torch.float64, device="cpu") for t in terms))
        )
        if not math.isfinite(value):
            raise InputError(f"a constant part of the formula is {value}")
        return value
    return Call(function, terms)


def where(condition: Term, *branches: Term) -> Term:
    if not callable(condition):
        return branches[0] if condition else branches[1]
    return Choice((condition, *branches))


def chained(function: Callable[..., Any], terms: list[Term]) -> Term:
    """Apply a function of two terms over all of them, as a balanced tree, which keeps the recursion
    shallow.
    """
    if len(terms) <= 2:
        return functools.reduce(functools.partial(applied, function), terms)
    half = len(terms) // 2
    return applied(function, chained(function, terms[:half]), chained(function, terms[half:]))
