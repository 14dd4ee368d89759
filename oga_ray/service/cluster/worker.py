"""The long-lived actor: it leads one run at a time, or searches a share of another actor's
dictionary.
"""

import gc
import os
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ray
import torch
from torch.utils._pytree import tree_map_only

from oga_ray.api.checks import check_memory
from oga_ray.api.definition import Definition
from oga_ray.api.records import Record
from oga_ray.api.solver import Solver, UnusableSnapshot
from oga_ray.api.task import Task
from oga_ray.errors import InputError
from oga_ray.kernels.readiness import gpu_fault
from oga_ray.numerics import clock, team
from oga_ray.numerics.memory import memory_of
from oga_ray.numerics.threads import sharing_cores
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Form, FormKey
from oga_ray.ridges.greedy.search import Query, Shortlist, scan
from oga_ray.service.cluster import privacy
from oga_ray.settings import Settings
from oga_ray.solution.runs.run import Run


@dataclass(frozen=True)
class Shared:
    """A problem in the object store. Workers fetch it only when they do not have it."""

    id: str
    name: str
    reference: ray.ObjectRef


@dataclass(frozen=True)
class Resumed:
    """A run that another actor has begun."""

    state: bytes
    is_trusted: bool  # It comes from an actor, and not from a file.


@dataclass(frozen=True)
class Report:
    """How a slice of a run ended: with a record, an error that is worth a retry, or a snapshot."""

    seconds: float
    record: Record | None = None
    out_of_memory: str | None = None
    unusable: str | None = None  # Why the snapshot that it was given is of no use.
    snapshot: bytes | None = None
    size: int = 0
    accuracy: float | None = None
    lost_helpers: tuple[int, ...] = ()


class Worker:
    """An actor. It keeps its problem and its run in memory from one slice to the next."""

    def __init__(self, name: str, device: str, threads: int, sharers: int = 1) -> None:
        """Set up the actor's process. `sharers` is the number of actors on its device."""
        privacy.restore_home()
        # Or each full collection would walk through all of torch, for a tenth of a second.
        gc.freeze()
        torch.set_num_threads(threads)
        self._name = name
        self._device = torch.device(device)
        self._sharers = sharers
        self._solver: Solver | None = None
        self._run: Run | None = None

    def __repr__(self) -> str:
        return self._name

    def describe(self) -> dict[str, Any]:
        """Return facts about this actor.

        One with a GPU first proves that it can compile and launch a kernel.
        """
        return {
            "node": ray.get_runtime_context().get_node_id(),
            "host": ray.util.get_node_ip_address(),
            "gpus": os.environ.get("CUDA_VISIBLE_DEVICES"),
            "threads": torch.get_num_threads(),
            "fault": gpu_fault(self._device) if self._device.type == "cuda" else None,
        }

    def _solver_for(self, problem: Shared) -> Solver:
        kept = self._solver
        if kept is None or (kept.problem.id, kept.problem.name) != (problem.id, problem.name):
            self._solver = kept = None  # Free the old arrays first.
            definition: Definition = ray.get(problem.reference)
            self._solver = kept = Solver(definition, self._device)
        return kept

    def advance(
        self,
        problem: Shared,
        settings: Settings,
        resume: Resumed | bool,
        helpers: list[Any],
        seconds: float,
    ) -> Report:
        """Work on a run for about `seconds`: the one in memory (True), a new one (False), or a
        snapshot.
        """
        start = time.perf_counter()
        search = ShardedSearch(problem, helpers)
        try:
            with team.reproducible(), sharing_cores() as adapt:
                report = self._advance(problem, settings, resume, search, seconds, adapt)
        except UnusableSnapshot as error:
            report = Report(0, unusable=str(error))
        except Exception as error:
            if isinstance(error, InputError):
                text = str(error)
            else:
                text = f"{error!r}\n{traceback.format_exc()}"
            # On the CPU, torch reports a failed allocation as a plain RuntimeError.
            if (
                isinstance(error, MemoryError | torch.OutOfMemoryError)
                or "can't allocate memory" in text
            ):
                report = Report(0, out_of_memory=f"out of memory: {error}")
            else:
                report = Report(0, record=Record.of_failure(text))
        if report.snapshot is None:
            self._run = None
        return replace(report, seconds=time.perf_counter() - start, lost_helpers=tuple(search.lost))

    def _advance(
        self,
        problem: Shared,
        settings: Settings,
        resume: Resumed | bool,
        search: "ShardedSearch",
        seconds: float,
        between_steps: Callable[[], None],
    ) -> Report:
        solver = self._solver_for(problem)
        if resume is not True:
            available = memory_of(self._device) / self._sharers
            check_memory(solver.problem, settings, available, self._device.type == "cuda")
            if resume:
                self._run = solver.restore(resume.state, resume.is_trusted)
            else:
                self._run = solver.start(settings)
        run = self._run
        assert run is not None
        deadline = time.perf_counter() + seconds
        while not run.stop:
            between_steps()
            run.step(search)
            if time.perf_counter() > deadline:
                break
        status = run.status()
        if run.stop:
            record = Record.of_run(Task(solver.problem, settings), run)
            return Report(0, record=record, size=status.size, accuracy=status.accuracy)
        return Report(0, snapshot=solver.snapshot(run), size=status.size, accuracy=status.accuracy)

    @team.reproducible()
    def search(
        self,
        problem: Shared,
        form: FormKey[Form],
        network: dict[str, Any],
        query: Query,
        blocks: range,
    ) -> tuple[Shortlist, float]:
        """Search some blocks of a dictionary for a leader.

        Return the shortlist, and the seconds of set-up that it took.
        """
        before = clock.set_up_so_far()
        with clock.setting_up():
            own = self._solver_for(problem).workspace.form(form)
        tensors = tree_map_only(
            np.ndarray, lambda array: torch.tensor(array, device=self._device), network
        )
        return scan(own, Approximation(**tensors), query, blocks), clock.set_up_so_far() - before


class ShardedSearch:
    """The argmax over consecutive ranges of blocks, one for the leader and one for each helper.

    The leader does the share of a helper that fails, so losing one costs time and changes nothing.
    """

    def __init__(self, problem: Shared, helpers: list[Any]) -> None:
        self._problem = problem
        self._helpers = dict(enumerate(helpers))
        self.lost: list[int] = []

    def __call__(self, form: Form, approximation: Approximation, query: Query) -> Shortlist:
        blocks = query.dictionary.blocks
        count = min(len(self._helpers) + 1, len(blocks))
        if count == 1:
            return scan(form, approximation, query)
        own, *shares = (
            blocks[len(blocks) * i // count : len(blocks) * (i + 1) // count] for i in range(count)
        )
        # As arrays, which Ray sends several times faster than tensors.
        network = tree_map_only(
            torch.Tensor, lambda tensor: tensor.cpu().numpy(), vars(approximation)
        )
        request = self._problem, form.key, network, query
        calls = {
            # Without task events: thousands of these would push the runs off the dashboard.
            number: helper.search.options(enable_task_events=False).remote(*request, share)
            for (number, helper), share in zip(self._helpers.items(), shares)
        }
        parts = [scan(form, approximation, query, own)]
        for (number, call), share in zip(calls.items(), shares):
            try:
                start = clock.now()
                shortlist, set_up = ray.get(call)
                clock.add_set_up(min(set_up, clock.now() - start))
                parts.append(shortlist)
            except ray.exceptions.RayError:
                del self._helpers[number]
                self.lost.append(number)
                parts.append(scan(form, approximation, query, share))
        return Shortlist.merged(parts, query)
