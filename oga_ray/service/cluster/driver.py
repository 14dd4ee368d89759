"""Feeds runs to actors and stores what comes back.

A run advances in slices of a few seconds. Each ends with a snapshot, from which another actor can
take over, and with a chance to lend the run the actors that have fallen idle. Some snapshots go to
the store, for the next driver. Only the driver assigns actors, and a run takes its whole group or
none, so runs never wait for each other.
"""

import sys
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import ray

from oga_ray.api.gpu_model import GpuModel
from oga_ray.api.records import Record
from oga_ray.api.task import Task
from oga_ray.service.cluster.metrics import Metrics
from oga_ray.service.cluster.pool import Actor, Pool, last_line
from oga_ray.service.cluster.sharding import useful_shards
from oga_ray.service.cluster.worker import Report, Resumed, Shared
from oga_ray.service.options import Options
from oga_ray.service.sweep.grid import starting_order
from oga_ray.service.sweep.progress import Progress, Running
from oga_ray.store import snapshots
from oga_ray.store.folder import Folder, Row
from oga_ray.store.snapshots import Snapshot, Snapshots
from oga_ray.store.writer import Writer

# The seconds of a slice, which is what a lost actor costs. The call and its snapshot are a small
# part of it.
SLICE_SECONDS = 5.0
# Large snapshots get longer slices, which keeps their cost to a few percent.
SECONDS_PER_SNAPSHOT_BYTE = 2e-7
# The most tasks that get a name of their own. Ray keeps metrics for each name for good, at about 35
# kB in the driver.
MOST_NAMES = 100
LONGEST_SLICE = 45.0  # The most seconds of a slice, so that a snapshot is stored every minute.


@dataclass
class Job:
    """A run that is waiting or under way, with its actors and its last snapshot."""

    task: Task
    lane: "Lane"
    shards: int  # The most actors that it should get.
    group: list[Actor] = field(default_factory=list)  # The leader first.
    snapshot: bytes = b""
    is_from_store: bool = False
    stored_seconds: float = 0.0  # Its `seconds` when a snapshot last went to the store.
    size: int = 0
    seconds: float = 0.0
    attempts: int = 1
    losses: int = 0  # Since it last made progress.

    @property
    def slice_seconds(self) -> float:
        return min(
            max(SLICE_SECONDS, SECONDS_PER_SNAPSHOT_BYTE * len(self.snapshot)), LONGEST_SLICE
        )


@dataclass(eq=False)
class Lane:
    """One pool of actors, with the runs that wait for it."""

    pool: Pool
    queue: deque[Job] = field(default_factory=deque)
    demand: int = 0  # The actors that its unfinished runs could use.


