"""Formulas from problem files.

Python's parser gives the syntax tree and nothing else: the text is never compiled or run. Only the forms
listed here become functions, and every number is a float, so no formula can take long to evaluate.
"""

import ast
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.problems.spelling import respelt
from oga_ray.problems.terms import Call, Choice, Column, Term, values_of

# Far beyond any typed formula, and well within Python's recursion limit.
MAX_LENGTH = 2000
MAX_BRACKETS = 30
MAX_DEPTH = 150
MAX_TOWER = 2  # a^(b^c) is the highest.

_OPERATORS: dict[type, Callable[..., Any]] = {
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
    return 1 / torch.cosh(x.clamp(-200, 200))  # Beyond, the powers of cosh in its derivatives would overflow.


def _heaviside(x: Tensor) -> Tensor:
    return (1 + torch.sign(x)) / 2


_UNARY = """sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log2 log10 log1p sqrt abs sign
    floor ceil erf erfc""".split()
_BINARY = {"atan2": torch.atan2, "hypot": torch.hypot, "min": torch.minimum, "max": torch.maximum}
_FUNCTIONS = {name: getattr(torch, name) for name in _UNARY} | {"sech": _sech, "heaviside": _heaviside} | _BINARY
_ARITY = dict.fromkeys((*_FUNCTIONS, "sum", "prod"), 1) | dict.fromkeys((*_BINARY, "pow"), 2) | {"where": 3}


class Expression:
    """A formula as a function of x with shape (m, dim), and of u with shape (m,) if `with_u`."""

    def __init__(self, text: str, dim: int, with_u: bool = False) -> None:
        self._arguments = text, dim, with_u
        tree = _parse(text)
        self.term = _Builder(dim, with_u).build(tree)
        self.canonical = " ".join(_tokens(tree))

    def __call__(self, x: Tensor, *u: Tensor) -> Tensor:
        return values_of(self.term, (*x.unbind(1), *u))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, self._arguments


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}")
    if max(itertools.accumulate((c in "([{") - (c in ")]}") for c in text), default=0) > MAX_BRACKETS:
        raise InputError(f"brackets are nested more than {MAX_BRACKETS} deep")
    source = respelt(text)
    if stray := re.search(r"[^ -~]|#", source):
        raise InputError(f"the character {stray[0]!r} is not allowed in a formula")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read {source[:60]!r} as a formula (products need a *)") from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(f"the formula chains more than {MAX_DEPTH} operations")
    return tree


def _tokens(node: ast.AST) -> list[str]:
    """A spelling that ignores spaces, brackets and the Python version. Stored run ids depend on it."""
    if isinstance(node, ast.Constant):
        return [repr(float(node.value))]  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return [{"x": "x1", "y": "x2", "z": "x3"}.get(node.id, node.id)]
    inner = [token for child in ast.iter_child_nodes(node) for token in _tokens(child)]
    return [type(node).__name__, *inner, ";"]


def _apply(function: Callable[..., Any], *terms: Term) -> Term:
    if not any(map(callable, terms)):
        value = float(function(*(torch.tensor(t, dtype=torch.float64, device="cpu") for t in terms)))
        if not math.isfinite(value):
            raise InputError(f"a constant part of the formula is {value}")
        return value
    return Call(function, terms)


def _where(condition: Term, *branches: Term) -> Term:
    if not callable(condition):
        return branches[0] if condition else branches[1]
    return Choice((condition, *branches))


class _Builder:
    def __init__(self, dim: int, with_u: bool) -> None:
        self.dim, self.with_u = dim, with_u
        self.axis: int | None = None  # What xi stands for, inside sum or prod.
        self.tower = 0

    def build(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > 1e308:
                    raise InputError("a number in the formula is too large")
                return float(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
                return _apply(operator.pow, self.build(base), self._exponent(exponent))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], self.build(left), self.build(right))
            case ast.UnaryOp(op=unary, operand=operand) if type(unary) in _OPERATORS:
                return _apply(_OPERATORS[type(unary)], self.build(operand))
            case ast.BoolOp(op=junction, values=values):
                return _chain(_OPERATORS[type(junction)], [self.build(value) for value in values])
            case ast.Compare(left=left, ops=[_] | [_, _] as ops, comparators=others) if all(
                type(op) in _OPERATORS for op in ops
            ):
                terms = [self.build(side) for side in (left, *others)]
                tests = [_apply(_OPERATORS[type(op)], a, b) for op, a, b in zip(ops, terms, terms[1:])]
                return _chain(torch.logical_and, tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments)
        raise InputError(f"{ast.unparse(node)[:60]!r} is not allowed in a formula")

    def _exponent(self, node: ast.expr) -> Term:
        self.tower += 1
        if self.tower > MAX_TOWER:
            raise InputError("towers of powers higher than a^(b^c) are not allowed")
        term = self.build(node)
        self.tower -= 1
        return term

    def _name(self, name: str) -> Term:
        constants = {"pi": math.pi, "e": math.e, "d": float(self.dim)}
        if name in constants:
            return constants[name]
        if name == "u":
            if not self.with_u:
                raise InputError("only the reaction may depend on u")
            return Column(self.dim)
        if name == "xi":
            if self.axis is None:
                raise InputError("xi has a meaning only inside sum(...) or prod(...)")
            return Column(self.axis)
        axis = axis_named(name)
        if axis is None:
            raise InputError(unknown("name", name, [*constants, "x", "y", "z", "x1", "xi", *"u" * self.with_u]))
        if axis >= self.dim:
            raise CombinationError(f"the coordinate {name} does not exist in dimension {self.dim}")
        return Column(axis)

    def _call(self, name: str, arguments: list[ast.expr]) -> Term:
        if name not in _ARITY:
            # Only a slip of the fingers gets a suggestion: a name that is merely close, like coth, is another function.
            slips = [known for known in _ARITY if set(known) == set(name)]
            advice = f"did you mean {slips[0]!r}?" if slips else f"choose from {', '.join(_ARITY)}"
            raise InputError(f"unknown function {name!r}: {advice}")
        if name in ("min", "max", "hypot") and len(arguments) > 2:
            return _chain(_FUNCTIONS[name], [self.build(argument) for argument in arguments])
        if len(arguments) != _ARITY[name]:
            raise InputError(f"{name} takes {_ARITY[name]} argument(s), not {len(arguments)}")
        if name == "pow":
            return self.build(ast.BinOp(arguments[0], ast.Pow(), arguments[1]))
        if name in ("sum", "prod"):
            if self.axis is not None:
                raise InputError("sum and prod cannot be nested")
            terms = []
            for axis in range(self.dim):
                self.axis = axis
                terms.append(self.build(arguments[0]))
            self.axis = None
            return _chain(operator.add if name == "sum" else operator.mul, terms)
        terms = [self.build(argument) for argument in arguments]
        return _where(*terms) if name == "where" else _apply(_FUNCTIONS[name], *terms)


def _chain(function: Callable[..., Any], terms: list[Term]) -> Term:
    """`function` over all terms, as a balanced tree, which keeps the recursion shallow."""
    if len(terms) <= 2:
        return functools.reduce(functools.partial(_apply, function), terms)
    half = len(terms) // 2
    return _apply(function, _chain(function, terms[:half]), _chain(function, terms[half:]))


def axis_named(name: str) -> int | None:
    """The axis, from 0, of x, y, z, x1, x2, ..."""
    if name in ("x", "y", "z"):
        return "xyz".index(name)
    return int(name[1:]) - 1 if re.fullmatch(r"x[1-9]\d{0,5}", name) else None
