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
from oga_ray.problem.formulas.parsing.builder import Builder
from oga_ray.problem.formulas.parsing.spelling import respelt
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import values_of

# The most characters of a formula. These limits are far beyond any typed formula, and well within
# Python's recursion limit.
MAX_LENGTH = 2000
MAX_BRACKETS = 30  # The deepest nesting of brackets.
MAX_DEPTH = 150  # The greatest depth of a formula's tree.


class Expression:
    """A formula as a function of x with shape (m, dim), and of one tensor (m,) for each of its
    `slots`.
    """

    def __init__(self, text: str, scope: Scope) -> None:
        self._arguments = text, scope
        tree = _parse(text, scope)
        builder = Builder(scope)
        self.term = builder.build(tree)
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
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(f"the formula chains more than {MAX_DEPTH} operations")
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
