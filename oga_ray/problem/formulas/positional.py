"""Leaves of a formula's tree that look up the position: a region's parameter, and a normal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.formulas.fitted import Derived, Fitted

_ARE_REGIONS_HIDDEN: ContextVar[bool] = ContextVar("are_regions_hidden", default=False)
_Found = TypeVar("_Found")
Constant = float | Fitted | Derived


@dataclass(frozen=True, eq=False)
class ByRegion:
    """A parameter that has one value outside all regions, and then one for each region."""

    name: str
    constants: tuple[Constant, ...]
    space: int
    locate: Callable[[np.ndarray], np.ndarray]  # It gives the region of each point in space.

    @property
    def values(self) -> list[float]:
        return [number_of(each) for each in self.constants]

    @property
    def value(self) -> float:
        """The value that is largest in size. It stands for all while the regions are hidden."""
        return max(self.values, key=abs)

    def __call__(self, columns: tuple[Tensor, ...]) -> Tensor:
        if _ARE_REGIONS_HIDDEN.get():
            return torch.full_like(columns[0], self.value)
        regions = remembering(self.locate, _points(columns, self.space))
        return _like(np.array(self.values)[regions], columns[0])


@dataclass(frozen=True, eq=False)
class NormalComponent:
    """One component of the normal of a surface, at points that lie on it."""

    normals: Callable[[np.ndarray], np.ndarray]
    space: int
    axis: int

    def __call__(self, columns: tuple[Tensor, ...]) -> Tensor:
        return _like(self.normals(_points(columns, self.space))[:, self.axis], columns[0])


def number_of(constant: Constant) -> float:
    """Return a constant's value. For an unknown one, that is the value on trial."""
    return constant.value if isinstance(constant, Fitted | Derived) else constant


@contextmanager
def regions_hidden() -> Iterator[None]:
    """Give each parameter one value everywhere, so that a search finds only a formula's
    own jumps.
    """
    token = _ARE_REGIONS_HIDDEN.set(True)
    try:
        yield
    finally:
        _ARE_REGIONS_HIDDEN.reset(token)


def remembering(function: Callable[[np.ndarray], _Found], x: np.ndarray) -> _Found:
    """Call a function of points (m, dim), unless it has lately been called with the same ones."""
    return _remembered(function, x.tobytes(), x.shape[1])


@lru_cache(maxsize=64)
def _remembered(function: Callable[[np.ndarray], Any], points: bytes, dim: int) -> Any:
    return function(np.frombuffer(points).reshape(-1, dim).copy())


def _points(columns: tuple[Tensor, ...], space: int) -> np.ndarray:
    return torch.stack(columns[:space], dim=-1).detach().cpu().numpy().reshape(-1, space)


def _like(values: np.ndarray, column: Tensor) -> Tensor:
    return column.new_tensor(values).view(column.shape)
