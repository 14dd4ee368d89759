"""Brings a folder to today's format before a run is added: pandas would drop the columns that its
first file lacks.

Each file is replaced atomically, and a run's row last. Until then the run's other files name the
checksum that the row expects, so a kill at any moment leaves every run intact.
"""

import contextlib
import zlib
from functools import partial

from oga_ray.store.folder import COLUMNS_ONLY, PARTS, Damaged, Folder
from oga_ray.store.schema import FORMAT_VERSION, decode, encode, facts_of, version_of


def prepare(folder: Folder) -> int:
    """Make a writable folder ready for new runs. Returns how many stored runs were migrated."""

    def ignore(damage: Damaged) -> None:
        """The run is computed again when a sweep asks for it."""

    # A newer format is refused here, before anything is changed.
    rows = folder.frame("runs", ignore)
    current = set(rows.run_id[rows.format_version == FORMAT_VERSION])
    stored = {run_id for table in folder.directories for run_id in folder.run_ids(table)}
    # First, as pandas takes its columns from this file. It reads the others' missing ones as null.
    name = f"steps/{COLUMNS_ONLY}.parquet"
    columns = encode("steps", [])
    present = folder.names("steps", ".parquet")
    if not present or (COLUMNS_ONLY in present and folder.read(name) != columns):
        folder.write(name, columns, durable=True)
    migrated = folder.read_each(partial(_migrate, folder), sorted(stored - current), ignore)
    return sum(migrated)


def _migrate(folder: Folder, run_id: str) -> bool:
    with folder.locked():
        for table in PARTS:
            with contextlib.suppress(Damaged, FileNotFoundError):
                content = folder.table(table, run_id)
                name = f"{table}/{run_id}.parquet"
                data = folder.read(name)
                if version_of(table, decode(data)) < FORMAT_VERSION:
                    renewed = encode(table, content.to_pylist(), zlib.crc32(data), facts_of(data))
                    folder.write(name, renewed, durable=True)
        (row,) = folder.table("runs", run_id).to_pylist()
        if row["format_version"] == FORMAT_VERSION:  # Another driver was quicker.
            return False
        for table in PARTS if row["status"] == "done" else ():
            # The old checksum stays, and so the damage stays known.
            with contextlib.suppress(Damaged):
                row[f"{table}_checksum"] = folder.checksum(row, table)
        folder.write(f"runs/{run_id}.parquet", encode("runs", [row]), durable=True)
    return True
