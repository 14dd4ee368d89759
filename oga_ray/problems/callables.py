"""Functions as people write them: of all coordinates or of each, in torch or in NumPy."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError


class UsersFunction:
    """Called as f(x) or f(x, u), with x of shape (m, dim)."""

    def __init__(self, function: Callable[..., Any], dim: int, with_u: bool) -> None:
        self._function, names = function, _required(function)
        by_axis = ", ".join("xyz"[:dim]) if dim <= 3 else f"x1, ..., x{dim}"
        u = ", u" * with_u
        self.expected = f"write f(x{u}) for a torch tensor x of shape (m, {dim}), with values of shape (m,)"
        self.expected += f", or f({by_axis}{u})" * (dim > 1)
        self._takes_u_alone = with_u and names == ["u"]
        self._takes_axes = dim > 1 and len(names) == dim + with_u
        if len(names) > 1 + with_u and not self._takes_axes:
            raise InputError(f"the function takes {len(names)} arguments: {self.expected}")

    def __call__(self, x: Tensor, *u: Tensor) -> Any:
        arguments = u if self._takes_u_alone else (*x.unbind(1), *u) if self._takes_axes else (x, *u)
        try:
            return self._function(*arguments)
        except (InputError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            if any(argument.requires_grad for argument in arguments):  # Through NumPy it would look constant.
                raise InputError(
                    f"the function raised {error!r}: it needs torch operations, to be differentiated; {self.expected}"
                ) from error
            try:
                return np.array(self._function(*(argument.cpu().numpy() for argument in arguments)))
            except Exception:
                raise InputError(f"the function raised {error!r}: {self.expected}") from error


def _required(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A built-in function.
        return []
    return [each.name for each in parameters if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD]
