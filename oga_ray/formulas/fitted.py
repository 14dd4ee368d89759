"""Parameters that are found from observations. Formulas and callables read the values that are on trial."""

from collections.abc import Iterable, Iterator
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
        """The one on trial. Without any it is beside the guess, so that no term or jump vanishes by coincidence."""
        if values := _ON_TRIAL.get():
            return values[self.index]
        below, above = self.guess - self.bounds[0], self.bounds[1] - self.guess
        step = min(self.scale, max(below, above)) * 0.1 / (1 + self.index / 2)
        return self.guess + (step if above >= step else -step)

    def __call__(self, columns: tuple[Tensor, ...]) -> Tensor:
        return torch.full_like(columns[0], self.value)


@contextmanager
def on_trial(values: Iterable[float]) -> Iterator[None]:
    """Within it, the unknown parameters of every formula have these values."""
    token = _ON_TRIAL.set(tuple(map(float, values)))
    try:
        yield
    finally:
        _ON_TRIAL.reset(token)
