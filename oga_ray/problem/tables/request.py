"""What the caller wants from a file, and what the user has said to settle how it is read."""

from collections.abc import Sequence
from dataclasses import dataclass

from oga_ray.errors import InputError, unknown
from oga_ray.problem.tables.names import Wanted, places, spellings
from oga_ray.settings import whole_number

DECIMAL_MARKS = (".", ",")
DATE_ORDERS = ("dmy", "mdy")


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file. Each field is a keyword of `load_problem`, and a flag.

    Rows are numbered as an editor shows them.
    """

    sheet: str | None = None
    header_row: int | None = None  # 0 if there is none: the columns are then called 1, 2, 3, ...
    last_row: int | None = None
    decimal: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("header_row", 0), ("last_row", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        for name, choices in (("decimal", DECIMAL_MARKS), ("date_order", DATE_ORDERS)):
            if getattr(self, name) not in (None, *choices):
                raise InputError(
                    f"{name} must be {' or '.join(map(repr, choices))}, not {getattr(self, name)!r}"
                )


@dataclass(frozen=True)
class Request:
    """A request for the table whose header has the `wanted` names."""

    label: str
    wanted: Sequence[Wanted]
    needs_others: bool = True  # Or else the other columns need not be read.
    hints: Hints = Hints()

    def matches(self, names: Sequence[object]) -> int:
        """Return how many of the wanted names stand among these."""
        return sum(bool(places(name, names)) for name in self.wanted)

    def used(self, names: Sequence[str]) -> list[int]:
        """Return the places of the columns that have to be read."""
        if self.needs_others:
            return list(range(len(names)))
        for name in self.wanted:
            if not places(name, names):
                raise InputError(
                    f"{self.label}: {unknown('column', spellings(name)[0], filter(None, names))}"
                )
        return sorted({place for name in self.wanted for place in places(name, names)})
