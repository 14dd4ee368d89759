"""The derivative of a formula, as another formula.

The result is a tree of the same operations, so its linearity and its bounds are read like those of
a typed one.
"""

import math
import operator
from collections.abc import Callable
from functools import partial

from oga_ray.errors import InputError
from oga_ray.problem.formulas.fitted import Derived, Fitted
from oga_ray.problem.formulas.functions import FUNCTIONS, applied, chained, where
from oga_ray.problem.formulas.positional import ByRegion, NormalComponent
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Argument, Call, Choice, Term

# The most operations of a derivative, which is evaluated at every step of a run.
MOST_OPERATIONS = 5000
DEEPEST = 200  # The greatest depth of a derivative's tree, which is evaluated by recursion.
JUMPS = (
    "cannot differentiate a part that jumps along that axis, "
    "as where, heaviside, sign and the slope of abs, min or "
    "max do: give it a smooth transition, "
    "or state a jumping material by `regions` or `diffusion`, which keep the flux continuous"
)


def total(*terms: Term) -> Term:
    """Add terms, leaving out zeros."""
    kept = [term for term in terms if term != 0]
    return chained(operator.add, kept) if kept else 0.0


def product(*terms: Term) -> Term:
    """Multiply terms, leaving out ones."""
    kept = [term for term in terms if term != 1]
    if 0 in kept:
        return 0.0
    return chained(operator.mul, kept) if kept else 1.0


def _power(base: Term, exponent: Term) -> Term:
    if exponent == 0:
        return 1.0
    return base if exponent == 1 else applied(operator.pow, base, exponent)


def _of(name: str, *terms: Term) -> Term:
    return applied(FUNCTIONS[name], *terms)


_minus = partial(product, -1.0)


def _quadric(constant: float, sign: float, a: Term, exponent: float) -> Term:
    """Return (constant + sign a²)^exponent."""
    return _power(total(constant, product(sign, _power(a, 2.0))), exponent)


def _gaussian(a: Term) -> Term:
    return product(2 / math.sqrt(math.pi), _of("exp", _minus(_power(a, 2.0))))


def _less(a: Term, b: Term) -> Term:
    return applied(operator.lt, a, b)


# The partial derivatives of each operation by its operands, under the name of the function that
# evaluates it.
_PARTIALS: dict[str, list[Callable[..., Term]]] = {
    "add": [lambda a, b: 1.0, lambda a, b: 1.0],
    "sub": [lambda a, b: 1.0, lambda a, b: -1.0],
    "mul": [lambda a, b: b, lambda a, b: a],
    "truediv": [lambda a, b: _power(b, -1.0), lambda a, b: _minus(a, _power(b, -2.0))],
    "pow": [
        lambda a, b: product(b, _power(a, total(b, -1.0))),
        lambda a, b: product(_power(a, b), _of("log", a)),
    ],
    "neg": [lambda a: -1.0],
    "pos": [lambda a: 1.0],
    "sin": [partial(_of, "cos")],
    "cos": [lambda a: _minus(_of("sin", a))],
    "tan": [lambda a: _power(_of("cos", a), -2.0)],
    "asin": [lambda a: _quadric(1.0, -1.0, a, -0.5)],
    "acos": [lambda a: _minus(_quadric(1.0, -1.0, a, -0.5))],
    "atan": [lambda a: _quadric(1.0, 1.0, a, -1.0)],
    "sinh": [partial(_of, "cosh")],
    "cosh": [partial(_of, "sinh")],
    "tanh": [lambda a: _power(_of("sech", a), 2.0)],
    "_sech": [lambda a: _minus(_of("sech", a), _of("tanh", a))],
    "asinh": [lambda a: _quadric(1.0, 1.0, a, -0.5)],
    "acosh": [lambda a: _quadric(-1.0, 1.0, a, -0.5)],
    "atanh": [lambda a: _quadric(1.0, -1.0, a, -1.0)],
    "exp": [partial(_of, "exp")],
    "expm1": [partial(_of, "exp")],
    "log": [lambda a: _power(a, -1.0)],
    "log2": [lambda a: product(1 / math.log(2), _power(a, -1.0))],
    "log10": [lambda a: product(1 / math.log(10), _power(a, -1.0))],
    "log1p": [lambda a: _power(total(1.0, a), -1.0)],
    "sqrt": [lambda a: product(0.5, _power(a, -0.5))],
    "abs": [partial(_of, "sign")],
    "erf": [_gaussian],
    "erfc": [lambda a: _minus(_gaussian(a))],
    "atan2": [
        lambda y, x: product(x, _power(_of("hypot", y, x), -2.0)),
        lambda y, x: _minus(y, _power(_of("hypot", y, x), -2.0)),
    ],
    "hypot": [
        lambda a, b: product(a, _power(_of("hypot", a, b), -1.0)),
        lambda a, b: product(b, _power(_of("hypot", a, b), -1.0)),
    ],
}


def differentiated(term: Term, of_column: Callable[[Argument], Term]) -> Term:
    """Differentiate a term by the chain rule, from the derivatives of its columns.

    Raise `InputError` where the result would have a delta, or would be too long.
    """
    result = _differentiated(term, of_column)
    level = [result]
    count = 0
    for _ in range(DEEPEST):
        level = [part for each in level if isinstance(each, Call | Choice) for part in each.terms]
        count = count + len(level)
        if count > 2 * MOST_OPERATIONS:
            break
    if level:
        raise InputError(
            "a derivative is too long when it is written out: make a part of it one more unknown"
        )
    return result


def _differentiated(term: Term, of_column: Callable[[Argument], Term]) -> Term:
    if isinstance(term, NormalComponent):
        raise InputError("cannot differentiate the normal of this shape")
    if not isinstance(term, Call | Choice):
        return of_column(term) if isinstance(term, Argument) else 0.0
    slopes = [_differentiated(part, of_column) for part in term.terms]
    if all(slope == 0 for slope in slopes):
        return 0.0
    if isinstance(term, Choice):
        if slopes[0] != 0:
            raise InputError(JUMPS)
        return where(term.terms[0], *slopes[1:])
    table = term.function
    if isinstance(table, Tabulated) and not table.jumps:
        return total(
            *(
                product(applied(table.derivative(j), *term.terms), slope)
                for j, slope in enumerate(slopes)
            )
        )
    name = term.function.__name__
    if name in ("minimum", "maximum"):
        return where(_less(*term.terms), *(slopes if name == "minimum" else slopes[::-1]))
    if name not in _PARTIALS:
        raise InputError(JUMPS)
    return total(
        *(
            product(rule(*term.terms), slope)
            for rule, slope in zip(_PARTIALS[name], slopes)
            if slope != 0
        )
    )


def parameter_in_a_step(term: Term, is_in_step: bool = False) -> Fitted | Derived | None:
    """Return an unknown parameter that decides where the formula jumps, if there is one.

    No slope would show what it does.
    """
    if isinstance(term, ByRegion):
        found = (parameter_in_a_step(each, is_in_step) for each in term.constants)
        return next(filter(None, found), None)
    if not isinstance(term, Call | Choice):
        return term if isinstance(term, Fitted | Derived) and is_in_step else None
    is_step = isinstance(term, Call) and term.function.__name__ not in (
        *_PARTIALS,
        "minimum",
        "maximum",
    )
    if isinstance(term, Call) and isinstance(term.function, Tabulated):
        is_step = not term.function.interpolant.degree
    return next(
        filter(None, (parameter_in_a_step(part, is_in_step or is_step) for part in term.terms)),
        None,
    )
