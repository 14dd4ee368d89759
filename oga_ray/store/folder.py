"""A results folder, local or behind a URI.

Every file appears whole or not at all. A run's row in runs/ is written last and holds the checksums of
its other two files, so that row alone says whether the run is done.
"""

import contextlib
import fcntl
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pyarrow import fs

from oga_ray.errors import InputError
from oga_ray.store.schema import FORMAT_VERSION, SCHEMAS, decode, encode

ABANDONED_SECONDS = 3600  # Far longer than any write, even by a clock that is off.
Row = dict[str, Any]
T = TypeVar("T")


class Damaged(InputError):
    def __init__(self, folder: "Folder", name: str, cause: str) -> None:
        super().__init__(f"{folder.location}/{name} is {cause}")
        self.name = name


def reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error).splitlines()[0]


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        if "://" in text:
            try:
                self._fs, root = fs.FileSystem.from_uri(text)
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"cannot open {text}: {str(error).splitlines()[0]}") from None
            self.location, self._root = text.rstrip("/"), root.rstrip("/")
        else:
            self._fs = fs.LocalFileSystem()
            self.location = self._root = str(Path(text).expanduser().resolve())
        self.local_path = Path(self._root) if isinstance(self._fs, fs.LocalFileSystem) else None

    def check_writable(self, create: bool = True) -> None:
        """Refuse a place where results would be lost, before any work is done."""
        path = self.local_path
        if path and "runtime_resources/working_dir_files" in path.as_posix():
            raise InputError(
                f"{path} is inside Ray's temporary copy of the working directory, which Ray deletes: "
                "give --out an absolute path or a URI"
            )
        try:
            if create:
                for table in SCHEMAS:
                    self._fs.create_dir(f"{self._root}/{table}")
                    self._remove_abandoned(table)
                probe = f"runs/.{uuid.uuid4().hex}.tmp"
                self.write(probe, b"probe")
                self.delete(probe)
            elif path:
                nearest = next(folder for folder in (path, *path.parents) if folder.exists())
                if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                    raise OSError(f"{nearest} is not a writable folder")
        except OSError as error:
            raise InputError(f"cannot write to {self.location}: {reason(error)}") from None

    def _remove_abandoned(self, directory: str) -> None:
        for info in self._entries(directory):
            if (
                info.base_name.endswith(".tmp")
                and info.mtime
                and time.time() - info.mtime.timestamp() > ABANDONED_SECONDS
            ):
                self.delete(f"{directory}/{info.base_name}")

    def _entries(self, directory: str) -> list[Any]:
        return self._fs.get_file_info(fs.FileSelector(f"{self._root}/{directory}", allow_not_found=True))

    def names(self, directory: str, suffix: str) -> list[str]:
        """The visible files of a directory that end in `suffix`, without it."""
        names = (info.base_name for info in self._entries(directory))
        return sorted(name.removesuffix(suffix) for name in names if name.endswith(suffix) and name[0] not in "._")

    def has_results(self) -> bool:
        return self._fs.get_file_info(f"{self._root}/runs").type == fs.FileType.Directory

    def read(self, name: str) -> bytes:
        with self._fs.open_input_file(f"{self._root}/{name}") as file:
            return file.read()

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        directory = f"{self._root}/{name}".rpartition("/")[0]
        temporary = f"{directory}/.{uuid.uuid4().hex}.tmp"  # pandas skips names that start with a dot.
        try:
            self._fs.create_dir(directory)
            with Path(temporary).open("wb") if self.local_path else self._fs.open_output_stream(temporary) as file:
                file.write(data)
                if durable and self.local_path:
                    file.flush()
                    os.fsync(file.fileno())
            self._fs.move(temporary, f"{self._root}/{name}")
        except BaseException:
            with contextlib.suppress(OSError):
                self._fs.delete_file(temporary)
            raise

    def delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._fs.delete_file(f"{self._root}/{name}")

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep two drivers from mixing their files of one run. Without locks, the checksums catch that."""
        with contextlib.ExitStack() as stack:
            if self.local_path:
                file = stack.enter_context((self.local_path / "_lock").open("a"))
                with contextlib.suppress(OSError):
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def table(self, table: str, run_id: str) -> pa.Table:
        name = f"{table}/{run_id}.parquet"
        data = self.read(name)
        try:
            content = decode(data)
            version = content["format_version"][0].as_py() if len(content) else FORMAT_VERSION
        except (pa.ArrowException, OSError, KeyError, UnicodeDecodeError):
            raise Damaged(self, name, "damaged") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.location}/{name} has format {version}: upgrade oga-ray, which reads {FORMAT_VERSION}"
            )
        if content.schema.names != SCHEMAS[table].names:
            raise Damaged(self, name, "damaged")
        return content

    def verified(self, run_id: str) -> Row | None:
        """A run's row, None if it has none, or `Damaged` if one of its files is not as it was written."""
        try:
            row = self.table("runs", run_id).to_pylist()[0]
        except FileNotFoundError:
            return None
        return self._with_files_checked(row)

    def _with_files_checked(self, row: Row) -> Row:
        for table in ("steps", "networks") if row["status"] == "done" else ():
            name = f"{table}/{row['run_id']}.parquet"
            try:
                if zlib.crc32(self.read(name)) != row[f"{table}_checksum"]:
                    raise Damaged(self, name, "damaged")
            except FileNotFoundError:
                raise Damaged(self, name, "missing") from None
        return row

    def finished(self, run_ids: Iterable[str], on_damage: Callable[[Damaged], None]) -> dict[str, Row]:
        """The rows of those runs that are done and intact."""
        stored = set(self.names("runs", ".parquet"))
        rows = self._joined("runs", [run_id for run_id in run_ids if run_id in stored], on_damage).to_pylist()
        return self.intact(rows, on_damage)

    def intact(self, rows: Iterable[Row], on_damage: Callable[[Damaged], None]) -> dict[str, Row]:
        """Those rows of runs/ that are done and whose other files are as they were written, by run id."""
        done = [row for row in rows if row["status"] == "done"]
        return {row["run_id"]: row for row in self._read_each(self._with_files_checked, done, on_damage)}

    def _joined(self, table: str, run_ids: list[str], on_damage: Callable[[Damaged], None]) -> pa.Table:
        parts = self._read_each(partial(self.table, table), run_ids, on_damage)
        return pa.concat_tables(parts).combine_chunks() if parts else SCHEMAS[table].empty_table()

    def _read_each(self, read: Callable[[Any], T], items: list[Any], on_damage: Callable[[Damaged], None]) -> list[T]:
        """`read` for each item, side by side. What is damaged, or has vanished, is left out."""

        def attempt(batch: list[Any]) -> tuple[list[T], list[Damaged]]:
            results, damages = [], []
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
            outcomes = list(pool.map(attempt, [items[start : start + size] for start in range(0, len(items), size)]))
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
        """Store a run and return its row. If another driver has already stored it, that one stays."""
        run_id = row["run_id"]
        row = dict.fromkeys(SCHEMAS["runs"].names) | row | {"format_version": FORMAT_VERSION}
        row |= {f"{table}_checksum": zlib.crc32(data) for table, data in files.items()}
        with self._locked():
            with contextlib.suppress(Damaged):
                if (stored := self.verified(run_id)) and stored["status"] == "done":
                    return stored
            for table in ("networks", "steps"):
                if table in files:
                    self.write(f"{table}/{run_id}.parquet", files[table], durable=True)
                else:
                    self.delete(f"{table}/{run_id}.parquet")
            self.write(f"runs/{run_id}.parquet", encode("runs", [row]), durable=True)
        return row

    def frame(self, table: str, on_damage: Callable[[Damaged], None], run_ids: Iterable[str] | None = None) -> Any:
        """The readable files of one table as a DataFrame: all of them, or those of some runs."""
        chosen = self.names(table, ".parquet") if run_ids is None else list(run_ids)
        return self._joined(table, chosen, on_damage).to_pandas()
