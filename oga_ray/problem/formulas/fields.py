"""A problem's data as checked functions of position, and their derivatives."""

import contextlib
import hashlib
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.numerics.team import side_by_side
from oga_ray.problem.formulas.bounded import bounds_of_callable
from oga_ray.problem.formulas.callables import UsersFunction
from oga_ray.problem.formulas.dependence import Dependence, of_callable, of_formula
from oga_ray.problem.formulas.intervals import Interval, bounds_of
from oga_ray.problem.formulas.parsing.parser import Expression, summands_of
from oga_ray.problem.formulas.parsing.spelling import readable
from oga_ray.problem.formulas.scope import Scope, is_normal
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Term

Function = Callable[..., Tensor]
Data = float | str | Function
CHUNK = 1 << 16  # The points of one call, which bounds the memory of automatic differentiation.


class Field:
    """A number, formula or torch callable of x (m, dim), and of a tensor (m,) for each of its
    `slots`.
    """

    _function: Expression | UsersFunction

    def __init__(self, data: object, label: str, scope: Scope, part: int | None = None) -> None:
        self.label = label
        self._data = data
        self._scope = scope
        if isinstance(data, numbers.Real) and not isinstance(data, bool):
            if not math.isfinite(data):
                raise InputError(f"{label}: is {data}, not a finite number")
            data = repr(float(data))
        if not isinstance(data, str) and not callable(data):
            raise InputError(f"{label}: must be a number or a formula, not {data!r}")
        try:
            if isinstance(data, str):
                self._function = Expression(data, scope, part)
            else:
                self._function = UsersFunction(data, scope)
        except InputError as error:
            raise type(error)(f"{label}: {error}") from None
        self.slots = self._function.slots

    @property
    def term(self) -> Term | None:
        """Return the tree of a formula, or None for a callable."""
        return self._function.term if isinstance(self._function, Expression) else None

    @property
    def coordinates(self) -> int:
        """The number of a formula's columns that are coordinates. Its slots follow them."""
        return self._scope.dim

    @property
    def tables(self) -> list[Tabulated]:
        """Return all tables of the field's problem."""
        return list(self._scope.tables.values())

    @property
    def takes_normal(self) -> bool:
        """Whether the formula names the normal or one of its components."""
        return isinstance(self._function, Expression) and self._function.takes_normal

    @property
    def needs_boundary(self) -> bool:
        """Whether it takes the normal, or a derivative along the normal."""
        return self.takes_normal or any(map(is_normal, self.slots))

    def with_normal(self, normal: tuple[Term, ...]) -> "Field":
        """Return the field on a surface whose normal has these components."""
        if not self.takes_normal:
            return self
        return Field(self._data, self.label, replace(self._scope, normal=normal))

    def parts(self) -> list["Field"]:
        """Return a formula as a balance law: each component of its flux, the rest, and a factor."""
        count = self._scope.space + 2
        return [Field(self._data, self.label, self._scope, part) for part in range(count)]

    def summands(self) -> dict[str, "Field"]:
        """Return the terms of a formula's outermost sum by their texts. A callable has none."""
        if self.term is None:
            return {}
        texts = summands_of(str(self._data), self._scope)
        return {readable(text): Field(text, self.label, self._scope) for text in texts}

    def dependence(self, x: Tensor) -> Dependence:
        """Return how it depends on its `slots`. A callable is tried at the points `x`."""
        if self.term is not None:
            return of_formula(self.term, x.shape[1])
        return of_callable(self._function, x, len(self.slots))

    def bounds(self, x: Interval, u: Sequence[float]) -> Interval | None:
        """Bound the field on the boxes between the corners `x`, with the values `u` in its slots.

        Each corner is (boxes, dim). Return None for a callable whose operations cannot be followed.
        """
        if self.term is None:
            return bounds_of_callable(self._function, x, u)
        return bounds_of(
            self.term, [*zip(x[0].T, x[1].T), *((np.array(value),) * 2 for value in u)]
        )

    def unchecked(self, x: Tensor, *u: Tensor) -> Tensor:
        """Return the values (m,) in float64, which may be NaN or infinite."""
        try:
            values = torch.as_tensor(self._function(x, *u), device=x.device)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from error.__cause__
        except Exception as error:
            raise InputError(f"{self.label}: gives no array of numbers ({error!r})") from error
        if values.shape not in ((), (len(x),), (len(x), 1)) or values.is_complex():
            if isinstance(self._function, UsersFunction):
                advice = f": {self._function.expected}"
            else:
                advice = ""
            raise InputError(
                f"{self.label}: must give {len(x)} real values, "
                f"not shape {tuple(values.shape)}{advice}"
            )
        return values.to(torch.float64).reshape(-1).expand(len(x))

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate the field at points (m, dim), and raise `InputError` unless it
        is finite there.
        """
        values = self.unchecked(x)
        self.require(values.isfinite(), x, "is NaN or infinite")
        return values

    def require(self, holds: Tensor, x: Tensor, complaint: str) -> None:
        """Raise an InputError with the first point at which a condition does not hold."""
        if not holds.all():
            *others, last = x[~holds][0].tolist()
            point = ", ".join(
                f"{coordinate:.6g}" for coordinate in (*others, self._scope.users_time(last))
            )
            raise InputError(f"{self.label}: {complaint} at ({point})")

    def is_differentiable(self, x: Tensor) -> bool:
        """Return whether torch can differentiate it.

        A callable that goes through NumPy fails here or looks constant.
        """
        values = self(x)
        with torch.enable_grad(), contextlib.suppress(InputError):
            return bool(
                self.term is not None
                or self(x.clone().requires_grad_()).requires_grad
                or values.std() == 0
            )
        return False

    def with_gradient(self, x: Tensor) -> Tensor:
        """Return the values and their derivatives, with shape (1 + dim, m)."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self(x)
            return torch.cat([values[None], derivative(values, x).T]).detach()

    def fingerprint(self, x: Tensor, *u: Tensor) -> str:
        """Return what identifies the field: a formula's structure, or a callable's values at the
        given points.
        """
        if isinstance(self._function, Expression):
            return self._function.canonical
        return digest(self.unchecked(x, *u).detach().nan_to_num(0.0, 0.0, 0.0))


