"""A folder, local or behind a URI, in which every file appears whole or not at all."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
from filelock import FileLock
from pyarrow import fs

from oga_ray.errors import InputError
from oga_ray.store.remote import Memory, Uri, with_single_requests

T = TypeVar("T")
# The longest wait for another driver, which holds the lock for the files of one run.
LOCK_SECONDS = 60
# The age at which a temporary file is abandoned: far longer than any write, even by a clock that is
# off.
ABANDONED_SECONDS = 3600


def reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error).splitlines()[0]


def stored_part(path: Path) -> Path | None:
    """Return the folder of a store's tables that this resolved path is, or lies in."""
    tables = ("runs", "steps", "networks")
    folders = (each for each in (path, *path.parents) if each.name in tables)
    return next(
        (each for each in folders if all((each.parent / name).is_dir() for name in tables)), None
    )


class Files:
    """The files of a folder, on a disk or in an object store."""

    directories: tuple[str, ...]  # Those that `check_writable` creates.

    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        self._uri = Uri(text) if "://" in text else None
        if self._uri:
            try:
                self._fs, root = fs.FileSystem.from_uri(with_single_requests(text))
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"cannot open {self._uri}: {self._uri.scrubbed(error)}") from None
            self.location = str(self._uri)
            self._root = root.rstrip("/")
        else:
            self._fs = fs.LocalFileSystem()
            self._root = str(Path(text).expanduser().resolve())
            self.location = self._root
        self.local_path = Path(self._root) if isinstance(self._fs, fs.LocalFileSystem) else None
        # There an object appears whole by itself, and a folder is only a prefix.
        self._holds_objects = not self.local_path and self._fs.type_name not in ("hdfs", "mock")
        self._memory: Memory | None = None

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """List an object store only once within this block, and read a table only once.

        Others' writes may be missed.
        """
        self._memory = Memory() if self._holds_objects else None
        try:
            yield
        finally:
            self._memory = None

    def address(self, name: str = "") -> str:
        """Return the address by which this folder, or one within it, is opened.

        It may hold a secret.
        """
        return self._uri.below(name) if self._uri else f"{self._root}/{name}"

    def _request(self, request: Callable[[], T]) -> T:
        return self._uri.insisting(request) if self._uri and not self.local_path else request()

    def check_writable(self, create: bool = True) -> None:
        """Refuse a place where results would be lost, before any work is done."""
        path = self.local_path
        if path and "runtime_resources/working_dir_files" in path.as_posix():
            raise InputError(
                f"{path} is inside Ray's temporary copy of the working directory, "
                "which Ray deletes: "
                "give --out an absolute path or a URI"
            )
        if path and (part := stored_part(path)):
            raise InputError(f"{path} lies in {part}, which holds stored results: write elsewhere")
        try:
            if create:
                for directory in () if self._holds_objects else self.directories:
                    self._fs.create_dir(f"{self._root}/{directory}")
                    self._remove_abandoned(directory)
                if not self._holds_objects:
                    self._remove_abandoned("_snapshots")
                probe = f"{self.directories[0]}/.{uuid.uuid4().hex}.tmp"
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
            is_temporary = info.base_name.endswith(".tmp")
            if (
                is_temporary
                and info.mtime
                and time.time() - info.mtime.timestamp() > ABANDONED_SECONDS
            ):
                self.delete(f"{directory}/{info.base_name}")

    def _entries(self, directory: str, recursive: bool = False) -> list[fs.FileInfo]:
        selector = fs.FileSelector(
            f"{self._root}/{directory}".rstrip("/"), allow_not_found=True, recursive=recursive
        )
        return self._request(lambda: self._fs.get_file_info(selector))

    def _base_names(self, directory: str) -> list[str]:
        memory = self._memory
        if not memory:
            return [info.base_name for info in self._entries(directory)]
        if memory.names is None:
            memory.names = {
                info.path.removeprefix(f"{self._root}/")
                for info in self._entries("", recursive=True)
            }
        parts = (name.rpartition("/") for name in memory.names.copy())
        return [name for parent, _, name in parts if parent == directory]

    def names(self, directory: str, suffix: str) -> list[str]:
        """Return the visible files of a directory that end in `suffix`, without it."""
        names = self._base_names(directory)
        return sorted(
            name.removesuffix(suffix)
            for name in names
            if name.endswith(suffix) and name[0] not in "._"
        )

    def has_directory(self, name: str) -> bool:
        return (
            self._request(lambda: self._fs.get_file_info(f"{self._root}/{name}")).type
            == fs.FileType.Directory
        )

    def forget(self, name: str) -> None:
        """Ask the store when this file is next read."""
        if self._memory:
            self._memory.contents.pop(name, None)

    def read(self, name: str) -> bytes:
        def get() -> bytes:
            with self._fs.open_input_file(f"{self._root}/{name}") as file:
                return file.read()

        memory = self._memory
        if not memory:
            return self._request(get)
        data = memory.contents.get(name)
        if data is None:
            data = self._request(get)
            memory.learn(name, data)
        return data

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        def put() -> None:
            with self._fs.open_output_stream(f"{self._root}/{name}", compression=None) as file:
                file.write(data)

        self._request(
            put if self._holds_objects else lambda: self._write_and_rename(name, data, durable)
        )
        if self._memory:
            self._memory.learn(name, data)

    def _write_and_rename(self, name: str, data: bytes, durable: bool) -> None:
        directory = f"{self._root}/{name}".rpartition("/")[0]
        # pandas skips names that start with a dot.
        temporary = f"{directory}/.{uuid.uuid4().hex}.tmp"
        try:
            self._fs.create_dir(directory)
            with (
                Path(temporary).open("wb")
                if self.local_path
                else self._fs.open_output_stream(temporary) as file
            ):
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
        if self._memory:
            self._memory.forget(name)
        with contextlib.suppress(FileNotFoundError):
            self._request(lambda: self._fs.delete_file(f"{self._root}/{name}"))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep two drivers from mixing their files of one run.

        Without locks, the checksums catch that.
        """
        with contextlib.ExitStack() as stack:
            if self.local_path:
                lock = FileLock(self.local_path / "_lock", timeout=LOCK_SECONDS)
                with contextlib.suppress(OSError, NotImplementedError):
                    stack.enter_context(lock.acquire(poll_interval=0.001))
            yield
