"""Parameters that are found from observations, and the eigenvalue of a problem of modes.

Formulas and callables read the values that are on trial.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

_ON_TRIAL: ContextVar[tuple[float, ...]] = ContextVar("on_trial", default=())


@dataclass(frozen=True)
class Fitted:
    """An unknown parameter, which is also a leaf of a formula's tree."""

    name: str
    index: int
    guess: float
    bounds: tuple[float, float]

    @property
    def scale(self) -> float:
        """The size that the user expects, or else 1."""
        width = self.bounds[1] - self.bounds[0]
        return abs(self.guess) or (width if width < torch.inf else 1.0)

    @property
    def value(self) -> float:
        """Return the value on trial.

        Without one, it is beside the guess, so that no term or jump vanishes by coincidence.
        """
        if values := _ON_TRIAL.get():
            return values[self.index]
        below = self.guess - self.bounds[0]
        above = self.bounds[1] - self.guess
        step = min(self.scale, max(below, above)) * 0.1 / (1 + self.index / 2)
        return self.guess + (step if above >= step else -step)

    def __call__(self, columns: tuple[Tensor, ...]) -> Tensor:
        return torch.full_like(columns[0], self.value)


@dataclass(frozen=True)
class Eigenvalue(Fitted):
    """The eigenvalue of a problem of modes, which has no other unknown parameter."""

    index: int = 0
    guess: float = 1.0
    bounds: tuple[float, float] = (-math.inf, math.inf)


class Derived:
    """A parameter that depends on unknown ones.

    It is a leaf too, or a chain of them would double a tree each time.
    """

    def __init__(
        self,
        formula: Callable[[tuple[Tensor, ...]], Tensor],
        name: str,
        earlier: Sequence["Derived"],
    ) -> None:
        """Make a parameter from a `formula`, in which the unknown parameter `name` stands.

        `earlier` has all the parameters that were derived before it.
        """
        self.name = name
        self.formula = formula
        self._earlier = tuple(earlier)
        # The last values on trial, and its own.
        self._known: tuple[tuple[float, ...] | None, float] = (
            None,
            math.nan,
        )

    @property
    def value(self) -> float:
        """Return the value that goes with the values on trial."""
        trial, value = self._known
        if trial == _ON_TRIAL.get():
            return value
        for each in self._earlier:  # In their order, so that a long chain needs no deep recursion.
            each._updated()
        return self._updated()

    def _updated(self) -> float:
        trial, value = self._known
        if trial != _ON_TRIAL.get():
            value = float(self.formula((torch.zeros(1, dtype=torch.float64, device="cpu"),)))
            self._known = _ON_TRIAL.get(), value
        return value

    def __call__(self, columns: tuple[Tensor, ...]) -> Tensor:
        return torch.full_like(columns[0], self.value)


@contextmanager
def on_trial(values: Iterable[float]) -> Iterator[None]:
    """Give the unknown parameters of every formula these values, within this context."""
    token = _ON_TRIAL.set(tuple(map(float, values)))
    try:
        yield
    finally:
        _ON_TRIAL.reset(token)
