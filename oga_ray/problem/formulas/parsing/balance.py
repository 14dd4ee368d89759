"""A residual as a balance law: the divergence of a flux, and a rest.

The flux is what stays continuous between regions, and what the weak form integrates by parts.
"""

import ast
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

from oga_ray.problem.formulas.parsing.builder import Builder
from oga_ray.problem.formulas.positional import ByRegion
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import columns_in, leaves_of

ONE = ast.Constant(1)
ZERO: ast.expr = ast.Constant(0)


class Split(NamedTuple):
    """The trees of a flux and a rest. The residual is `factor` × (div `flux` + `rest`)."""

    flux: list[ast.expr]  # It has an entry for each axis of space.
    rest: ast.expr
    factor: ast.expr


class _Summand(NamedTuple):
    factor: ast.expr
    node: ast.expr
    flux: ast.expr | None  # The vector of which the node is the divergence, if it is one.


def split(tree: ast.expr, scope: Scope) -> Split:
    """Split a residual in which no definition is left. A flux that it lacks is 0."""
    summands = list(_summands(tree, ONE, scope))
    fluxes = [each for each in summands if each.flux is not None]
    # In a div(F), F is the flux, whatever a is. In k laplace(u), it is k ∇u.
    factor: ast.expr = ONE
    if len(fluxes) == 1 and not _joins_flux(fluxes[0], scope):
        factor = fluxes[0].factor
        fluxes = [fluxes[0]._replace(factor=ONE)]
    elif not all(_joins_flux(each, scope) for each in fluxes):
        return Split([ZERO] * scope.space, tree, ONE)

    components = []
    for axis in range(scope.space):
        terms = (
            _call("dot", _times(each.factor, each.flux), _along(axis, ONE, scope))
            for each in fluxes
        )
        components.append(_sum(terms))
    rest = _sum(_times(each.factor, each.node) for each in summands if each.flux is None)
    return Split(components, ast.BinOp(rest, ast.Div(), factor), factor)


def _summands(node: ast.expr, factor: ast.expr, scope: Scope) -> Iterator[_Summand]:
    """Yield the terms of a sum, with any factor multiplied out that stands before a divergence."""
    negative = ast.UnaryOp(ast.USub(), factor)
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            yield from _summands(left, factor, scope)
            yield from _summands(right, negative if isinstance(sign, ast.Sub) else factor, scope)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            yield from _summands(operand, negative if isinstance(sign, ast.USub) else factor, scope)
        case ast.BinOp(left, ast.Mult(), right) if _has_flux(right, scope):
            yield from _summands(right, _times(factor, left), scope)
        case ast.BinOp(left, ast.Mult() | ast.Div() as operation, right) if _has_flux(left, scope):
            yield from _summands(left, ast.BinOp(factor, operation, right), scope)
        case _:
            yield _Summand(factor, node, _flux_of(node, scope))


def _has_flux(node: ast.expr, scope: Scope) -> bool:
    parts = (part for part in ast.walk(node) if isinstance(part, ast.expr))
    return any(_flux_of(part, scope) is not None for part in parts)


def _flux_of(node: ast.expr, scope: Scope) -> ast.expr | None:
    """Return the vector of which a node is the divergence, or None."""
    match node:
        case ast.Call(ast.Name("div"), [vector]):
            return vector
        case ast.Call(ast.Name("laplace"), [function]):
            return _call("grad", function)
    if scope.is_axisymmetric:
        return None
    match node:
        case ast.Call(ast.Name("diff"), [function, ast.Name(name)]) if name in scope.coordinates:
            return _along(scope.coordinates.index(name), function, scope)
        case ast.Name(name) if spelt := scope.spelt(name):
            unknown, letters = spelt
            if len(letters) == 2 and letters[0] == letters[1] and letters[0] in scope.coordinates:
                slope = ast.Name(f"{scope.names[unknown]}_{letters[0]}")
                return _along(scope.coordinates.index(letters[0]), slope, scope)
    return None


def _joins_flux(summand: _Summand, scope: Scope) -> bool:
    """Return whether a summand's factor may be taken into its divergence."""
    term = Builder(scope).build(summand.factor)
    if columns_in(term):
        return False
    is_explicit = isinstance(summand.node, ast.Call) and ast.unparse(summand.node.func) != "laplace"
    return not (is_explicit and any(isinstance(leaf, ByRegion) for leaf in leaves_of(term)))


def _along(axis: int, entry: ast.expr, scope: Scope) -> ast.expr:
    return ast.List([entry if other == axis else ZERO for other in range(scope.space)])


def _times(factor: ast.expr, node: ast.expr | None) -> ast.expr:
    assert node is not None
    return ast.BinOp(factor, ast.Mult(), node)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _sum(terms: Iterator[ast.expr]) -> ast.expr:
    return reduce(lambda first, second: ast.BinOp(first, ast.Add(), second), terms, ZERO)
