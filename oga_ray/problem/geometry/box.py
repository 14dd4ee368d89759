"""A box, its faces, and the map from the unit box on which the solver works."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.scope import Scope

MAX_DIM = 100  # The most axes that a domain may have.


@dataclass(frozen=True)
class Face:
    """One of the two faces of a box that are perpendicular to an axis."""

    axis: int
    upper: bool

    @property
    def normal(self) -> float:
        """The outward normal's component along `axis`."""
        return 1.0 if self.upper else -1.0

    def __str__(self) -> str:
        return self.name(())

    def name(self, axes: tuple[str, ...]) -> str:
        """Return a name such as x_min, in lower case.

        Without `axes`, those have their usual names.
        """
        if axes:
            coordinate = axes[self.axis].lower()
        elif self.axis < 3:
            coordinate = "xyz"[self.axis]
        else:
            coordinate = f"x{self.axis + 1}"
        return f"{coordinate}_{'max' if self.upper else 'min'}"

    @classmethod
    def named(cls, name: str, axes: tuple[str, ...] = ()) -> "Face | None":
        """Return the face with a name such as x_min, or None if it is no name of a face."""
        coordinate, _, side = name.partition("_")
        axis = Scope(len(axes), axes=tuple(map(str.lower, axes))).axis_named(coordinate)
        return None if axis is None or side not in ("min", "max") else cls(axis, side == "max")


@dataclass(frozen=True)
class Box:
    """A box whose sides are parallel to the axes.

    It maps the unit box to the user's coordinates.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    # The user's time falls along the last axis.
    is_backward: bool = field(default=False, kw_only=True)

    @classmethod
    def read(cls, domain: object, dim: int | None, label: str, scope: Scope) -> "Box":
        """Read one [lower, upper] pair for all axes, or a pair for each axis."""
        table = np.array(domain, dtype=object)
        is_ragged = any(isinstance(entry, list | tuple) for entry in table.flat)
        if (
            is_ragged
            or table.ndim not in (1, 2)
            or table.shape[-1] != 2
            or not 1 <= len(table) <= MAX_DIM
        ):
            raise InputError(
                f"{label}: must be [lower, upper] or a list of such pairs, not {domain!r}"
            )
        if table.ndim == 1:
            if dim is None:
                raise InputError(
                    f"{label}: one interval fits every dimension, so dim must be given"
                )
            table = np.tile(table, (dim, 1))
        elif dim not in (None, len(table)):
            raise CombinationError(f"{label}: has {len(table)} axes, but dim is {dim}")
        pairs = [[constant(end, label, scope) for end in pair] for pair in table]
        for lower, upper in pairs:
            if not lower < upper:
                raise InputError(f"{label}: the interval [{lower:g}, {upper:g}] is empty")
        return cls(*zip(*pairs))

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def sides(self) -> tuple[float, ...]:
        return tuple(upper - lower for lower, upper in zip(self.lower, self.upper))

    @property
    def volume(self) -> float:
        return math.prod(self.sides)

    @property
    def faces(self) -> list[Face]:
        return [Face(axis, upper) for axis in range(self.dim) for upper in (False, True)]

    def times(self, other: "Box | None") -> "Box":
        """Return the Cartesian product with another box, such as a span of time."""
        if other is None:
            return self
        return Box(
            self.lower + other.lower, self.upper + other.upper, is_backward=other.is_backward
        )

    def from_unit(self, coordinates: Tensor) -> Tensor:
        """Map coordinates (dim, m) of the unit box to the user's points (m, dim)."""
        if not any(self.lower) and set(self.upper) == {1.0}:
            return coordinates.T
        lower, upper = coordinates.new_tensor([self.lower, self.upper])[:, :, None]
        return torch.lerp(lower, upper, coordinates).T

    def place(self, unit: tuple[float, ...]) -> str:
        """Write a point of the unit box in the user's coordinates, for a message."""
        if self.is_backward:
            unit = (*unit[:-1], 1 - unit[-1])
        x = [
            lower + side * round(share, 4)
            for lower, side, share in zip(self.lower, self.sides, unit)
        ]
        text = ", ".join(f"{coordinate:.6g}" for coordinate in x[:10])
        if self.dim > 10:
            text += ", ..."
        return f"x = {text}" if self.dim == 1 else f"({text})"

    def time_at(self, fraction: float) -> float:
        """Return the user's time at a position on the last axis of the unit box."""
        if self.is_backward:
            return self.upper[-1] - fraction * self.sides[-1]
        return self.lower[-1] + fraction * self.sides[-1]

    def reflected(self, x: Tensor) -> Tensor:
        """Turn the solver's time into the user's at points (m, dim), or the other way round."""
        if not self.is_backward:
            return x
        time = self.upper[-1] - (x[:, -1:] - self.lower[-1])
        return torch.cat([x[:, :-1], time], dim=1)

    def to_unit(self, x: Tensor) -> Tensor:
        """Map the user's points (m, dim) to coordinates (dim, m) of the unit box."""
        return ((x - x.new_tensor(self.lower)) / x.new_tensor(self.sides)).T

    def neurons_from_unit(self, neurons: Tensor) -> tuple[Tensor, Tensor]:
        """Map ridge neurons (w, b) of the unit box to weights and biases in the
        user's coordinates.
        """
        weights = neurons[:, :-1] / neurons.new_tensor(self.sides)
        return weights, neurons[:, -1] - weights @ neurons.new_tensor(self.lower)
