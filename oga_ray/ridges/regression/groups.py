"""The ways in which the rows of a table belong together, so that cross-validation holds them out
together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Grouping:
    """Rows with the same label form a group.

    Labels count from 0, in the order in which they first occur.
    """

    labels: np.ndarray
    # For each group: whether the other rows span the same box, so that none is extrapolated.
    is_interior: np.ndarray
    name: str  # Of its groups, in the plural.

    @classmethod
    def of(cls, keys: np.ndarray, x: np.ndarray, name: str) -> "Grouping":
        """Group the rows of `x` that have equal `keys`."""
        labels, distinct = pd.factorize(keys)
        is_interior = np.ones(len(distinct), bool)
        for column in x.T:
            for end in (column.min(), column.max()):
                owners = labels[column == end]
                is_interior[owners[0]] &= (owners != owners[0]).any()
        return cls(labels, is_interior, name)

    def __len__(self) -> int:
        return len(self.is_interior)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """The first row of each group."""
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.labels), prepend=-1))

    @property
    def can_be_held_out(self) -> np.ndarray:
        """Return for each group whether it can be held out. If none is interior, all can."""
        return self.is_interior | ~self.is_interior.any()

    def split(self, share: float) -> np.ndarray:
        """Return for each row whether it is among this share of the groups that is held out."""
        eligible = np.random.RandomState(0).permutation(np.flatnonzero(self.can_be_held_out))
        return np.isin(
            self.labels, eligible[: min(max(1, round(share * len(self))), len(self) - 1)]
        )


def groupings(x: np.ndarray, names: Sequence[str]) -> tuple[Grouping, list[Grouping]]:
    """Return the grouping by distinct rows, and the coarser ones that a designed experiment has.

    Those are the levels of one input, and the series in which one input varies while all the others
    stay.
    """
    hashes = [
        pd.util.hash_array(pd.util.hash_array(column + 0.0) + np.uint64(j))
        for j, column in enumerate(x.T)
    ]
    whole = np.add.reduce(hashes)
    rows = Grouping.of(whole, x, "rows")
    keys = {f"levels of {name}": own for name, own in zip(names, hashes)}
    keys |= {f"series in {name}": whole - own for name, own in zip(names, hashes) if len(names) > 2}
    coarse = (
        Grouping.of(own, x, name)
        for name, own in keys.items()
        if 2 * len(pd.unique(own)) <= len(rows)
    )
    return rows, [each for each in coarse if each.is_interior.any()]
