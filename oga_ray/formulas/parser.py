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
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from oga_ray.derivatives import VALUE, Derivative
from oga_ray.errors import InputError, unknown
from oga_ray.formulas.scope import NORMAL, Scope, Unknowns
from oga_ray.formulas.spelling import respelt, unescaped
from oga_ray.formulas.tree import Call, Choice, Column, Term, values_of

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
_ARITY = (
    dict.fromkeys((*_FUNCTIONS, "sum", "prod"), 1) | dict.fromkeys((*_BINARY, "pow"), 2) | {"where": 3, "laplace": 1}
)


CONSTANTS = {"pi": math.pi, "e": math.e}
RESERVED = frozenset((*CONSTANTS, *_ARITY, "d", "t", "xi", "Pi", "PI", "and", "or", "not", "True", "False"))


class Expression:
    """A formula as a function of x with shape (m, dim), and of one tensor (m,) for each of its `slots`."""

    def __init__(self, text: str, scope: Scope) -> None:
        self._arguments = text, scope
        tree, builder = _parse(text), _Builder(scope)
        self.term, self.slots = builder.build(tree), builder.slots
        self.canonical = " ".join(_tokens(tree))

    def __call__(self, x: Tensor, *u: Tensor) -> Tensor:
        return values_of(self.term, (*x.unbind(1), *u))

    def __reduce__(self) -> tuple[object, ...]:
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
        advice = "a formula has no =: bring all to one side" if re.search("[^<>]=", source) else "products need a *"
        raise InputError(f"cannot read {source[:60]!r} as a formula ({advice})") from None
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
    def __init__(self, scope: Scope) -> None:
        self.scope, self.slots = scope, [VALUE] * bool(scope.unknowns)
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
        scope, constants = self.scope, CONSTANTS | {"d": float(self.scope.space)}
        if name in constants:
            return constants[name]
        if (written := unescaped(name)) in scope.parameters:
            return scope.parameter(written)
        if derivative := scope.derivative(name, self.axis):
            return self._slot(derivative)
        if name == "xi":
            if self.axis is None:
                raise InputError("xi has a meaning only inside sum(...) or prod(...)")
            return Column(self.axis)
        if (axis := scope.axis(name)) is not None:
            return Column(axis)
        if name == "t":
            raise InputError("unknown name 't': it needs `time`")
        unknowns = ["u", "u_x", "u_xx", *["u_t"] * scope.timed][: (0, 1, None, None)[scope.unknowns]]
        names = [*scope.parameters, *constants, "x", "y", "z", "x1", "xi", *"t" * scope.timed, *unknowns]
        raise InputError(unknown("name", written, names))

    def _slot(self, derivative: Derivative) -> Column:
        self.slots += [derivative] * (derivative not in self.slots)
        return Column(self.scope.dim + self.slots.index(derivative))

    def _laplacian(self, node: ast.expr) -> Derivative:
        """The derivative that stands inside laplace(...)."""
        match node:
            case ast.Name(id=name) if (inner := self.scope.derivative(name, self.axis)) not in (None, NORMAL):
                assert inner is not None
                return replace(inner, laplacians=1)
            case ast.Call(func=ast.Name(id="laplace"), args=[argument], keywords=[]):
                inner = self._laplacian(argument)
                return replace(inner, laplacians=inner.laplacians + 1)
        raise InputError("laplace(...) takes u, a derivative of u, or laplace(u)")

    def _call(self, name: str, arguments: list[ast.expr]) -> Term:
        if name == "laplace" and len(arguments) == 1:
            if self.scope.unknowns < Unknowns.DERIVATIVES:
                raise InputError("laplace(...) has a meaning only in a residual")
            return self._slot(self._laplacian(arguments[0]))
        if name in ("div", "grad", "diff") and self.scope.unknowns >= Unknowns.DERIVATIVES:
            raise InputError(f"there is no {name}(...): write the derivatives out, as u_x, u_xy and laplace(u)")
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
            for axis in range(self.scope.space):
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
