"""Lets `oga solve` go on from a stored snapshot, and store its own, as a sweep does."""

import time

from oga_ray.api.solver import Solver, UnusableSnapshot
from oga_ray.api.task import Task
from oga_ray.settings import Settings
from oga_ray.solution.runs.run import Run
from oga_ray.store import snapshots
from oga_ray.store.snapshots import Snapshot, Snapshots


class Continuation:
    """The snapshots of one run outside a sweep.

    `begin` gives the run, and `keep` is called between its steps.
    """

    def __init__(self, task: Task, store: Snapshots) -> None:
        self._task = task
        self._store = store
        self._started = self._kept = time.perf_counter()
        self.attempts = 1

    @property
    def seconds(self) -> float:
        """The run's seconds so far, with those of earlier attempts."""
        return time.perf_counter() - self._started

    def begin(self, solver: Solver, settings: Settings) -> Run:
        task = self._task
        self._solver = solver
        if found := self._store.load(task.run_id, task.label):
            try:
                run = solver.restore(found.state, is_trusted=False)
            except UnusableSnapshot as error:
                self._store.reject(task.run_id, task.label, str(error))
            else:
                self._started = self._started - found.seconds
                self.attempts = found.attempts + 1
                return run
        return solver.start(settings)

    def keep(self, run: Run) -> None:
        if time.perf_counter() - self._kept >= snapshots.EVERY_SECONDS:
            facts = run.status().size, self.seconds, self.attempts
            self._store.save(self._task.run_id, Snapshot(self._solver.snapshot(run), *facts))
            self._kept = time.perf_counter()
