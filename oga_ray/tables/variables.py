"""What a network's inputs and its output are called, and which inputs are dates."""

from dataclasses import dataclass

import numpy as np

from oga_ray.errors import InputError
from oga_ray.tables.names import Wanted
from oga_ray.tables.table import Table


@dataclass(frozen=True)
class Variables:
    inputs: tuple[str, ...]
    per_day: tuple[float, ...]  # An input that is a date is the time since 1970 in such units. The others have 0.
    output: str = "u"

    @classmethod
    def coordinates(cls, space: int, timed: bool = False) -> "Variables":
        names = "xyz"[:space] if space <= 3 else [f"x{axis + 1}" for axis in range(space)]
        return cls((*names, *"t" * timed), (0.0,) * (space + timed))

    @property
    def wanted(self) -> list[Wanted]:
        """The names by which each input's column is found. A coordinate has two, as in formulas: x and x1."""
        if self not in (self.coordinates(len(self.inputs) - timed, timed) for timed in (False, True)):
            return list(self.inputs)
        return [(name, f"x{axis + 1}", *"xyz"[axis : axis + (name != "t")]) for axis, name in enumerate(self.inputs)]

    def points(self, table: Table) -> np.ndarray:
        """The table's rows as inputs of the network, of shape (rows, inputs). Other columns are ignored."""
        columns = [table.column(table.place(name)) for name in self.wanted]
        for column, per_day in zip(columns, self.per_day):
            if column.is_date != bool(per_day):
                kind = "dates" if per_day else "numbers"
                raise InputError(f"{table.label}: column {column.name!r} must hold {kind}, as it did in the fit")
        return np.stack([column.values * (per_day or 1) for column, per_day in zip(columns, self.per_day)], axis=1)
