"""Places where the given velocity of a flow jumps, as at the ends of a lid or of a plug inflow.

The pressure goes as the inverse distance from such a place, so it has no finite norm. Rows that
were weighted for its error there would outweigh all others, however small the cells became.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.problem.inspection.problem import Inspected

# A jump is a change by so much of the range of the given values, within a cell and its neighbours.
LEAST_JUMP = 0.4
# Those cells are no wider than this share of the box's longest side. Smooth data change less.
WIDEST = 1 / 60
LEFT_OUT = 0.01  # Norms leave out what is within this share of the box's shortest side of a jump.

# The cell of each point at which an unknown is given, and the value there.
Given = tuple[np.ndarray, np.ndarray]


def has_pressure(problem: Inspected) -> bool:
    """Return whether this system has an unknown that is differentiated once in space, beside others
    that are twice.
    """
    if problem.equation is None or problem.domain.space < 2:
        return False
    return {1, 2} <= set(problem.equation.orders.space)


@dataclass(frozen=True)
class Jumps:
    """The cells in which a given value jumps, as corners (cells, 2, dim) of the unit box."""

    corners: np.ndarray
    sides: np.ndarray  # Those of the box in space.

    @classmethod
    def of(cls, cells: Cells, given: Sequence[Given]) -> "Jumps":
        """Find the jumps in what is `given` for each unknown."""
        sides = np.array(cells.domain.box.sides[: cells.domain.space])
        corners = cells.corners[cells.leaves]
        # In three dimensions a jump is a line, along which the cells may be long.
        second_width = np.sort(cells.widths[:, : len(sides)] * sides, axis=1)[:, 1]
        is_small = second_width <= WIDEST * sides.max()
        has_jump = np.zeros(len(cells), bool)
        for cell, values in given:
            least = LEAST_JUMP * np.ptp(values)
            kept = is_small[cell]
            small, place = np.unique(cell[kept], return_inverse=True)
            lowest = np.full(len(small), np.inf)
            highest = np.full(len(small), -np.inf)
            np.minimum.at(lowest, place, values[kept])
            np.maximum.at(highest, place, values[kept])
            rises = highest[:, None] - lowest > least
            touches = _distances(corners[small], corners[small], sides) == 0
            # Of two neighbours, the smaller one says better where the jump is.
            is_smaller = second_width[small, None] <= second_width[small]
            has_jump[small] |= ((rises | rises.T) & touches & is_smaller).any(1)
        return cls(corners[has_jump], sides)

    def __len__(self) -> int:
        return len(self.corners)

    def distances(self, corners: np.ndarray) -> np.ndarray:
        """Return the distance of each box of the unit box from the nearest jump."""
        return _distances(corners, self.corners, self.sides).min(1, initial=np.inf)

    def is_clear(self, points: np.ndarray) -> np.ndarray:
        """Return which points of the unit box count in a norm."""
        return self.distances(np.stack([points, points], axis=1)) > LEFT_OUT * self.sides.min()


def _distances(first: np.ndarray, second: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the distance in space between each of the `first` boxes and each of the `second`."""
    squares = np.zeros((len(first), len(second)))
    for axis, side in enumerate(sides):
        above = first[:, None, 0, axis] - second[:, 1, axis]
        below = second[:, 0, axis] - first[:, None, 1, axis]
        squares += np.square(side * np.maximum(above, below).clip(0))
    return np.sqrt(squares)