def digest(values: Tensor, bits: int = 32) -> str:
    """Return a hash of the values rounded to so many bits, so that machines which differ in the
    last digit agree.
    """
    mantissa, exponent = torch.frexp(values)
    rounded = torch.ldexp((mantissa * 2**bits).round(), exponent - bits) + 0.0
    return hashlib.sha256(rounded.numpy().tobytes()).hexdigest()


def constant(data: object, label: str, scope: Scope) -> float:
    """Read a number, or a formula without coordinates."""
    anywhere = torch.zeros(1, 1, dtype=torch.float64, device="cpu")
    return float(
        Field(data, label, replace(scope.fixed, space=0, timed=False, backward=None))(anywhere)
    )


def interval(bounds: object, label: str, scope: Scope) -> tuple[float, float]:
    """Read [lowest, highest], where either may be infinite."""
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError(
            f"{label}: must be [lowest, highest], with -inf or inf for none, not {bounds!r}"
        )
    lowest, highest = (
        float(end)
        if str(end).strip().lower().lstrip("+-") in ("inf", "infinity")
        else constant(end, label, scope)
        for end in bounds
    )
    if not lowest < highest:
        raise InputError(f"{label}: the interval [{lowest:g}, {highest:g}] is empty")
    return lowest, highest


def derivative(values: Tensor, variable: Tensor, again: bool = False) -> Tensor:
    """Differentiate each value by its own row of `variable`.

    With `again`, the result is differentiable too.
    """
    if not values.requires_grad:
        return torch.zeros_like(variable)
    return torch.autograd.grad(
        values.sum(), variable, retain_graph=True, create_graph=again, materialize_grads=True
    )[0]


def sample(function: Function, x: Tensor, *more: Tensor) -> Tensor:
    """Evaluate `function` at many points, a chunk at a time. Its last axis runs over the points."""

    def chunk(start: int) -> Tensor:
        return function(*(column[start : start + CHUNK] for column in (x, *more))).detach()

    def fill(start: int) -> None:
        out[..., start : start + CHUNK] = chunk(start)

    calls = UsersFunction.calls
    first = chunk(0)
    out = first.new_empty(*first.shape[:-1], len(x))
    out[..., :CHUNK] = first
    # A user's code need not be safe on other threads.
    side_by_side(
        fill, range(CHUNK, len(x), CHUNK), may_share=x.is_cpu and UsersFunction.calls == calls
    )
    return out
