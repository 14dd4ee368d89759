"""A table as an operation of formulas, such as air(t) or k(u).

Torch can differentiate it, and intervals bound it.
"""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.formulas.interpolants import Interpolant, interpolant_of
from oga_ray.problem.tables.origin import Origin

# The share of a table's range by which an argument may leave it after it was printed with six
# digits.
SLACK = 5e-6


@dataclass(frozen=True, eq=False)
class Tabulated:
    """The function of a table, or one of its partial derivatives."""

    name: str
    inputs: tuple[str, ...]  # The names of the arguments' columns.
    interpolant: Interpolant
    orders: tuple[int, ...]  # The order of the derivative by each argument.
    fingerprint: str
    origin: Origin
    # For each argument, whether it is a column of dates without a stated unit.
    assumes_seconds: tuple[bool, ...]

    # As for every operation, by which the rules for its bounds and derivatives are found.
    __name__ = "table"

    def __call__(self, *arguments: Tensor) -> Tensor:
        if any(each.requires_grad for each in arguments):
            return _Differentiable.apply(self, *arguments)
        points = np.stack([each.cpu().numpy().ravel() for each in arguments], axis=1)
        return (
            torch.from_numpy(self.interpolant(points, self.orders))
            .view(arguments[0].shape)
            .to(arguments[0].device)
        )

    def facts(self) -> dict[str, Any]:
        """Describe the function as plain data. Its rows are little-endian doubles, in Base64."""
        rows = np.c_[self.interpolant.points, self.interpolant.values].astype("<f8")
        return {
            "inputs": list(self.inputs),
            "degree": self.interpolant.degree,
            "rows": base64.b64encode(rows.tobytes()).decode(),
        }

    @classmethod
    def from_facts(cls, name: str, facts: Mapping[str, Any]) -> "Tabulated":
        """Make the function again from what `facts` has returned."""
        count = len(facts["inputs"])
        rows = np.frombuffer(base64.b64decode(facts["rows"]), "<f8").reshape(-1, count + 1)
        return cls(
            name=name,
            inputs=tuple(facts["inputs"]),
            interpolant=interpolant_of(rows[:, :-1], rows[:, -1], facts["degree"]),
            orders=(0,) * count,
            fingerprint="",
            origin=Origin(),
            assumes_seconds=(False,) * count,
        )

    @property
    def jumps(self) -> bool:
        """Whether it jumps at the knots, so that it has no derivative."""
        return sum(self.orders) >= min(self.interpolant.degree, 2)

    def derivative(self, index: int) -> "Tabulated":
        """Return the derivative by one argument."""
        return replace(
            self, orders=tuple(order + (place == index) for place, order in enumerate(self.orders))
        )

    def bounds(self, *arguments: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value between these ends of the arguments.

        For a derivative, only the ends themselves count.
        """
        ends = np.broadcast_arrays(*(end for each in arguments for end in each))
        lowest, highest = (
            np.stack([end.ravel() for end in ends[side::2]], axis=1) for side in (0, 1)
        )
        at_ends = self.interpolant(lowest, self.orders), self.interpolant(highest, self.orders)
        low = np.minimum(*at_ends)
        high = np.maximum(*at_ends)
        if not any(self.orders):
            # Then the values between two knots of one argument depend on the others.
            beside = len(arguments) > 1
            within = [
                _extremes(*each, beside)
                for each in zip(self.interpolant.profiles, lowest.T, highest.T)
            ]
            low = np.minimum(low, np.max([least for least, _ in within], axis=0))
            high = np.maximum(high, np.min([most for _, most in within], axis=0))
        return low.reshape(ends[0].shape), high.reshape(ends[0].shape)

    def excess(self, index: int, values: np.ndarray, share: float = SLACK) -> str | None:
        """Say how an argument's values leave the table's range by more than this share of it, or
        return None.
        """
        knots = self.interpolant.profiles[index][0]
        slack = share * (knots[-1] - knots[0])
        beyond = np.fmax(
            self.interpolant.lower[index] - values, values - self.interpolant.upper[index]
        )
        if not (beyond > slack).any():
            return None
        own = f"its column {self.inputs[index]!r} runs only from {knots[0]:.8g} to {knots[-1]:.8g}"
        return f"the table {self.name} is read at {values[np.nanargmax(beyond)]:.8g}, but {own}"

    def check_range(self, index: int, values: np.ndarray) -> None:
        """Raise an InputError if these values of an argument leave the table's range."""
        if words := self.excess(index, values):
            unit = (
                " seconds after its first date; give its `unit` if time has another"
                * self.assumes_seconds[index]
            )
            raise InputError(words + unit)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, table: Tabulated, *arguments: Tensor) -> Tensor:
        context.table = table
        context.save_for_backward(*arguments)
        return table(*(each.detach() for each in arguments))

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        arguments = context.saved_tensors
        return None, *(
            outer * context.table.derivative(index)(*arguments) for index in range(len(arguments))
        )


def _extremes(
    profile: tuple[np.ndarray, ...], lowest: np.ndarray, highest: np.ndarray, beside: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value at the knots within each interval, and perhaps at
    those `beside` it.
    """
    knots, least, most = profile
    # So that the stretches between the intervals add up to little.
    order = np.argsort(lowest, kind="stable")
    first = (np.searchsorted(knots, lowest[order]) - beside).clip(0, len(knots))
    last = (np.searchsorted(knots, highest[order], side="right") + beside).clip(0, len(knots))
    indices = np.c_[first, last].ravel()
    found = np.empty((2, len(order)))
    found[0, order] = np.where(
        first < last, np.minimum.reduceat(np.append(least, 0.0), indices)[::2], np.inf
    )
    found[1, order] = np.where(
        first < last, np.maximum.reduceat(np.append(most, 0.0), indices)[::2], -np.inf
    )
    return found[0], found[1]
