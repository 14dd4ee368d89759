"""A results folder.

A run's row in runs/ is written last and holds the checksums of its other two files, so that row
alone says whether the run is done.
"""

import contextlib
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from oga_ray.errors import InputError
from oga_ray.store import schema
from oga_ray.store.files import Files
from oga_ray.store.schema import FORMAT_VERSION, SCHEMAS

# A file without rows, from which pandas gets the columns of steps/ before a run has ended. It sorts
# first.
COLUMNS_ONLY = "0-columns"
PARTS = ("steps", "networks")  # A finished run's files besides its row.
Row = dict[str, Any]
T = TypeVar("T")


class Damaged(InputError):
    """A stored file is missing, or is not as it was written."""

    def __init__(self, folder: "Folder", name: str, cause: str) -> None:
        super().__init__(f"{folder.location}/{name} is {cause}")
        self.name = name


class Folder(Files):
    """A results folder, with the tables runs/, steps/ and networks/."""

    directories = ("runs", *PARTS)

    def has_results(self) -> bool:
        # An object store has no empty folders.
        return self.has_directory("runs") or self.has_directory("_status")

    def run_ids(self, table: str) -> list[str]:
        return [name for name in self.names(table, ".parquet") if name != COLUMNS_ONLY]

    def table(self, table: str, run_id: str) -> pa.Table:
        """Read one file of a table, with today's columns whatever its format."""
        name = f"{table}/{run_id}.parquet"
        data = self.read(name)
        try:
            content = schema.decode(data)
            version = schema.version_of(table, content)
        except (pa.ArrowException, OSError, KeyError, TypeError, UnicodeDecodeError):
            raise Damaged(self, name, "damaged") from None
        if version > FORMAT_VERSION:
            remedy = f"upgrade oga-ray, which reads {FORMAT_VERSION}"
            raise InputError(f"{self.location}/{name} has format {version}: {remedy}")
        if not schema.has_columns(table, content, version):
            raise Damaged(self, name, "damaged")
        return schema.with_all_columns(table, content)

    def verified(self, run_id: str) -> Row | None:
        """Return a run's row, or None if it has none.

        Raise `Damaged` if one of its files is not as it was written.
        """
        try:
            row = self.table("runs", run_id).to_pylist()[0]
        except FileNotFoundError:
            return None
        return self._with_files_checked(row)

    def _with_files_checked(self, row: Row) -> Row:
        for table in PARTS if row["status"] == "done" else ():
            self.checksum(row, table)
        return row

    def checksum(self, row: Row, table: str) -> int:
        """Return the checksum of one of a run's files, or raise `Damaged` if its row does not vouch
        for it.
        """
        name = f"{table}/{row['run_id']}.parquet"
        expected = row[f"{table}_checksum"]
        try:
            data = self.read(name)
        except FileNotFoundError:
            raise Damaged(self, name, "missing") from None
        checksum = zlib.crc32(data)
        if checksum != expected:
            # A migration may have rewritten the file and not yet the row. Its pages then have their
            # own checksums.
            self.table(table, row["run_id"])
            is_migrated = (
                row["format_version"] < FORMAT_VERSION and schema.origin_of(data) == expected
            )
            # Without locks, the steps may be those of another driver, which found the same network
            # in other seconds.
            is_twin = (
                table == "steps"
                and schema.facts_of(data).get("network", -1) == row["networks_checksum"]
            )
            if not (is_migrated or is_twin):
                raise Damaged(self, name, "damaged")
        return checksum

    def finished(
        self, run_ids: Iterable[str], on_damage: Callable[[Damaged], None]
    ) -> dict[str, Row]:
        """Return the rows of those runs that are done and intact."""
        stored = set(self.run_ids("runs"))
        rows = self._joined(
            "runs", [run_id for run_id in run_ids if run_id in stored], on_damage
        ).to_pylist()
        return self.intact(rows, on_damage)

    def intact(self, rows: Iterable[Row], on_damage: Callable[[Damaged], None]) -> dict[str, Row]:
        """Return those rows of runs/ that are done and whose other files are as they were written,
        by run id.
        """
        done = [row for row in rows if row["status"] == "done"]
        return {
            row["run_id"]: row for row in self.read_each(self._with_files_checked, done, on_damage)
        }

    def _joined(
        self, table: str, run_ids: list[str], on_damage: Callable[[Damaged], None]
    ) -> pa.Table:
        parts = self.read_each(partial(self.table, table), run_ids, on_damage)
        return pa.concat_tables(parts).combine_chunks() if parts else SCHEMAS[table].empty_table()

    def read_each(
        self, read: Callable[[Any], T], items: list[Any], on_damage: Callable[[Damaged], None]
    ) -> list[T]:
        """Call `read` for each item, side by side.

        What is damaged, or has vanished, is left out.
        """

        def attempt(batch: list[Any]) -> tuple[list[T], list[Damaged]]:
            results = []
            damages = []
            for item in batch:
                try:
                    results.append(read(item))
                except Damaged as damage:
                    damages.append(damage)
                except FileNotFoundError:
                    continue
            return results, damages

        threads, size = (2, 256) if self.local_path else (32, 4)
        with ThreadPoolExecutor(threads) as pool:
            outcomes = list(
                pool.map(
                    attempt, [items[start : start + size] for start in range(0, len(items), size)]
                )
            )
        for _, damages in outcomes:
            for damage in damages:
                on_damage(damage)
        return [result for results, _ in outcomes for result in results]

    def set_aside(self, name: str) -> None:
        """Move a damaged file to where pandas does not trip over it."""
        with contextlib.suppress(FileNotFoundError):
            self.write(f"_damaged/{name}", self.read(name))
            self.delete(name)

    def save(self, row: Row, files: dict[str, bytes]) -> Row:
        """Store a run and return its row.

        If another driver has already stored it, that one stays.
        """
        run_id = row["run_id"]
        row = dict.fromkeys(SCHEMAS["runs"].names) | row | {"format_version": FORMAT_VERSION}
        row |= {f"{table}_checksum": zlib.crc32(data) for table, data in files.items()}
        self.forget(f"runs/{run_id}.parquet")
        with self.locked():
            with contextlib.suppress(Damaged):
                stored = self.verified(run_id)
                if stored and stored["status"] == "done":
                    return stored
            for table in ("networks", "steps"):
                if table in files:
                    self.write(f"{table}/{run_id}.parquet", files[table], durable=True)
                else:
                    self.delete(f"{table}/{run_id}.parquet")
            self.write(f"runs/{run_id}.parquet", schema.encode("runs", [row]), durable=True)
        return row

    def frame(
        self, table: str, on_damage: Callable[[Damaged], None], run_ids: Iterable[str] | None = None
    ) -> Any:
        """Return the readable files of one table as a DataFrame: all of them, or those of some
        runs.
        """
        chosen = self.run_ids(table) if run_ids is None else list(run_ids)
        return self._joined(table, chosen, on_damage).to_pandas()
