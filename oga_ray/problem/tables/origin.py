"""Where a problem's numbers came from. It changes no result, and so is no part of an id."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from oga_ray.problem.tables.source import Source
from oga_ray.problem.tables.table import Column, Table


@dataclass(frozen=True)
class Origin:
    """What a problem has taken from a table, and from which file."""

    summary: str = ""  # What was taken from the table.
    source: Source | None = None  # Its file, which no command may overwrite.
    # The name and the zone of each column of dates that has one.
    zones: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, table: Table, columns: Sequence[Column]) -> "Origin":
        return cls(
            table.summary(columns), table.source, tuple((c.name, c.zone) for c in columns if c.zone)
        )

    def facts(self) -> dict[str, Any]:
        """Describe the origin as plain data, for stored networks."""
        facts: dict[str, Any] = {}
        if self.source:
            facts["input_file"] = asdict(self.source)
        if self.zones:
            facts["zones"] = dict(self.zones)
        return facts
