"""Feeds runs to actors and stores what comes back.

A run advances in slices of a few seconds. Each ends with a snapshot, from which another actor can take
over, and with a chance to lend the run the actors that have fallen idle. Only the driver assigns actors,
and a run takes its whole group or none, so runs never wait for each other.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import partial

import ray

from oga_ray.api.gpu_model import GpuModel
from oga_ray.cluster.metrics import Metrics
from oga_ray.cluster.pool import Actor, Pool, last_line
from oga_ray.cluster.sharding import useful_shards
from oga_ray.cluster.worker import Report, Shared
from oga_ray.options import Options
from oga_ray.store.folder import Folder, Row
from oga_ray.store.writer import Writer
from oga_ray.sweep.grid import Task
from oga_ray.sweep.progress import Progress
from oga_ray.sweep.records import Record

SLICE_SECONDS = 5.0  # What a lost actor costs. The call and its snapshot are a small part of it.
SECONDS_PER_SNAPSHOT_BYTE = 2e-7  # Longer slices for large snapshots, which keeps their cost to a few percent.


@dataclass
class Job:
    task: Task
    shards: int  # The most actors that it should get.
    group: list[Actor] = field(default_factory=list)  # The leader first.
    snapshot: bytes = b""
    size: int = 0
    seconds: float = 0.0
    attempts: int = 1
    losses: int = 0  # Since it last made progress.


class Driver:
    def __init__(self, tasks: list[Task], folder: Folder, options: Options, pool: Pool, progress: Progress) -> None:
        self._folder, self._options, self._pool, self._progress = folder, options, pool, progress
        useful = partial(useful_shards, placement=pool.placement, gpu=GpuModel.load())
        self._queue = deque(Job(t, useful(t) if options.shards == "auto" else options.group_size) for t in tasks)
        self._failed = 0  # Counted here, as a slow store tells of a failure late.
        self._demand = sum(job.shards for job in self._queue)
        self._active: dict[ray.ObjectRef, Job] = {}
        self._problems: dict[tuple[str, str], Shared] = {}
        self._metrics = Metrics(folder.location)
        self._writer = Writer(folder)
        self.rows: list[Row] = []

    def run(self) -> None:
        with self._writer:
            self._dispatch()
        self._progress.update({}, actors=0)

    def _dispatch(self) -> None:
        pool, progress = self._pool, self._progress
        while self._queue or self._active:
            if self._failed == self._options.max_failures:
                progress.say(f"ending the sweep: {self._failed} run(s) have failed, the limit of --max-failures")
                return
            pool.resize(self._demand)
            self._start_jobs()
            pool.check_starved(not self._active)
            self._writer.collect()
            progress.update({job.task: (job.group[0].name, job.size) for job in self._active.values()}, len(pool))
            self._metrics.update(progress)
            for call in ray.wait([*self._active, *pool.starting], timeout=1, fetch_local=True)[0]:
                if call in pool.starting:
                    pool.admit(call)
                else:
                    self._receive(call)

    def _start_jobs(self) -> None:
        least = self._options.group_size
        while self._queue and len(self._pool.idle) >= least:
            job = self._queue.popleft()
            job.group = self._pool.take(least)
            self._submit(job, job.snapshot or False)

    def _submit(self, job: Job, resume: bytes | bool) -> None:
        if not self._queue or self._options.shards != "auto":
            job.group += self._pool.take(job.shards - len(job.group))
        problem = job.task.problem
        if (key := (problem.id, problem.name)) not in self._problems:
            self._problems[key] = Shared(*key, ray.put(problem))
        leader, *helpers = (actor.handle for actor in job.group)
        seconds = max(SLICE_SECONDS, SECONDS_PER_SNAPSHOT_BYTE * len(job.snapshot))
        advance = leader.advance.options(name=job.task.label)
        self._active[advance.remote(self._problems[key], job.task.settings, resume, helpers, seconds)] = job

    def _receive(self, call: ray.ObjectRef) -> None:
        job = self._active.pop(call)
        leader, *helpers = job.group
        try:
            report: Report = ray.get(call)
        except ray.exceptions.RayError as error:
            self._retry(job, f"its worker died ({last_line(error)})")
            return
        for number in report.lost_helpers:
            self._progress.say(f"{job.task.label}: lost the shard {helpers[number].name}, and went on without it")
            job.group.remove(helpers[number])
            self._pool.discard(helpers[number])
        self._metrics.observe(leader.name, report.size - job.size, report.seconds, report.accuracy)
        self._progress.busy_seconds += report.seconds * len(job.group)
        job.seconds += report.seconds
        if report.out_of_memory:
            self._retry(job, report.out_of_memory)
        elif report.record:
            # A failure may have left a GPU in a state that only a new process clears.
            self._disband(job, keep_leader=bool(report.record.files) or self._pool.placement.device == "cpu")
            self._start_jobs()  # First, as the writing thread competes with this one.
            self._finish(job, report.record)
        else:
            job.snapshot, job.size, job.losses = report.snapshot or b"", report.size, 0
            self._submit(job, True)

    def _disband(self, job: Job, keep_leader: bool) -> None:
        leader, *helpers = job.group
        for helper in helpers:
            self._pool.release(helper)
        (self._pool.release if keep_leader else self._pool.discard)(leader)

    def _retry(self, job: Job, cause: str) -> None:
        job.losses += 1
        self._disband(job, keep_leader=False)
        self._pool.recheck_idle()
        if job.losses > self._options.retries:
            self._finish(job, Record.of_failure(f"{cause}, {job.losses} time(s) in a row"))
            return
        job.attempts += 1
        self._progress.say(f"{job.task.label}: {cause}; trying again from n = {job.size}")
        self._queue.appendleft(job)

    def _finish(self, job: Job, record: Record) -> None:
        self._demand -= job.shards
        save = partial(record.save, self._folder, job.task, job.seconds, job.attempts)
        self._writer.submit(save, partial(self._stored, job.task))
        self._failed += not record.files

    def _stored(self, task: Task, row: Row) -> None:
        self.rows.append(row)
        self._progress.finish(task, row)
