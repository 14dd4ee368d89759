"""From Python's syntax tree of a formula to a term.

Only the forms that are listed here become functions.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from oga_ray.errors import InputError, unknown
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.formulas.calculus import differentiated, product, total
from oga_ray.problem.formulas.functions import (
    ARITY,
    CONSTANTS,
    FUNCTIONS,
    OPERATORS,
    applied,
    chained,
    where,
)
from oga_ray.problem.formulas.parsing.spelling import unescaped
from oga_ray.problem.formulas.scope import MAX_ORDER, Scope, Unknowns, is_normal
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Argument, Term

MAX_TOWER = 2  # The highest tower of powers, which is a^(b^c).
# The operators of calculus, with their numbers of arguments. Unlike other functions' names, these
# stay free for parameters.
CALCULUS = {"grad": 1, "div": 1, "dot": 2, "diff": None}
Vector = list[Term]  # With an entry for each axis of space.


class Builder:
    """Builds the term of a formula, and collects its `slots`: the derivatives of the unknowns that
    it needs.
    """

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.slots = [VALUE] if scope.unknowns else []
        self.takes_normal = False
        self._axis: int | None = None  # What xi stands for, inside sum or prod.
        self._tower = 0

    def build(self, node: ast.expr) -> Term:
        """Build the term of a node that must be a number, and no vector."""
        value = self.value(node)
        if isinstance(value, list):
            remedy = "take div, dot or abs of it, or write an equation for each component"
            raise InputError(
                f"{ast.unparse(node)[:60]!r} is a vector, where a number is needed: {remedy}"
            )
        return value

    def _vector(self, node: ast.expr) -> Vector:
        value = self.value(node)
        if not isinstance(value, list):
            raise InputError(
                f"{ast.unparse(node)[:60]!r} is a number, "
                "where a vector is needed, as grad(u) or [a, b]"
            )
        return value

    def value(self, node: ast.expr) -> Term | Vector:
        """Build the term of a node, or a term for each axis if it is a vector."""
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > 1e308:
                    raise InputError("a number in the formula is too large")
                return float(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.List(elts=entries) if entries:
                if len(entries) != self.scope.space:
                    raise InputError(
                        f"a vector needs {self.scope.space} entries, not {len(entries)}"
                    )
                return [self.build(entry) for entry in entries]
            case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
                return applied(operator.pow, self.build(base), self._exponent(exponent))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return _combined(OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return _combined(OPERATORS[type(sign)], self.value(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return applied(torch.logical_not, self.build(operand))
            case ast.BoolOp(op=junction, values=values):
                return chained(OPERATORS[type(junction)], [self.build(value) for value in values])
            case ast.Compare(left=left, ops=[_] | [_, _] as ops, comparators=others) if all(
                type(op) in OPERATORS for op in ops
            ):
                terms = [self.build(side) for side in (left, *others)]
                tests = [
                    applied(OPERATORS[type(op)], a, b) for op, a, b in zip(ops, terms, terms[1:])
                ]
                return chained(torch.logical_and, tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments)
        raise InputError(f"{ast.unparse(node)[:60]!r} is not allowed in a formula")

    def _exponent(self, node: ast.expr) -> Term:
        self._tower += 1
        if self._tower > MAX_TOWER:
            raise InputError("towers of powers higher than a^(b^c) are not allowed")
        term = self.build(node)
        self._tower -= 1
        return term

    def _name(self, name: str) -> Term | Vector:
        scope = self.scope
        constants = CONSTANTS | {"d": float(self.scope.space)}
        if derivative := scope.derivative(name, self._axis):
            return self._written(derivative)
        if name in constants:
            return constants[name]
        written = unescaped(name)
        if written in scope.parameters:
            return scope.parameter(written)
        axis = self._coordinate(name)
        if axis is not None:
            if axis == scope.space and scope.backward:
                return applied(
                    operator.sub,
                    scope.backward[1],
                    applied(operator.sub, Argument(axis), scope.backward[0]),
                )
            return Argument(axis)
        if scope.unknowns == Unknowns.NORMAL and name == "n":
            return self._normal()
        if (
            scope.unknowns == Unknowns.NORMAL
            and name[:2] == "n_"
            and scope.axis_named(name[2:]) is not None
        ):
            return self._normal()[scope.axis(name[2:]) or 0]
        if table := scope.tables.get(written):
            raise InputError(
                f"{table.name} is a table, so it needs its argument(s), as in {table.name}(...)"
            )
        known = [*scope.parameters, *scope.definitions, *constants, *self._known_names()]
        raise InputError(unknown("name", written, known))

    def _known_names(self) -> list[str]:
        """Return the names of axes and derivatives that a message may suggest."""
        scope = self.scope
        time = ["t"] if scope.timed else []
        names = list(scope.axes)
        if not names and (scope.space or not scope.timed):
            names = ["x", "y", "z", "x1", "xi"]
        endings = [""] if scope.unknowns else []
        if scope.unknowns >= Unknowns.DERIVATIVES:
            letters = [*scope.coordinates[:3], *time]
            endings += [f"_{letter * count}" for count in (1, 2) for letter in letters]
        return [*names, *time, *(name + ending for ending in endings for name in scope.names)]

    def _coordinate(self, name: str) -> int | None:
        if name == "xi" and self._axis is None:
            raise InputError("xi has a meaning only inside sum(...) or prod(...)")
        if name == "t" and not self.scope.timed:
            raise InputError("unknown name 't': it needs `time`")
        return self._axis if name == "xi" else self.scope.axis(name)

    def _normal(self) -> Vector:
        self.takes_normal = True
        return list(self.scope.normal or [1.0] * self.scope.space)

    def _slot(self, derivative: Derivative) -> Argument:
        """Return the column of a derivative, and add it to the slots."""
        if derivative.order and self.scope.unknowns < Unknowns.DERIVATIVES:
            raise InputError(
                f"a derivative of {self.scope.names[derivative.unknown]} "
                "has a meaning only in a residual"
            )
        if derivative.order > MAX_ORDER:
            raise InputError(
                f"has a derivative of order {derivative.order}, and the limit is {MAX_ORDER}"
            )
        if derivative not in self.slots:
            self.slots.append(derivative)
        return Argument(self.scope.dim + self.slots.index(derivative))

    def _written(self, derivative: Derivative) -> Term:
        """Return the term for a derivative as the user has written it, whose time may run
        backwards.
        """
        return product(-1.0 if self.scope.is_reversed(derivative) else 1.0, self._slot(derivative))

    def _plain(self, node: ast.expr) -> Derivative | None:
        """Return what u, u_x or their Laplacians stand for.

        The inner ones get no slot, as stored ids list the slots.
        """
        match node:
            case ast.Name(id=name) if (
                own := self.scope.derivative(name, self._axis)
            ) and not is_normal(own):
                return own
            case ast.Call(func=ast.Name(id="laplace"), args=[argument], keywords=[]) if (
                own := self._plain(argument)
            ):
                return replace(own, laplacians=own.laplacians + 1)
        return None

    def _in_slot(self, term: Term) -> Derivative | None:
        """Return the derivative that a term is, if it is one."""
        if not isinstance(term, Argument) or term.index < self.scope.dim:
            return None
        slot = self.slots[term.index - self.scope.dim]
        if is_normal(slot):
            raise InputError(
                f"{self.scope.names[slot.unknown]}_n cannot be differentiated: write it out"
            )
        return slot

    def _partial(self, term: Term, axis: int) -> Term:
        def of_column(column: Argument) -> Term:
            slot = self._in_slot(column)
            return self._slot(slot.along(axis)) if slot else float(column.index == axis)

        return product(
            -1.0 if self.scope.is_reversed(Derivative((axis,))) else 1.0,
            differentiated(term, of_column),
        )

    def _diff(self, arguments: list[ast.expr]) -> Term:
        """Build diff(f, x), diff(f, x, y) or diff(f, x, 2)."""
        axes: list[int] = []
        for node in arguments[1:]:
            match node:
                case ast.Name(id=name) if (
                    name not in self.scope.names and (axis := self._coordinate(name)) is not None
                ):
                    axes.append(axis)
                case ast.Constant(value=int() as count) if axes and 0 < count <= MAX_ORDER:
                    axes += axes[-1:] * (count - 1)
                case _:
                    axes = []
                    break
        if not 0 < len(axes) <= MAX_ORDER:
            names = list(self.scope.coordinates)
            if self.scope.timed:
                names.append("t")
            first = names[0] if names else "x"
            forms = f"diff(f, {first}) or diff(f, {first}, 2), up to order {MAX_ORDER}"
            raise InputError(
                f"diff takes a formula and axes, as {forms}: the axes are {', '.join(names[:10])}"
            )
        term = self.build(arguments[0])
        for axis in axes:
            term = self._partial(term, axis)
        return term

    def _in_space(self, name: str, argument: ast.expr) -> Term | Vector:
        """Build grad, div or laplace of an argument."""
        axes = range(self.scope.space)
        if not axes:
            raise InputError(f"{name}(...) has a meaning only on a `domain`")
        if name == "div":
            return self._divergence(self._vector(argument))
        if (
            name == "laplace"
            and not self.scope.is_axisymmetric
            and (inner := self._plain(argument))
        ):
            return self._written(replace(inner, laplacians=inner.laplacians + 1))
        term = self.build(argument)
        if name == "grad":
            return [self._partial(term, axis) for axis in axes]
        # Each second derivative follows its first one at once, as stored ids list the slots in
        # order.
        plain = total(*(self._partial(self._partial(term, axis), axis) for axis in axes))
        if self.scope.is_axisymmetric:
            return total(plain, _over_radius(self._partial(term, 0)))
        return plain

    def _divergence(self, vector: Vector) -> Term:
        plain = total(*(self._partial(term, axis) for axis, term in enumerate(vector)))
        return total(plain, _over_radius(vector[0])) if self.scope.is_axisymmetric else plain

    def _call(self, name: str, arguments: list[ast.expr]) -> Term | Vector:
        if name in self.scope.tables:
            return self._table(self.scope.tables[name], arguments)
        arity = ARITY | CALCULUS
        if name not in arity:
            # Only a slip of the fingers gets a suggestion: a name that is merely close, like coth,
            # is another function.
            slips = [
                known for known in (*self.scope.tables, *arity) if set(known.lower()) == set(name)
            ]
            if slips:
                advice = f"did you mean {slips[0]!r}?"
            else:
                advice = f"choose from {', '.join([*self.scope.tables, *arity])}"
            raise InputError(f"unknown function {name!r}: {advice}")
        if name == "diff":
            return self._diff(arguments)
        if name in ("min", "max", "hypot") and len(arguments) > 2:
            return chained(FUNCTIONS[name], [self.build(argument) for argument in arguments])
        if len(arguments) != arity[name]:
            raise InputError(f"{name} takes {arity[name]} argument(s), not {len(arguments)}")
        if name in ("grad", "div", "laplace"):
            return self._in_space(name, arguments[0])
        if name == "dot":
            return total(*map(product, *map(self._vector, arguments)))
        if name == "abs":
            value = self.value(arguments[0])
            if isinstance(value, list):
                if len(value) > 1:
                    return chained(torch.hypot, value)
                return applied(torch.abs, value[0])
            return applied(torch.abs, value)
        if name == "pow":
            return self.build(ast.BinOp(arguments[0], ast.Pow(), arguments[1]))
        if name in ("sum", "prod"):
            return chained(
                operator.add if name == "sum" else operator.mul, self._over_axes(arguments[0])
            )
        terms = [self.build(argument) for argument in arguments]
        return where(*terms) if name == "where" else applied(FUNCTIONS[name], *terms)

    def _table(self, table: Tabulated, arguments: list[ast.expr]) -> Term:
        if len(arguments) != len(table.inputs):
            columns = ", ".join(map(repr, table.inputs))
            remedy = "to use fewer, name them as its `inputs`"
            raise InputError(
                f"the table {table.name} takes {columns}, "
                f"not {len(arguments)} argument(s): {remedy}"
            )
        self.scope.used.add(table.name)
        terms = [self.build(argument) for argument in arguments]
        if not any(map(callable, terms)):
            for index, term in enumerate(terms):
                table.check_range(index, np.array([term]))
        return applied(table, *terms)

    def _over_axes(self, node: ast.expr) -> list[Term]:
        """Build a term once for each axis that xi can stand for."""
        if self._axis is not None:
            raise InputError("sum and prod cannot be nested")
        if not self.scope.space:
            raise InputError("sum and prod run over the axes of space, and there are none here")
        terms = []
        for axis in range(self.scope.space):
            self._axis = axis
            terms.append(self.build(node))
        self._axis = None
        return terms


def _over_radius(term: Term) -> Term:
    return 0.0 if term == 0 else applied(operator.truediv, term, Argument(0))


def _combined(function: Callable[..., Any], *values: Term | Vector) -> Term | Vector:
    """Apply arithmetic to numbers, or a linear operation to vectors."""
    vectors = [value for value in values if isinstance(value, list)]
    if not vectors:
        return applied(function, *values)  # type: ignore[arg-type]
    kinds = [isinstance(value, list) for value in values]
    allowed = {operator.mul: ([True, False], [False, True]), operator.truediv: ([True, False],)}
    if kinds not in allowed.get(function, ([True] * len(values),)):
        raise InputError(
            "vectors can be added to vectors, and multiplied or divided by numbers: see dot(a, b)"
        )
    entries = zip(
        *(value if isinstance(value, list) else [value] * len(vectors[0]) for value in values)
    )
    return [applied(function, *each) for each in entries]
