"""What is stored of a study beside its runs: which they are, and the tables that follow
from them.
"""

import contextlib
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from oga_ray.store.folder import Damaged, Folder

DIRECTORY = "studies"


@dataclass
class StudyRecord:
    """A study as the report reads it. It has no tables until its first runs have ended."""

    facts: dict[str, Any]  # They identify it.
    wanted: int  # The number of runs that it is to have.
    run_ids: list[str] = field(default_factory=list)  # With those of its earlier starts.
    quantities: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    batch: int | None = None  # The number of runs that an optimisation makes at once.

    @property
    def id(self) -> str:
        return hashlib.sha256(json.dumps(self.facts).encode()).hexdigest()[:16]

    def save(self, folder: Folder) -> None:
        tables = {name: table.to_dict("list") for name, table in self.tables.items()}
        text = json.dumps(vars(self) | {"tables": tables})
        folder.write(f"{DIRECTORY}/{self.id}.json", text.encode(), durable=True)

    def earlier(self, folder: Folder) -> "StudyRecord":
        """Return the record that an earlier start of this study has left, or else this one."""
        with contextlib.suppress(FileNotFoundError, Damaged):
            return self.load(folder, self.id)
        return self

    def add_runs(self, run_ids: list[str]) -> None:
        self.run_ids = list(dict.fromkeys([*self.run_ids, *run_ids]))

    @classmethod
    def load(cls, folder: Folder, study_id: str) -> "StudyRecord":
        """Read a record. It raises `FileNotFoundError` or `Damaged`."""
        name = f"{DIRECTORY}/{study_id}.json"
        try:
            record = cls(**json.loads(folder.read(name)))
            record.tables = {own: pd.DataFrame(table) for own, table in record.tables.items()}
        except (ValueError, TypeError):
            raise Damaged(folder, name, "damaged") from None
        return record


def studies_in(folder: Folder, on_damage: Callable[[Damaged], None]) -> list[StudyRecord]:
    """Return the records of all studies in a folder."""
    ids = folder.names(DIRECTORY, ".json")
    return folder.read_each(partial(StudyRecord.load, folder), ids, on_damage)
