"""Telling the user how a sweep is going: a bar on a terminal, plain lines in a log, and the status
note.
"""

import sys
import time
import uuid
from types import TracebackType
from typing import NamedTuple, Self

from tqdm import tqdm

from oga_ray.api.task import Task
from oga_ray.store.folder import Folder, Row
from oga_ray.store.status import (
    Notes,
    SweepStatus,
    duration,
    forget_ended,
    has_missed_tolerance,
    time_left,
)

NOTE_SECONDS = 2  # The seconds between two updates of the status note.
QUIET_SECONDS = 30  # The longest that a log stays silent.
MOST_LINES = 500  # A larger sweep logs only some of its successful runs.
LIBRARIES = 5e8  # Bytes that a process holds before its first run.


def say(message: str) -> None:
    tqdm.write(message, file=sys.stdout)
    sys.stdout.flush()


def forecast(tasks: list[Task]) -> str:
    """Return the time and memory that the cost model expects.

    It knows nothing of an early stop or a finer quadrature.
    """
    seconds = [task.expected_seconds for task in tasks]
    memory = max(task.memory for task in tasks) + LIBRARIES
    longest = f" in all, {duration(max(seconds))} for the longest run" if len(tasks) > 1 else ""
    each = " per run at most" if len(tasks) > 1 else ""
    needed = f"{memory / 1e9:.1f} GB of memory{each}"
    return f"expected: about {duration(sum(seconds))} on one CPU core{longest}, and {needed}"


class Running(NamedTuple):
    """A run in progress."""

    actor: str
    size: int  # That its network has reached.
    seconds: float  # For which it has worked.


def _cost_up_to(task: Task, size: int) -> float:
    return task.cost * min(0.95, size / task.settings.neurons)


class Progress:
    def __init__(self, folder: Folder, tasks: list[Task], stored: list[Row]) -> None:
        """Begin to count. The `tasks` are to be computed, and `stored` has the rows of the sweep's
        other runs.
        """
        already_done = len(stored)
        self.missed = sum(map(has_missed_tolerance, stored))
        self.driver = uuid.uuid4().hex[:6]
        self.total = len(tasks) + already_done
        self.done = already_done
        self.failed = 0
        # Summed over the actors, from the end of their start-up.
        self.busy_seconds = self._ready_seconds = 0.0
        self._actors = 0
        self._notes = Notes(folder, self.driver)
        self._folder = folder
        self._running: dict[Task, Running] = {}
        self._cost = sum(task.cost for task in tasks)
        self._cost_done = 0.0
        self._seconds_done = 0.0  # That the finished runs have taken, without their set-up.
        self._cost_inherited = 0.0  # The work of earlier drivers, in their snapshots.
        self._log_every = 1 + len(tasks) // MOST_LINES
        self._started: float | None = None
        self._noted = self._said = self._updated = time.monotonic()
        self._bar = tqdm(
            total=self.total,
            initial=already_done,
            file=sys.stdout,
            disable=None if tasks else True,
            leave=False,
            bar_format="{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} runs{postfix}",
            dynamic_ncols=True,
        )

    def __enter__(self) -> Self:
        forget_ended(self._folder)
        self._note()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._bar.close()
        self._note(ended=True)
        if self._started and not error:
            share = self.busy_seconds / self._ready_seconds
            say(
                f"took {duration(time.monotonic() - self._started)}, "
                f"and the actors were {share:.0%} busy once started"
            )

    def say(self, message: str) -> None:
        self._said = time.monotonic()
        say(message)

    def update(self, running: dict[Task, Running], actors: int) -> None:
        """Note the runs in progress and the pool's size. It should be called often."""
        now = time.monotonic()
        self._ready_seconds += self._actors * (now - self._updated)
        self._updated = now
        self._running = running
        self._actors = actors
        if running and self._started is None:
            self._started = now
        if now - self._noted >= NOTE_SECONDS:
            left = time_left(self._seconds_left())
            self._bar.set_postfix_str(f"{len(running)} running, {self.failed} failed, {left}")
            status = self._note()
            if self._bar.disable and now - self._said > QUIET_SECONDS:
                self.say(str(status))

    def inherit(self, task: Task, size: int) -> None:
        """Note that a run goes on from a stored snapshot with so many neurons."""
        self._cost_inherited += _cost_up_to(task, size)

    def finish(self, task: Task, row: Row) -> None:
        self._running.pop(task, None)
        self._cost_done += task.cost
        self._seconds_done += row["seconds"]
        self.missed += has_missed_tolerance(row)
        self._bar.update()
        succeeded = row["status"] == "done"
        if succeeded:
            self.done += 1
        else:
            self.failed += 1
        head = f"[{self.done + self.failed}/{self.total}] {task.label}"
        if not succeeded:
            self.say(f"{head}: FAILED: {row['error'].splitlines()[0]}")
        elif self._bar.disable and self.done % self._log_every == 0:
            names = {"estimated_error": "estimated relative error", "l2_error": "L2 error"}
            error = "".join(
                f"{name} {row[column]:.2e}, "
                for column, name in names.items()
                if row[column] is not None
            )
            if row["stop_reason"] == "neurons":
                early = ""
            else:
                early = f"{row['stop_reason']} at n = {row['n']}, "
            self.say(
                f"{head}: {error}{early}{duration(row['seconds'])}; "
                f"{time_left(self._seconds_left())}"
            )
        for warning in (row["warnings"] or "").splitlines():
            self.say(f"{head}: warning: {warning}")

    def _seconds_left(self) -> float | None:
        """Return the cost model's estimate, scaled by how this cluster has done against the model
        so far.
        """
        cost = self._cost_done + sum(
            self._cost_so_far(task, running) for task, running in self._running.items()
        )
        if self._started is None or cost <= self._cost_inherited:
            return None
        return max(
            0.0,
            (time.monotonic() - self._started)
            * (self._cost - cost)
            / (cost - self._cost_inherited),
        )

    def _cost_so_far(self, task: Task, running: Running) -> float:
        """Return the part of a run's cost that it has behind it.

        With a tolerance, its size does not tell, as that is only a cap.
        """
        if task.settings.tolerance is None:
            return _cost_up_to(task, running.size)
        if not self._seconds_done:
            return 0.0
        return min(0.95 * task.cost, running.seconds * self._cost_done / self._seconds_done)

    def _note(self, ended: bool = False) -> SweepStatus:
        self._noted = time.monotonic()
        running = [
            f"{task.label} on {run.actor}, at n = {run.size}" for task, run in self._running.items()
        ]
        status = SweepStatus(
            self.total,
            self.done,
            self.failed,
            running,
            self._seconds_left(),
            ended,
            time.time(),
            self.missed,
        )
        if ended:
            self._notes.close(status)
        else:
            self._notes.post(status)
        return status
