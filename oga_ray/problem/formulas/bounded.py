"""Bounds on a torch callable over whole boxes: it is run on tensors that stand for intervals.

Each of torch's operations follows the rule that `intervals` has for a formula. A callable that uses
any other, or that leaves torch, has no bounds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from oga_ray.problem.formulas.intervals import RULES, Interval, applied_rule, choice

# The operations that only move entries, add them up or pick among them, and so act on both ends
# alike. They are named without underscores.
_RISING = frozenset(
    """all amax amin any cat clone column_stack concat contiguous cpu detach expand expand_as
    flatten get getitem mean permute reshape split squeeze stack sum t transpose unbind unsqueeze
    view""".split()
)
_CASTS = frozenset("double float int long to type_as".split())
# The operations that depend only on a tensor's shape.
_OF_THE_SHAPE = frozenset(
    (
        "dim empty_like full_like len new_full new_ones "
        "new_tensor new_zeros numel ones_like size zeros_like"
    ).split()
)
_SYNONYMS = {
    "div": "truediv",
    "divide": "truediv",
    "multiply": "mul",
    "subtract": "sub",
    "clip": "clamp",
    "and": "logical_and",
    "or": "logical_or",
    "invert": "logical_not",
    "mv": "matmul",
    "mm": "matmul",
    "arctan": "atan",
    "arctan2": "atan2",
    "linalg_norm": "norm",
    "linalg_vector_norm": "norm",
}
_REVERSED = {
    "radd": "add",
    "rsub": "sub",
    "rmul": "mul",
    "rdiv": "div",
    "rtruediv": "div",
    "rpow": "pow",
}
_IN_PLACE = {"iadd": "add", "isub": "sub", "imul": "mul", "idiv": "div", "iand": "and", "ior": "or"}


def bounds_of_callable(
    function: Callable[..., object], x: Interval, u: Sequence[float]
) -> Interval | None:
    """Bound function(x, *u) on the boxes between the corners `x`, each (boxes, dim).

    Return None if its operations cannot be followed.
    """
    count = len(x[0])
    constants = [_bounded(_ends(np.full(count, value))) for value in u]
    try:
        with np.errstate(all="ignore"):
            low, high = _ends(function(_bounded(x), *constants))
        return np.broadcast_to(low.ravel(), count), np.broadcast_to(high.ravel(), count)
    except (
        Exception
    ):  # A true fault is reported, with its cause, when it is called on plain tensors.
        return None


class _Bounded(Tensor):
    """A tensor each of whose entries stands for the interval between its two `ends`."""

    ends: Interval

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        written = func.__name__
        name = written.strip("_")
        if name in _RISING or name in _OF_THE_SHAPE:
            if name == "getitem" and any(
                isinstance(each, _Bounded) for each in tree_leaves(args[1:])
            ):
                raise NotImplementedError("an index that depends on the position")
            low, high = (
                func(*tree_map(_end(end), args), **tree_map(_end(end), kwargs)) for end in (0, 1)
            )
            return tree_map(_joined, low, high)
        if name in _CASTS:
            if not np.array_equal(
                _ends(func(*tree_map(_end(0), args), **kwargs))[0].round(), args[0].ends[0].round()
            ):
                raise NotImplementedError("a cast that rounds")
            return _bounded(args[0].ends)
        if name == "setitem":
            target, mask, value = args
            target.ends = choice(mask.ends, _ends(value), target.ends)
            return None
        if name in _REVERSED:
            return _bounded(_result(_REVERSED[name], args[::-1], kwargs))
        ends = _result(_IN_PLACE.get(name, name), args, kwargs)
        # A tensor that shares its memory is not told, but the bounds only say where to look.
        if written == f"{name}_":
            args[0].ends = ends
        return _bounded(ends)


def _bounded(ends: Interval) -> _Bounded:
    low, high = np.broadcast_arrays(*ends)
    tensor = torch.empty(low.shape, dtype=torch.float64, device="cpu").as_subclass(_Bounded)
    tensor.ends = low, high
    return tensor


def _ends(value: object) -> Interval:
    """Return the interval that a bounded tensor, a plain one or a number stands for."""
    if isinstance(value, _Bounded):
        return value.ends
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value, dtype=float)
    return array, array


def _end(end: int) -> Callable[[object], object]:
    """Return the function that replaces a bounded tensor by a plain one of its lower or its upper
    end.
    """
    return lambda value: (
        torch.tensor(value.ends[end], device="cpu") if isinstance(value, _Bounded) else value
    )


def _joined(low: object, high: object) -> object:
    """Return the bounded tensor with these two ends.

    What is no tensor, such as a shape, is the same for both.
    """
    return _bounded((_ends(low)[0], _ends(high)[0])) if isinstance(low, Tensor) else low


def _result(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Interval:
    """Return the interval of an operation's result."""
    name = _SYNONYMS.get(name, name)
    if name in _WITH_OPTIONS:
        return _WITH_OPTIONS[name](_ends(args[0]), *args[1:], **kwargs)
    operands = [_ends(each) for each in args]
    if name in _COMPOSED:
        return _COMPOSED[name](*operands, **kwargs)
    return applied_rule(name, *operands, **kwargs)


def _norm(
    a: Interval, p: Any = None, dim: int | None = None, keepdim: bool = False, **options: Any
) -> Interval:
    """Bound a norm, which rises with the size of each entry."""
    order = options.get("ord") or (2 if p in (None, "fro") else p)
    low, high = (np.linalg.norm(end, order, dim, keepdim) for end in RULES["abs"](a))
    return low, high


def _product_along(a: Interval, dim: int) -> Interval:
    factors = zip(*(np.moveaxis(end, dim, 0) for end in a))
    return functools.reduce(functools.partial(applied_rule, "mul"), factors)


def _clamp(a: Interval, min: object = None, max: object = None) -> Interval:
    raised = applied_rule("maximum", a, _ends(-math.inf if min is None else min))
    return applied_rule("minimum", raised, _ends(math.inf if max is None else max))


def _matrix_product(a: Interval, b: Interval) -> Interval:
    if b[0].ndim == 2:
        a = a[0][..., None], a[1][..., None]
    low, high = applied_rule("mul", a, b)
    return low.sum(1), high.sum(1)


_WITH_OPTIONS: dict[str, Callable[..., Interval]] = {
    "norm": _norm,
    "prod": _product_along,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, most: _clamp(a, None, most),
    "relu": lambda a, inplace=False: _clamp(a, 0.0),
}
_COMPOSED: dict[str, Callable[..., Interval]] = {
    "where": choice,
    "square": lambda a: applied_rule("pow", a, _ends(2.0)),
    "reciprocal": lambda a: applied_rule("pow", a, _ends(-1.0)),
    "rsqrt": lambda a: applied_rule("pow", a, _ends(-0.5)),
    "sigmoid": lambda a: (1 / (1 + np.exp(-a[0])), 1 / (1 + np.exp(-a[1]))),
    "heaviside": lambda a, at_zero: applied_rule("_heaviside", a),
    "max": functools.partial(applied_rule, "maximum"),
    "min": functools.partial(applied_rule, "minimum"),
    "matmul": _matrix_product,
}
