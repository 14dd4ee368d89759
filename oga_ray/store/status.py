"""The note in which a driver tells other processes how far it is."""

import contextlib
import json
import math
import threading
import time
from dataclasses import asdict, dataclass

from oga_ray.store.folder import Folder, Row

# A driver that has been silent for so many seconds is dead. A live one writes every few.
SILENT_SECONDS = 30
REMOTE_SECONDS = 10  # The seconds between two notes to an object store.


def has_missed_tolerance(row: Row) -> bool:
    """Return whether a stored run has ended short of its tolerance, or has not converged."""
    if row["status"] != "done" or row["stop_reason"] == "tolerance":
        return False
    if row["stop_reason"] == "not_converged":
        return True
    if row["stop_reason"] == "noise_level" and not isinstance(row["warnings"], str):
        return False  # The observations allow no more.
    return (row["tolerance"] or 0) > 0  # pandas gives NaN for none.


@dataclass(frozen=True)
class SweepStatus:
    """How far a sweep is."""

    total: int
    done: int
    failed: int
    running: list[str]
    seconds_left: float | None
    ended: bool
    updated: float
    missed: int = 0  # Of those that are done, the runs that have missed their tolerance.

    @property
    def is_live(self) -> bool:
        return not self.ended and time.time() - self.updated < SILENT_SECONDS

    def __str__(self) -> str:
        running = len(self.running) if self.is_live else 0
        left = self.total - self.done - self.failed - running
        missed = f" ({self.missed} missed their tolerance)" if self.missed else ""
        text = f"{self.done} done{missed}, {running} running, {self.failed} failed, {left} left"
        if self.is_live:
            return f"{text}; {time_left(self.seconds_left)}"
        if left:
            return f"{text}; the sweep has stopped, and the same command resumes it"
        return text

    def write(self, folder: Folder, driver: str) -> None:
        # Only a courtesy. A full disk is reported when a run is stored.
        with contextlib.suppress(OSError):
            folder.write(f"_status/{driver}.json", json.dumps(asdict(self)).encode())


class Notes:
    """Writes a driver's notes in the background.

    One that finds the last still on its way is dropped.
    """

    def __init__(self, folder: Folder, driver: str) -> None:
        self._folder = folder
        self._driver = driver
        self._posted = -math.inf
        self._thread: threading.Thread | None = None

    def post(self, status: SweepStatus) -> None:
        is_due = self._folder.local_path or time.monotonic() - self._posted >= REMOTE_SECONDS
        if is_due and not (self._thread and self._thread.is_alive()):
            self._posted = time.monotonic()
            self._thread = threading.Thread(
                target=status.write, args=(self._folder, self._driver), daemon=True
            )
            self._thread.start()

    def close(self, status: SweepStatus) -> None:
        if self._thread:
            self._thread.join()
        status.write(self._folder, self._driver)


def read_statuses(folder: Folder) -> dict[str, SweepStatus]:
    """Return the status of each driver, the oldest first."""
    statuses = {}
    for driver in folder.names("_status", ".json"):
        with contextlib.suppress(OSError, ValueError, TypeError):
            statuses[driver] = SweepStatus(**json.loads(folder.read(f"_status/{driver}.json")))
    return dict(sorted(statuses.items(), key=lambda item: item[1].updated))


def forget_ended(folder: Folder) -> None:
    """Delete the notes of the drivers that have ended or died."""
    for driver, status in read_statuses(folder).items():
        if not status.is_live:
            folder.delete(f"_status/{driver}.json")


def duration(seconds: float) -> str:
    """Write a duration in the unit that suits it."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def time_left(seconds: float | None) -> str:
    return "time left not known yet" if seconds is None else f"about {duration(seconds)} left"
