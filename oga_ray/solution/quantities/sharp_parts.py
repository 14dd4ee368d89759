"""The jumps and narrow peaks that a quantity's own formula has, such as that of a small zone.

Samples cannot show what lies between them, but the bounds of interval arithmetic can.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from oga_ray.problem.formulas.intervals import bounds_of
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Call, Choice, Term, columns_in, values_of
from oga_ray.solution.quantities.boxes import SAMPLES, Boxes

# The operations whose values are constant between their jumps.
STEPS = ("lt", "le", "gt", "ge", "sign", "_heaviside", "floor", "ceil")
# A box hides something if the bounds of a part are so many times as far apart as its samples.
UNSEEN = 4.0
NEGLIGIBLE = 1e-6  # Bounds that differ by less than this share of the part's range hide nothing.
MOST_PASSES = 30  # The most times that a box is halved for what it hides.
MOST_BOXES = 4000  # The most boxes that are added for that.

# A function from an extent's own coordinates (m, axes) to the formula's coordinates (m, dim).
Coordinates = Callable[[np.ndarray], np.ndarray]


class SharpParts:
    """The largest parts of a formula that depend on some of the coordinates, and on
    nothing else.
    """

    def __init__(self, term: Term | None, columns: set[int], coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._parts = list(_parts_in(term, columns))
        self._steps = [step for part in self._parts for step in _steps_in(part)]

    @property
    def has_jumps(self) -> bool:
        return bool(self._steps)

    def labels(self, own: np.ndarray) -> np.ndarray:
        """Return a number for each point, which changes wherever the formula jumps."""
        found = np.zeros(len(own))
        for index, step in enumerate(self._steps):
            found += np.sqrt(np.pi + index) * np.nan_to_num(self._values(step, own))
        return found

    def revealed(self, boxes: Boxes) -> Boxes:
        """Halve the boxes until none hides a peak or a patch between its samples."""
        most = len(boxes) + MOST_BOXES
        for part in self._parts:
            seen = boxes[np.arange(0)]
            least = None
            for _ in range(MOST_PASSES):
                if not len(boxes) or len(seen) + len(boxes) > most:
                    break
                bounded, sampled, axes = self._ranges(part, boxes)
                if least is None:
                    least = NEGLIGIBLE * bounded.max(initial=0.0, where=np.isfinite(bounded))
                hides = np.isfinite(bounded) & (bounded > UNSEEN * sampled + least)
                seen = seen + boxes[~hides]
                boxes = boxes[hides].halved(axes)
            boxes = seen + boxes
        return boxes

    def _values(self, term: Term, own: np.ndarray) -> np.ndarray:
        columns = torch.from_numpy(self._coordinates(own)).unbind(1)
        return values_of(term, columns).numpy()

    def _ranges(self, part: Term, boxes: Boxes) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Return a part's range on each box, by its bounds and by samples, and the axes that
        matter.
        """
        samples = boxes.points(SAMPLES)
        own = samples.reshape(len(boxes) * samples.shape[1], boxes.axes)
        sampled = np.ptp(self._values(part, own).reshape(len(boxes), -1), axis=1)
        x = self._coordinates(own).reshape(len(boxes), samples.shape[1], -1)
        lowest, highest = bounds_of(part, list(zip(x.min(1).T, x.max(1).T)))

        used = x[..., sorted(columns_in(part))].reshape(
            len(boxes), *[len(SAMPLES)] * boxes.axes, -1
        )
        axes = [axis for axis in range(boxes.axes) if np.ptp(used, axis=1 + axis).any()]
        return np.broadcast_to(highest - lowest, len(boxes)), sampled, axes


def _parts_in(term: Term | None, columns: set[int]) -> Iterator[Term]:
    if not isinstance(term, Call | Choice):
        return
    used = columns_in(term)
    if used and used <= columns:
        yield term
        return
    for part in term.terms:
        yield from _parts_in(part, columns)


def _steps_in(term: Term) -> Iterator[Term]:
    """Yield the operations within a term that jump."""
    if not isinstance(term, Call | Choice):
        return
    if isinstance(term, Call):
        is_step_table = isinstance(term.function, Tabulated) and term.function.jumps
        if is_step_table or term.function.__name__ in STEPS:
            yield term
    for part in term.terms:
        yield from _steps_in(part)
