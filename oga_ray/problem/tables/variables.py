"""What a network's inputs and its outputs are called, and which inputs are dates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oga_ray.errors import InputError
from oga_ray.problem.tables.names import Wanted
from oga_ray.problem.tables.table import Column, Table


@dataclass(frozen=True)
class Variables:
    """The names of a network's inputs and outputs."""

    inputs: tuple[str, ...]
    # An input that is a date is the time since 1970 in such units. The others have 0.
    per_day: tuple[float, ...]
    outputs: tuple[str, ...] = ("u",)

    @classmethod
    def coordinates(cls, space: int, timed: bool = False) -> "Variables":
        """Make the usual names for so many axes of space, and perhaps time."""
        names = "xyz"[:space] if space <= 3 else [f"x{axis + 1}" for axis in range(space)]
        return cls((*names, *("t" if timed else "")), (0.0,) * (space + timed))

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Variables":
        """Make the names again from what `facts` has returned."""
        return cls(
            tuple(facts["inputs"]),
            tuple(facts["per_day"]),
            tuple(facts.get("outputs") or [facts["output"]]),
        )

    def facts(self) -> dict[str, Any]:
        """Describe the names as plain data, for stored networks."""
        facts: dict[str, Any] = {"inputs": self.inputs, "per_day": self.per_day}
        if len(self.outputs) > 1:
            facts["outputs"] = self.outputs
        else:
            facts["output"] = self.outputs[0]
        return facts

    @property
    def wanted(self) -> list[Wanted]:
        """The names by which each input's column is found.

        A coordinate has two, as in formulas: x and x1.
        """
        usual = (
            self.coordinates(len(self.inputs) - timed, timed).inputs for timed in (False, True)
        )
        if self.inputs not in usual or any(self.per_day):
            return list(self.inputs)
        return [
            (name, f"x{axis + 1}", *"xyz"[axis : axis + (name != "t")])
            for axis, name in enumerate(self.inputs)
        ]

    def columns(self, table: Table) -> list[Column]:
        """Return the column of each input. Other columns are ignored."""
        found = [table.place(name) for name in self.wanted]
        for name, place in zip(self.inputs, found):
            if found.count(place) > 1 and table.names[place] != name:
                raise InputError(
                    f"{table.label}: has no column {name!r}, "
                    f"as {table.names[place]!r} is another input"
                )
        columns = [table.column(place) for place in found]
        for column, per_day in zip(columns, self.per_day):
            if column.is_date != bool(per_day):
                kind = "dates" if per_day else "numbers"
                raise InputError(
                    f"{table.label}: column {column.name!r} must hold {kind}, as it did in the fit"
                )
        return columns

    def points(self, columns: Sequence[Column]) -> np.ndarray:
        """Return the rows of the inputs' `columns` as the network takes them, of shape
        (rows, inputs).
        """
        return np.stack(
            [column.values * (per_day or 1) for column, per_day in zip(columns, self.per_day)],
            axis=1,
        )
