"""Bounds on a formula over whole boxes, which no narrow peak can escape as it escapes samples.

Rounding is ignored: the bounds only say where to look.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from oga_ray.problem.formulas.positional import ByRegion, NormalComponent, number_of
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Argument, Call, Choice, Term

Interval = tuple[np.ndarray, np.ndarray]  # The least and the greatest value, in each box.


def bounds_of(term: Term, columns: Sequence[Interval]) -> Interval:
    """Bound a formula on boxes, from the interval of each of its columns."""
    with np.errstate(all="ignore"):
        low, high = _bounds(term, columns)
    return np.broadcast_to(low, columns[0][0].shape), np.broadcast_to(high, columns[0][0].shape)


def _bounds(term: Term, columns: Sequence[Interval]) -> Interval:
    if isinstance(term, Argument):
        return columns[term.index]
    if isinstance(term, NormalComponent):
        return np.array(-1.0), np.array(1.0)
    if not isinstance(term, Call | Choice):
        return (np.array(term.value if isinstance(term, ByRegion) else number_of(term)),) * 2
    parts = [_bounds(part, columns) for part in term.terms]
    if isinstance(term, Choice):
        return choice(*parts)
    if isinstance(term.function, Tabulated):
        return term.function.bounds(*parts)
    return applied_rule(term.function.__name__, *parts)


def applied_rule(name: str, *operands: Interval) -> Interval:
    """Return the interval of an operation's result.

    Where it may have no meaning, nothing is known.
    """
    low, high = RULES[name](*operands)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _truth(a: Interval) -> Interval:
    """Return whether a value is true all over each box, and whether it is true
    anywhere, as 0 or 1.
    """
    return 1.0 * ((a[0] > 0) | (a[1] < 0)), 1.0 * ((a[0] != 0) | (a[1] != 0))


def choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Return the interval of where(condition, a, b)."""
    always, ever = _truth(condition)
    hull = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    low, high = (np.where(always, a[end], np.where(ever, hull[end], b[end])) for end in (0, 1))
    return low, high


def _corners(function: Callable[..., np.ndarray], a: Interval, b: Interval) -> Interval:
    """Bound a function that is monotone in each argument.

    A corner that is NaN, as 0 ∞ is, does not count.
    """
    w, x, y, z = (function(first, second) for first in a for second in b)
    return np.fmin(np.fmin(w, x), np.fmin(y, z)), np.fmax(np.fmax(w, x), np.fmax(y, z))


def _reciprocal(a: Interval) -> Interval:
    has_pole = (a[0] < 0) & (a[1] > 0)
    return np.where(has_pole | (a[1] == 0), -np.inf, 1 / a[1]), np.where(
        has_pole | (a[0] == 0), np.inf, 1 / a[0]
    )


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(a: Interval, b: Interval) -> Interval:
    if b[0].ndim or b[0] % 1:
        return _corners(np.power, (np.maximum(a[0], 0), np.maximum(a[1], 0)), b)
    low, high = a if b[0] % 2 else _abs(a)
    power = low ** abs(float(b[0])), high ** abs(float(b[0]))
    return _reciprocal(power) if b[0] < 0 else power


def _sin(a: Interval, shift: float = 0.0) -> Interval:
    start = a[0] + shift
    end = a[1] + shift

    def passes(phase: float) -> np.ndarray:
        return np.floor((end - phase) / math.tau) >= np.ceil((start - phase) / math.tau)

    first = np.sin(start)
    last = np.sin(end)
    low = np.where(passes(-math.pi / 2), -1.0, np.minimum(first, last))
    return low, np.where(passes(math.pi / 2), 1.0, np.maximum(first, last))


def _atan2(y: Interval, x: Interval) -> Interval:
    meets_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    low, high = _corners(np.arctan2, y, x)
    return np.where(meets_cut, -math.pi, low), np.where(meets_cut, math.pi, high)


def _monotone(
    name: str, least: float = -math.inf, most: float = math.inf
) -> Callable[[Interval], Interval]:
    """Make the rule for a function that rises between `least` and `most`, and is not defined
    beyond.

    For one that falls, reverse the result.
    """
    function = getattr(np, name, None) or (
        lambda end: getattr(torch, name)(torch.as_tensor(end)).numpy()
    )
    return lambda a: (function(np.clip(a[0], least, most)), function(np.clip(a[1], least, most)))


def _less(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])


def _not(a: Interval) -> Interval:
    always, ever = _truth(a)
    return 1 - ever, 1 - always


# The rule that bounds each operation, under the name of the function that evaluates it.
RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": lambda a, b: _corners(np.multiply, a, b),
    "truediv": lambda a, b: _corners(np.multiply, a, _reciprocal(b)),
    "pow": _power,
    "neg": lambda a: (-a[1], -a[0]),
    "pos": lambda a: a,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _not(_less(b, a)),
    "ge": lambda a, b: _not(_less(a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: _corners(np.minimum, _truth(a), _truth(b)),
    "logical_or": lambda a, b: _corners(np.maximum, _truth(a), _truth(b)),
    "minimum": lambda a, b: _corners(np.minimum, a, b),
    "maximum": lambda a, b: _corners(np.maximum, a, b),
    "abs": _abs,
    "sin": _sin,
    "cos": lambda a: _sin(a, math.pi / 2),
    "tan": lambda a: _corners(np.multiply, _sin(a), _reciprocal(_sin(a, math.pi / 2))),
    "cosh": lambda a: _monotone("cosh")(_abs(a)),
    "acos": lambda a: _monotone("acos", -1, 1)(a)[::-1],
    "asin": _monotone("asin", -1, 1),
    "atan2": _atan2,
    "acosh": _monotone("acosh", least=1),
    "atanh": _monotone("atanh", -1, 1),
    "log1p": _monotone("log1p", least=-1),
    "erfc": lambda a: _monotone("erfc")(a)[::-1],
    "hypot": lambda a, b: _corners(np.hypot, _abs(a), _abs(b)),
    "_sech": lambda a: _reciprocal(_monotone("cosh")(_abs(a))),
    "_heaviside": lambda a: ((1 + np.sign(a[0])) / 2, (1 + np.sign(a[1])) / 2),
    **{name: _monotone(name, least=0) for name in ("log", "log2", "log10", "sqrt")},
    **{
        name: _monotone(name)
        for name in "atan sinh tanh asinh exp expm1 sign floor ceil erf".split()
    },
}
