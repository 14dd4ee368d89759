"""A datum is one of a problem's given functions, such as its source.

Here it is a function on the unit box.
"""

from dataclasses import dataclass
from enum import StrEnum, auto
from functools import cached_property

import numpy as np
import torch

from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.intervals import Interval
from oga_ray.problem.formulas.positional import regions_hidden
from oga_ray.problem.formulas.tree import columns_in
from oga_ray.problem.geometry.box import Box, Face
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES, BoundaryPart
from oga_ray.problem.statement.operators import Operator

# An offset of more than so many times the range of a datum's common values hides its features.
LARGE_OFFSET = 4
# The share of an offset that is kept. Against no background at all, rounding errors would look like
# jumps.
KEPT_OFFSET = 1e-6


class Kind(StrEnum):
    """The place of a datum in its problem."""

    TARGET = auto()
    DIFFUSION = auto()
    CONVECTION = auto()
    REACTION = auto()
    SOURCE = auto()
    RESIDUAL = auto()
    VALUE = auto()  # The right side of a boundary condition.
    COEFFICIENT = auto()  # Of a Robin condition, or the capacity.


@dataclass(frozen=True)
class Datum:
    """A datum as a function of position alone, which can be searched for peaks and jumps."""

    kind: Kind
    field: Field
    domain: Domain
    part: BoundaryPart | None = None  # On a face of the box.
    u: tuple[float, ...] = ()  # For the field's slots.
    reciprocal: bool = False
    # Then its narrow parts count by their height, however small their integral.
    is_differentiated: bool = False
    is_level: bool = False  # A value of u, whose offset from 0 means nothing.
    # If so, the datum is what it makes of its `exact`, of which `field` is one.
    operator: Operator | None = None

    @property
    def name(self) -> str:
        return f"{self.kind} on {self.part.name}" if self.part else str(self.kind)

    @property
    def box(self) -> Box:
        return self.domain.box

    @property
    def face(self) -> Face | None:
        return self.part.face if self.part else None

    @property
    def is_blind(self) -> bool:
        """Whether it is a callable. Its bounds may not be had, so it gets more samples."""
        return self.field.term is None and self.operator is None

    @cached_property
    def offset(self) -> float:
        """What is subtracted from a level, so that a feature of 1 K stands out at 300 K as it does
        at 0 °C.
        """
        if not self.is_level:
            return 0.0
        values = self._values(
            self.placed(self.box.to_unit(self.domain.probes()[:BOUNDARY_PROBES]).T.numpy())
        )
        low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
        if abs(middle) > LARGE_OFFSET * (high - low):
            return float(middle) * (1 - KEPT_OFFSET)
        return 0.0

    def reaches(self, points: np.ndarray, radius: float = 0.0) -> np.ndarray:
        """Return whether the domain comes within this many of the user's units of the points (...,
        dim).
        """
        if self.domain.is_box:
            return np.ones(points.shape[:-1], bool)
        unit = torch.from_numpy(points.reshape(-1, self.box.dim).clip(1e-6, 1 - 1e-6).T)
        return (
            (self.domain.depth(self.box.from_unit(unit)) > -radius)
            .numpy()
            .reshape(points.shape[:-1])
        )

    @cached_property
    def axes(self) -> list[int]:
        """The axes along which it may vary."""
        if self.field.term is None or self.operator:
            used = list(range(self.box.dim))
        else:
            used = sorted(columns_in(self.field.term))
        return [
            axis
            for axis in used
            if axis < self.box.dim and not (self.face and self.face.axis == axis)
        ]

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Return points (..., dim), moved onto the face if there is one."""
        on_face = np.arange(self.box.dim) == (self.face.axis if self.face else -1)
        return np.where(on_face, float(bool(self.face and self.face.upper)), points)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the datum at points (..., dim), less its offset.

        A value that is not finite counts as 0.
        """
        return self._values(points) - self.offset

    @regions_hidden()
    def _values(self, points: np.ndarray) -> np.ndarray:
        x = self.box.from_unit(torch.from_numpy(points.reshape(-1, self.box.dim).T))
        if self.operator:
            values = self.operator.manufactured(
                [each.unchecked for each in self.operator.exact],
                x,
                self.part.normal(x) if self.part else x,
            )
        else:
            values = self.field.unchecked(x, *(x.new_full((len(x),), u) for u in self.u)).detach()
        return (
            (1 / values if self.reciprocal else values)
            .nan_to_num(0.0, 0.0, 0.0)
            .numpy()
            .reshape(points.shape[:-1])
        )

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> Interval | None:
        """Bound the datum on the boxes with these corners (boxes, dim).

        Return None for derived data, and for some callables.
        """
        if self.operator:
            return None
        start, end = (np.add(self.box.lower, corner * self.box.sides) for corner in (lower, upper))
        found = self.field.bounds((start, end), self.u)
        if found is None:
            return None
        low, high = found
        with np.errstate(all="ignore"):
            if self.reciprocal:
                return (1 / high, 1 / np.maximum(low, 0))
            return (low - self.offset, high - self.offset)
