"""The snapshots of long runs, in `_snapshots/` of a results folder. pandas skips that, and it is no
part of the format.

A file is a checksum, a line of JSON, and the run's state. Only the very code that wrote a state can
continue from it.
"""

import contextlib
import hashlib
import json
import threading
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Self

from oga_ray.store.files import reason
from oga_ray.store.folder import Folder

DIRECTORY = "_snapshots"
SUFFIX = ".snapshot"
EVERY_SECONDS = 30.0  # The seconds between two snapshots. A run that ends sooner writes none.


@dataclass(frozen=True)
class Snapshot:
    state: bytes = field(repr=False)
    size: int  # Of the network.
    seconds: float  # For which the run has held its workers.
    attempts: int = 1


@cache
def _code() -> str:
    """Return a hash of this package's source, and of the versions of the libraries that compute."""
    digest = hashlib.sha256(" ".join(map(version, ("torch", "numpy", "numba", "scipy"))).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _encode(run_id: str, snapshot: Snapshot) -> bytes:
    facts = {name: value for name, value in vars(snapshot).items() if name != "state"}
    head = json.dumps({"run_id": run_id, "code": _code(), **facts}).encode() + b"\n"
    return b"".join([b"%08x" % zlib.crc32(snapshot.state, zlib.crc32(head)), head, snapshot.state])


def _decode(run_id: str, data: bytes) -> Snapshot | str:
    """Return the snapshot in a file, or else what is wrong with it."""
    if data[:8] != b"%08x" % zlib.crc32(memoryview(data)[8:]) or (end := data.find(b"\n")) < 0:
        return "it is torn or damaged"
    facts = json.loads(data[8:end])
    if (facts.pop("run_id"), facts.pop("code")) != (run_id, _code()):
        return "it is stale, as it is of another run or another version of oga-ray or its libraries"
    return Snapshot(data[end + 1 :], **facts)


class Snapshots:
    """Writes and deletes in the background, in order.

    A snapshot that waits for a slow store gives way to the next.
    """

    def __init__(self, folder: Folder, say: Callable[[str], None]) -> None:
        self._folder = folder
        self._say = say
        self._stored = set(folder.names(DIRECTORY, SUFFIX))
        self._thread = ThreadPoolExecutor(1)
        self._lock = threading.Lock()
        self._waiting: dict[str, Snapshot | None] = {}  # None: to be deleted.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()

    def __contains__(self, run_id: str) -> bool:
        return run_id in self._stored

    def load(self, run_id: str, label: str) -> Snapshot | None:
        """Return a run's snapshot, if it has a usable one, and tell the user what was found."""
        if run_id not in self:
            return None
        try:
            found = _decode(run_id, self._folder.read(_name(run_id)))
        except FileNotFoundError:  # Another driver has finished the run.
            return None
        if isinstance(found, str):
            self.reject(run_id, label, found)
            return None
        self._say(
            f"{label}: continuing from its snapshot, "
            f"at n = {found.size} after {found.seconds:.0f} s"
        )
        return found

    def reject(self, run_id: str, label: str, cause: str) -> None:
        self._say(f"{label}: ignoring {_name(run_id)}, and starting again: {cause}")
        self.discard([run_id])

    def save(self, run_id: str, snapshot: Snapshot) -> None:
        self._stored.add(run_id)
        self._post(run_id, snapshot)

    def discard(self, run_ids: Iterable[str]) -> None:
        for run_id in self._stored.intersection(run_ids):
            self._stored.remove(run_id)
            self._post(run_id, None)

    def _post(self, run_id: str, snapshot: Snapshot | None) -> None:
        with self._lock:
            if run_id not in self._waiting:
                self._thread.submit(self._carry_out, run_id)
            self._waiting[run_id] = snapshot

    def _carry_out(self, run_id: str) -> None:
        with self._lock:
            snapshot = self._waiting.pop(run_id)
        if snapshot is None:
            with contextlib.suppress(OSError):  # The next sweep deletes it.
                self._folder.delete(_name(run_id))
            return
        try:
            self._folder.write(_name(run_id), _encode(run_id, snapshot), durable=True)
        except OSError as error:
            self._say(
                f"cannot write {_name(run_id)}, so a new driver would repeat some work: "
                f"{reason(error)}"
            )


def _name(run_id: str) -> str:
    return f"{DIRECTORY}/{run_id}{SUFFIX}"
