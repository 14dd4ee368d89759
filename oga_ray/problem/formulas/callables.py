"""Functions as people write them: of all coordinates or of each, in torch or in NumPy."""

import inspect
import re
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.formulas.positional import ByRegion, Constant, number_of
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.formulas.tree import Term

# The number of Laplacians that each prefix of an argument's name stands for.
LAPLACIANS = {"laplace": 1, "laplace_laplace": 2}
Place = int | slice | list[int]  # An argument's columns, among the coordinates and then the slots.


class UsersFunction:
    """A user's callable, as f(x, *u) with x of shape (m, dim) and a tensor (m,) for each of its
    `slots`.

    An argument that is named as a parameter gets its value. So do u, its derivatives and t, and the
    axes of space if all are named. Other coordinates are taken in order. The function gets copies,
    to which it may write.
    """

    calls = 0  # How often any user's function has been called in this process.

    def __init__(self, function: Callable[..., object], scope: Scope) -> None:
        self._function = function
        self._dim = scope.dim
        self.slots = [VALUE] if scope.unknowns else []
        self._scope = scope
        self._names, optional = argument_names(function)
        self._fixed = {
            name: scope.parameter(name) for name in self._names if name in scope.parameters
        }
        self._keywords = {
            name: scope.parameter(name) for name in optional if name in scope.parameters
        }
        self.expected = _expected(scope)
        names = [name for name in self._names if name not in self._fixed]
        if scope.unknowns >= Unknowns.DERIVATIVES or (scope.unknowns and scope.names[0] in names):
            named = {
                name: self._slots_of(name, scope) for name in names if is_of_unknown(name, scope)
            }
            others = [name for name in names if name not in named]
            found = dict(zip(others, self._coordinates(others, scope))) | named
            self._places = [found[name] for name in names]
        elif scope.unknowns:
            self._places = [*self._coordinates(names[:-1], scope), scope.dim]
        else:
            self._places = self._coordinates(names, scope)

    def _coordinates(self, names: list[str], scope: Scope) -> list[Place]:
        """Return the columns that each of these arguments gets of the coordinates."""
        time = next((name for name in ("t", "time") if scope.timed and name in names), None)
        others = [name for name in names if name != time]
        dim = scope.space if time or scope.is_initial else scope.dim
        places: list[Place]
        if not scope.space and len(names) == 1:  # Time is all there is.
            return [0]
        if len(others) == dim and (dim > 1 or (time and not scope.is_initial)):
            axes = [
                axis for axis in map(scope.axis_named, others[: scope.space]) if axis is not None
            ]
            places = [
                *(axes if sorted(axes) == [*range(scope.space)] else range(scope.space)),
                scope.space,
            ]
        elif len(others) > 1:
            raise InputError(f"the function takes {len(self._names)} arguments: {self.expected}")
        else:
            places = [slice(dim)]
        return [
            scope.space if name == time else places[others.index(name)] for name in names
        ] or places

    def _slots_of(self, name: str, scope: Scope) -> Place:
        """Return the columns that an argument gets of the unknowns, and add them to the slots."""

        def place(term: Derivative | None) -> int:
            assert term is not None
            if term not in self.slots:
                self.slots.append(term)
            return self._dim + self.slots.index(term)

        match = _prefixed(name, scope)
        if not match:
            return place(scope.derivative(name))
        prefix = match[1]
        unknown = scope.names.index(match[2])
        if prefix == "grad":
            return [place(Derivative((axis,), unknown=unknown)) for axis in range(scope.space)]
        return place(Derivative(laplacians=LAPLACIANS[prefix], unknown=unknown))

    def _arguments(self, x: Tensor, u: tuple[Tensor, ...]) -> list[Tensor]:
        scope = self._scope
        if scope.backward and scope.timed:
            x = torch.cat([x[:, :-1], scope.users_time(x[:, -1:])], dim=1)
            u = tuple(
                -each if scope.is_reversed(slot) else each for slot, each in zip(self.slots, u)
            )

        def at(place: Place) -> Tensor:
            if isinstance(place, list):
                return torch.stack([at(index) for index in place], dim=1)
            if isinstance(place, slice) or place < self._dim:
                return x[:, place]
            return u[place - self._dim]

        return [at(place).clone() for place in self._places]

    def _call(self, x: Tensor, arguments: Sequence[object]) -> object:
        mixed = list(arguments)
        for name, parameter in self._fixed.items():
            mixed.insert(self._names.index(name), _value_of(parameter, x))
        keywords = {name: _value_of(parameter, x) for name, parameter in self._keywords.items()}
        return self._function(*mixed, **keywords)

    def __call__(self, x: Tensor, *u: Tensor) -> object:
        UsersFunction.calls += 1
        try:
            return self._call(x, self._arguments(x, u))
        except (InputError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            if not x.is_cpu:  # It may hold tensors of its own, or a model, on the CPU.
                return self(x.cpu(), *(each.cpu() for each in u))
            arguments = self._arguments(x, u)
            # Through NumPy it would look constant.
            if any(argument.requires_grad for argument in arguments):
                raise InputError(
                    f"the function raised {error!r}: "
                    f"it needs torch operations, to be differentiated; {self.expected}"
                ) from error
            try:
                return np.array(self._call(x, [argument.numpy() for argument in arguments]))
            except Exception:
                raise InputError(f"the function raised {error!r}: {self.expected}") from error


def _value_of(parameter: Term, x: Tensor) -> float | Tensor:
    """Return a parameter as a number, or at each point if it differs between the regions."""
    if isinstance(parameter, ByRegion):
        return parameter(x.unbind(1))
    assert isinstance(parameter, Constant)
    return number_of(parameter)


def is_of_unknown(name: str, scope: Scope) -> bool:
    """Return whether an argument of this name gets an unknown or some of its derivatives."""
    return bool(scope.spelt(name) or _prefixed(name, scope))


def _prefixed(name: str, scope: Scope) -> re.Match[str] | None:
    return re.fullmatch(f"(grad|{'|'.join(LAPLACIANS)})_({'|'.join(scope.names)})", name)


def _expected(scope: Scope) -> str:
    """Say what a callable in this scope should look like, for a message."""
    timed = scope.timed and not scope.is_initial
    by_axis = ", ".join(
        [
            *(scope.coordinates if scope.space <= 3 else [f"x1, ..., x{scope.space}"]),
            *("t" if timed else ""),
        ]
    )
    dim = scope.space + timed
    u = ("", ", u", ", u, u_x, laplace_u, ...", ", u, u_n, ...")[scope.unknowns]
    whole = f"write f(x{u}) for a torch tensor x of shape (m, {dim}), with values of shape (m,)"
    return whole + (f", or f({by_axis}{u})" if dim > 1 else "")


def argument_names(function: Callable[..., object]) -> tuple[list[str], list[str]]:
    """Return the names of the arguments that a function needs by position, and
    those of the others.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A built-in function.
        return [], []
    needed = [
        each.name
        for each in parameters
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]
    return needed, [each.name for each in parameters if each.name not in needed]
