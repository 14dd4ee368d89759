"""Which of u and its derivatives a datum depends on, and whether it is affine in them.

A formula is read from its tree. A callable is run once on tensors that record each operation.
Values decide nothing, so a nonlinearity is found however narrow the range of u in which it acts.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from oga_ray.problem.formulas.tree import Argument, Call, Choice, Term, columns_in

# The operations that add, by name and without underscores. Any that is not listed here or below is
# nonlinear.
_SUMS = {
    *(
        "add radd iadd sub rsub isub subtract neg negative "
        "pos positive stack cat concat column_stack"
    ).split()
}
_PRODUCTS = {*"mul rmul imul multiply matmul rmatmul mv einsum".split()}
_LINEAR_IN_THE_FIRST = {
    *(
        "div truediv idiv itruediv divide true_divide sum getitem get clone contiguous to double"
    ).split(),
    *"reshape view squeeze unsqueeze flatten expand t transpose unbind".split(),
}
_OF_THE_SHAPE = {
    *(
        "size dim len numel zeros_like ones_like full_like new_zeros new_ones new_full new_tensor"
    ).split()
}


@dataclass(frozen=True)
class Dependence:
    """How a datum depends on u and its derivatives."""

    slots: frozenset[int] = frozenset()  # Places among the datum's `slots`.
    is_affine: bool = True
    is_zero: bool = False  # It vanishes identically, as a term does whose parameter is 0.


def of_formula(term: Term, coordinates: int) -> Dependence:
    """Return the dependence of a tree whose first `coordinates` columns are those of x."""
    if isinstance(term, Argument):
        return Dependence(
            frozenset([term.index - coordinates] if term.index >= coordinates else [])
        )
    if not isinstance(term, Call | Choice):
        return Dependence(is_zero=term == 0)
    name = "where" if isinstance(term, Choice) else term.function.__name__
    return _of_operation(
        name, [of_formula(part, coordinates) for part in term.terms], term.terms[-1]
    )


def multiplies_slots(term: Term, axis: int, coordinates: int) -> bool:
    """Return whether a coordinate enters a factor of the slots in an affine formula, and not only
    what is added to them.
    """
    if not isinstance(term, Call | Choice):
        return False
    used = [columns_in(part) for part in term.terms]
    has_slots = [max(each, default=-1) >= coordinates for each in used]
    is_sum = isinstance(term, Call) and term.function.__name__ in _SUMS
    if (
        not is_sum
        and any(has_slots)
        and any(axis in own and not has for own, has in zip(used, has_slots))
    ):
        return True
    return any(multiplies_slots(part, axis, coordinates) for part in term.terms)


def is_within_extremum(term: Term, columns: set[int]) -> bool:
    """Return whether one of these columns stands within a min or a max."""
    if isinstance(term, Call) and term.function.__name__ in ("minimum", "maximum"):
        return bool(columns_in(term) & columns)
    return isinstance(term, Call | Choice) and any(
        is_within_extremum(part, columns) for part in term.terms
    )


def narrow_coefficients(term: Term, coordinates: int) -> Iterator[tuple[Term, int]]:
    """Yield the largest parts of a formula that take one slot and nothing else, and may have a
    narrow peak in it.

    Each comes with that slot's column. A polynomial has no narrow peak, and so is taken apart
    further.
    """
    if not isinstance(term, Call | Choice):
        return
    columns = columns_in(term)
    name = "where" if isinstance(term, Choice) else term.function.__name__
    is_polynomial = name in _SUMS | _PRODUCTS or (
        name in ("pow", "truediv") and _is_harmless(name, term.terms[1])
    )
    if len(columns) == 1 and min(columns) >= coordinates and not is_polynomial:
        yield term, min(columns)
        return
    for part in term.terms:
        yield from narrow_coefficients(part, coordinates)


def _is_harmless(name: str, operand: Term) -> bool:
    """Return whether this exponent or divisor keeps a polynomial free of peaks."""
    return isinstance(operand, float) and (name == "truediv" or operand > 0)


def _of_operation(name: str, parts: Sequence[Dependence], last: object) -> Dependence:
    """Return the dependence of an operation's result on its operands' `parts`.

    The `last` operand may be an exponent.
    """
    slots = frozenset[int]().union(*(part.slots for part in parts))
    varying = [bool(part.slots) for part in parts]
    exponent = last if name == "pow" and isinstance(last, int | float) else None
    if (name in _PRODUCTS and any(part.is_zero for part in parts)) or (
        name in ("div", "truediv") and parts[0].is_zero
    ):
        return Dependence(is_zero=True)
    if exponent == 0 or not slots:
        return Dependence()
    keeps_affine = (
        name in _SUMS
        or (name in _PRODUCTS and sum(varying) == 1)
        or ((name in _LINEAR_IN_THE_FIRST or exponent == 1) and not any(varying[1:]))
        or (name == "where" and not varying[0])
    )
    return Dependence(slots, keeps_affine and all(part.is_affine for part in parts))


def of_callable(function: Callable[..., object], x: Tensor, count: int) -> Dependence:
    """Find the dependence of function(x, *u) with `count` slots.

    If its values leave torch, it counts as nonlinear in them all.
    """
    unknown = Dependence(frozenset(range(count)), is_affine=False)
    # What went into Python, or into a tensor that other names may share.
    stored: list[Dependence] = []

    class Recorded(Tensor):
        dependence = unknown

        @classmethod
        def __torch_function__(
            cls, func: object, types: tuple[type, ...], args: Any = (), kwargs: Any = None
        ) -> Any:
            written = getattr(func, "__name__", "")
            operands = _flat([*args, *(kwargs or {}).values()])
            name = written.strip("_")
            parts = [of(operand) for operand in operands]
            result = super().__torch_function__(func, types, args, kwargs or {})
            outputs = [each for each in _flat([result]) if isinstance(each, Recorded)]
            is_rounded = "rounding_mode" in (kwargs or {}) or not all(map(is_real, outputs))
            found = _of_operation("round" if is_rounded else name, parts, operands[-1])
            if name in _OF_THE_SHAPE or (name == "get" and not outputs):
                found = Dependence()
            writes = (written.endswith("_") and not written.endswith("__")) or name in (
                "iadd",
                "isub",
                "imul",
                "idiv",
            )
            if found.slots and (
                not outputs or "out" in (kwargs or {}) or (writes and not parts[0].slots)
            ):
                stored.append(unknown)
            elif writes:
                stored.append(found)
            for output in outputs:
                output.dependence = found
            return result

    def is_real(tensor: Tensor) -> bool:
        with torch._C.DisableTorchFunctionSubclass():
            return tensor.is_floating_point()

    def of(value: object) -> Dependence:
        if isinstance(value, Recorded):
            return value.dependence
        return Dependence(is_zero=isinstance(value, int | float) and value == 0)

    arguments = [x.new_ones(len(x)).as_subclass(Recorded) for _ in range(count)]
    for slot, argument in enumerate(arguments):
        argument.dependence = Dependence(frozenset([slot]))
    try:
        return _of_operation("add", [of(function(x, *arguments)), *stored], None)
    except Exception:  # Reported, with its cause, when it is called on plain tensors.
        return unknown


def _flat(values: Sequence[object]) -> list[object]:
    return [
        leaf
        for each in values
        for leaf in (_flat(each) if isinstance(each, list | tuple) else [each])
    ]