class Driver:
    """The loop that gives runs to the actors, slice by slice, and stores their records.

    The `tasks` are given by their pools. One with GPUs goes first, and the other gets the cores
    that it leaves.
    """

    def __init__(
        self,
        tasks: dict[Pool, list[Task]],
        folder: Folder,
        options: Options,
        progress: Progress,
        store: Snapshots,
    ) -> None:
        self._snapshots = store
        self._folder = folder
        self._options = options
        self._progress = progress
        self._lanes = [self._lane_for(pool, own) for pool, own in tasks.items()]
        self._failed = progress.failed  # Counted here, as a slow store tells of a failure late.
        self._active: dict[ray.ObjectRef, Job] = {}
        self._problems: dict[tuple[str, str], Shared] = {}
        # Those to come.
        self._uses = Counter((job.task.problem.id, job.task.problem.name) for job in self._waiting)
        self._names: set[str] = set()
        self._metrics = Metrics(folder.location)
        self._writer = Writer(folder)
        self.rows: list[Row] = []

    def _lane_for(self, pool: Pool, tasks: list[Task]) -> Lane:
        lane = Lane(pool)
        gpu = GpuModel.load(pool.placement.slowest_gpu())
        # Those begun go on first.
        for task in sorted(
            starting_order(tasks), key=lambda task: task.run_id not in self._snapshots
        ):
            shards = self._options.group_size
            if self._options.shards == "auto":
                shards = useful_shards(task, pool.placement, gpu)
            lane.queue.append(Job(task, lane, shards))
            lane.demand += shards
        return lane

    @property
    def _waiting(self) -> Iterator[Job]:
        return chain(*(lane.queue for lane in self._lanes))

    @property
    def has_given_up(self) -> bool:
        """Whether it has ended with runs left, as too many have failed."""
        return any(lane.demand for lane in self._lanes)

    def run(self) -> None:
        with self._writer:
            try:
                self._dispatch()
            finally:  # As on Ctrl-C, or at Slurm's time limit.
                # The smallest first, so that a kill which follows soon costs the fewest runs.
                for job in sorted(
                    [*self._active.values(), *self._waiting], key=lambda job: len(job.snapshot)
                ):
                    if job.seconds > max(job.stored_seconds, snapshots.EVERY_SECONDS / 2):
                        self._store_snapshot(job)
        self._progress.update({}, actors=0)

    def _dispatch(self) -> None:
        progress = self._progress
        while any(lane.demand for lane in self._lanes):
            if self._failed == self._options.max_failures:
                progress.say(
                    "ending the sweep: "
                    f"{self._failed} run(s) have failed, the limit of --max-failures"
                )
                return
            self._resize_pools()
            for lane in self._lanes:
                self._start_jobs(lane)
            for lane in self._lanes:
                lane.pool.check_starved(bool(lane.queue) and not self._active)
            self._writer.collect()
            running = {
                job.task: Running(job.group[0].name, job.size, job.seconds)
                for job in self._active.values()
            }
            progress.update(running, sum(len(lane.pool) for lane in self._lanes))
            self._metrics.update(progress)
            starting = {call: lane.pool for lane in self._lanes for call in lane.pool.starting}
            for call in ray.wait([*self._active, *starting], timeout=1, fetch_local=True)[0]:
                if call in starting:
                    starting[call].admit(call)
                else:
                    self._receive(call)

    def _resize_pools(self) -> None:
        first, *others = self._lanes
        if not first.demand and any(lane.queue for lane in others):
            first.pool.shrink(0)
        first.pool.resize(first.demand)
        for lane in others:
            lane.pool.resize(lane.demand, first.pool.claimed)

    def _start_jobs(self, lane: Lane) -> None:
        least = self._options.group_size
        while lane.queue and len(lane.pool.idle) >= least:
            job = lane.queue.popleft()
            job.group = lane.pool.take(least)
            if not job.snapshot and (
                found := self._snapshots.load(job.task.run_id, job.task.label)
            ):
                job.snapshot = found.state
                job.size = found.size
                job.is_from_store = True
                job.seconds = job.stored_seconds = found.seconds
                job.attempts += found.attempts
                self._progress.inherit(job.task, found.size)
            self._submit(job, bool(job.snapshot) and Resumed(job.snapshot, not job.is_from_store))

    def _store_snapshot(self, job: Job) -> None:
        if job.snapshot:
            job.stored_seconds = job.seconds
            snapshot = Snapshot(job.snapshot, job.size, job.seconds, job.attempts)
            self._snapshots.save(job.task.run_id, snapshot)

    def _submit(self, job: Job, resume: Resumed | bool) -> None:
        if not job.lane.queue or self._options.shards != "auto":
            job.group += job.lane.pool.take(job.shards - len(job.group))
        problem = job.task.problem
        key = (problem.id, problem.name)
        if key not in self._problems:
            self._problems[key] = Shared(*key, ray.put(problem))
        leader, *helpers = (actor.handle for actor in job.group)
        advance = leader.advance.options(name=self._name(job.task))
        seconds = job.slice_seconds
        self._active[
            advance.remote(self._problems[key], job.task.settings, resume, helpers, seconds)
        ] = job

    def _name(self, task: Task) -> str:
        """Return a task's name for the dashboard.

        Only the first runs, which are the longest, have their own.
        """
        if len(self._names) < MOST_NAMES:
            self._names.add(task.label)
        return task.label if task.label in self._names else "a further run"

    def _receive(self, call: ray.ObjectRef) -> None:
        job = self._active.pop(call)
        leader, *helpers = job.group
        try:
            report: Report = ray.get(call)
        except ray.exceptions.RayError as error:
            self._retry(job, f"its worker died ({last_line(error)})")
            return
        for number in report.lost_helpers:
            self._progress.say(
                f"{job.task.label}: lost the shard {helpers[number].name}, and went on without it"
            )
            job.group.remove(helpers[number])
            job.lane.pool.discard(helpers[number])
        self._metrics.observe(leader.name, report.size - job.size, report.seconds, report.accuracy)
        self._progress.busy_seconds += report.seconds * len(job.group)
        job.seconds += report.seconds
        if report.out_of_memory:
            self._retry(job, report.out_of_memory)
        elif report.unusable:
            self._snapshots.reject(job.task.run_id, job.task.label, report.unusable)
            self._submit(Job(job.task, job.lane, job.shards, job.group), False)
        elif report.record:
            # A failure may have left a GPU in a state that only a new process clears.
            self._disband(
                job,
                keep_leader=bool(report.record.files) or job.lane.pool.placement.device == "cpu",
            )
            self._start_jobs(job.lane)  # First, as the writing thread competes with this one.
            self._finish(job, report.record)
        else:
            job.snapshot = report.snapshot or b""
            job.size = report.size
            job.losses = 0
            job.is_from_store = False
            self._submit(job, True)
            if job.seconds + job.slice_seconds - job.stored_seconds > snapshots.EVERY_SECONDS:
                self._store_snapshot(job)

    def _disband(self, job: Job, keep_leader: bool) -> None:
        leader, *helpers = job.group
        for helper in helpers:
            job.lane.pool.release(helper)
        if keep_leader:
            job.lane.pool.release(leader)
        else:
            job.lane.pool.discard(leader)

    def _retry(self, job: Job, cause: str) -> None:
        job.losses += 1
        self._disband(job, keep_leader=False)
        job.lane.pool.recheck_idle()
        if job.losses > self._options.retries:
            self._finish(
                job, Record.of_failure(f"{cause}, {job.losses} time(s) in a row"), may_go_on=True
            )
            return
        job.attempts += 1
        self._progress.say(f"{job.task.label}: {cause}; trying again from n = {job.size}")
        job.lane.queue.appendleft(job)

    def _finish(self, job: Job, record: Record, may_go_on: bool = False) -> None:
        """Store a run's record. With `may_go_on` the cluster has failed, and not the run, so the
        next sweep can use its snapshot.
        """
        job.lane.demand -= job.shards
        key = (job.task.problem.id, job.task.problem.name)
        self._uses[key] -= 1
        # In a study each run has its own problem, which would fill Ray's store.
        if not self._uses[key]:
            self._problems.pop(key, None)
        save = partial(record.save, self._folder, job.task, job.seconds, job.attempts)
        self._writer.submit(save, partial(self._stored, job.task, may_go_on))
        if not record.files:
            self._failed += 1

    def _stored(self, task: Task, may_go_on: bool, row: Row) -> None:
        self._snapshots.discard(() if may_go_on else [task.run_id])
        # Most of a row's texts are the same in every run.
        self.rows.append(
            {sys.intern(k): sys.intern(v) if type(v) is str else v for k, v in row.items()}
        )
        self._progress.finish(task, row)
