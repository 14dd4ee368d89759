"""The layout of a table's rows: their groups, and how well they cover their box."""

from functools import cached_property

import numpy as np

from oga_ray.problem.geometry.box import Box
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.problem.tables.variables import Variables
from oga_ray.ridges.regression.coverage import Coverage, fills_box
from oga_ray.ridges.regression.groups import groupings

# Between more levels than this, a function is as well known as between scattered rows.
FEW_GROUPS = 64


class Design:
    """The layout of a table's rows. It depends on the inputs alone, and on no seed."""

    def __init__(self, samples: Samples, box: Box) -> None:
        self.samples = samples
        self.box = box
        self.unit = (samples.x - box.lower) / box.sides
        self.rows, self.coarse = groupings(
            samples.x, (samples.variables or Variables.coordinates(box.dim)).inputs
        )
        # The distinct rows.
        self.order = np.random.default_rng(0).permutation(self.rows.first_rows)

    @cached_property
    def is_scattered(self) -> bool:
        """Whether rows that are held out at random stand for any point of the box."""
        return all(len(each) > FEW_GROUPS for each in self.coarse) and fills_box(
            self.unit[self.order]
        )

    @cached_property
    def random_split(self) -> np.ndarray:
        """The rows that are held out at random. Repeats of a row go with it."""
        own = self.samples.held_out
        return own if len(self.rows) == len(own) else self.rows.split(float(own.mean()))

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.unit, self.order, () if self.is_scattered else self.coarse)

    def between_rows(self, count: int) -> np.ndarray:
        """Return points of the unit box: on the line between two rows, near one row, with inputs
        from two, and anywhere.
        """
        random = np.random.default_rng(1)
        first, second = self.unit[random.choice(self.order, (2, count))]
        share = random.random((count, 1))
        anywhere = random.random(first.shape)
        mixed = np.where(random.random(first.shape) < 0.5, first, second)
        kinds = (
            first + share * (second - first),
            first + share**2 / 2 * (second - first),
            mixed,
            anywhere,
        )
        return np.choose(np.arange(count)[:, None] % len(kinds), kinds)
