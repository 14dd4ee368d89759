"""Formulas from problem files.

Python's parser gives the syntax tree and nothing else: the text is never compiled or run. Every
number is a float, so no formula can take long to evaluate.
"""

import ast
import itertools
import re
import warnings

from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.formulas.calculus import parameter_in_a_step
from oga_ray.problem.formulas.parsing.balance import split
from oga_ray.problem.formulas.parsing.builder import Builder
from oga_ray.problem.formulas.parsing.spelling import respelt
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import values_of

# The most characters of a formula. These limits are far beyond any typed formula, and well within
# Python's recursion limit.
MAX_LENGTH = 2000
MAX_BRACKETS = 30  # The deepest nesting of brackets.
MAX_DEPTH = 150  # The greatest depth of a formula's tree.
MAX_NODES = 20_000  # The most nodes of that tree, once its definitions are written out.


class Expression:
    """A formula as a function of x with shape (m, dim), and of one tensor (m,) for each of its
    `slots`.
    """

    def __init__(self, text: str, scope: Scope, part: int | None = None) -> None:
        """Parse a formula. With `part`, take only that of its flux's components, rest
        and factor.
        """
        self._arguments = text, scope, part
        written_out = _WritingOut(scope)
        tree = written_out.formula(text)
        if part is not None:
            flux, rest, factor = split(tree, scope)
            tree = [*flux, rest, factor][part]
        builder = Builder(scope)
        try:
            self.term = builder.build(tree)
        except InputError as error:
            raise written_out.blamed(error) from None
        self.slots = builder.slots
        self.takes_normal = builder.takes_normal
        if found := parameter_in_a_step(self.term):
            raise InputError(
                f"{found.name} is unknown, so it cannot decide where a jump is: "
                "smooth that, as by tanh"
            )
        numbered = {
            name: f"x{axis + 1}"
            for axis, name in enumerate(scope.axes or "xyz")
            if name not in scope.names
        }
        self.canonical = " ".join(_tokens(tree, numbered))

    def __call__(self, x: Tensor, *u: Tensor) -> Tensor:
        return values_of(self.term, (*x.unbind(1), *u))

    def __reduce__(self) -> tuple[object, ...]:
        return Expression, self._arguments


def components_of(name: str, scope: Scope) -> dict[str, str]:
    """Check a definition, and return a formula for each of its components, by their names.

    A number has one component. A vector `q` has `q_x`, `q_y` and so on.
    """
    written_out = _WritingOut(scope)
    tree = written_out.formula(name)
    try:
        value = Builder(scope).value(tree)
    except InputError as error:
        raise written_out.blamed(error) from None
    if not isinstance(value, list):
        return {name: name}
    formulas = {}
    for axis in scope.coordinates:
        direction = ", ".join("1" if other == axis else "0" for other in scope.coordinates)
        formulas[f"{name}_{axis}"] = f"dot({name}, [{direction}])"
    return formulas


def summands_of(text: str, scope: Scope) -> list[str]:
    """Return the text of each term of a formula's outermost sum."""
    node = _parse(text, scope)
    nodes = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        nodes.append(node.right)
        node = node.left
    return [ast.unparse(each) for each in (node, *reversed(nodes))]


class _WritingOut(ast.NodeTransformer):
    """Parses a formula, and puts the tree of each definition in the place of its name."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._trees: dict[str, ast.expr] = {}  # A definition comes after those that it uses.
        self._open: list[str] = []  # The definitions that are being written out.

    def formula(self, text: str) -> ast.expr:
        """Return the tree of a formula, in which no definition is left."""
        try:
            tree = self.visit(_parse(text, self._scope))
        except RecursionError:
            raise InputError("its definitions are nested too deeply") from None
        _check_size(tree)
        return tree

    def visit_Call(self, node: ast.Call) -> ast.Call:
        """Write out a call's arguments. The name of a function is never a definition."""
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name not in self._scope.definitions:
            return node
        if name in self._open:
            circle = [*self._open[self._open.index(name) :], name]
            raise InputError(f"these definitions form a circle: {' → '.join(circle)}")
        if name not in self._trees:
            try:
                tree = _parse(self._scope.definitions[name], self._scope)
            except InputError as error:
                raise InputError(f"in the definition {name}: {error}") from None
            self._open.append(name)
            self._trees[name] = self.visit(tree)
            self._open.pop()
        return self._trees[name]

    def blamed(self, error: InputError) -> InputError:
        """Return an error that names the innermost definition which has caused it, if one has."""
        for name, tree in self._trees.items():
            try:
                Builder(self._scope).value(tree)
            except InputError as own:
                if str(own) == str(error):
                    return type(error)(f"in the definition {name}: {error}")
        return error


def _check_size(tree: ast.expr) -> None:
    """Refuse a tree that is too deep or too large. Definitions can double it at each level."""
    level: list[ast.AST] = [tree]
    count = 0
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        count += len(level)
        if count > MAX_NODES:
            raise InputError(
                "is too long once its definitions are written out: "
                "make a part of it one more unknown"
            )
    if level:
        raise InputError(f"the formula chains more than {MAX_DEPTH} operations")


def _parse(text: str, scope: Scope) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}")
    if (
        max(itertools.accumulate((c in "([{") - (c in ")]}") for c in text), default=0)
        > MAX_BRACKETS
    ):
        raise InputError(f"brackets are nested more than {MAX_BRACKETS} deep")
    source = respelt(text, scope.tables)
    if stray := re.search(r"[^ -~]|#", source):
        raise InputError(f"the character {stray[0]!r} is not allowed in a formula")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        if re.search("[^<>]=", source):
            advice = "a formula has no =: bring all to one side"
        else:
            advice = "products need a *"
        raise InputError(f"cannot read {source[:60]!r} as a formula ({advice})") from None
    _check_size(tree)
    return tree


def _tokens(node: ast.AST, synonyms: dict[str, str]) -> list[str]:
    """Spell a tree in a way that ignores spaces, brackets and the Python version.

    Stored run ids depend on it.
    """
    if isinstance(node, ast.Constant):
        return [repr(float(node.value))]  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return [synonyms.get(node.id, node.id)]
    inner = [token for child in ast.iter_child_nodes(node) for token in _tokens(child, synonyms)]
    return [type(node).__name__, *inner, ";"]
