"""The actors of one sweep: started on demand, replaced when they die, released when idle."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray

from oga_ray.errors import InputError
from oga_ray.service.cluster import privacy
from oga_ray.service.cluster.placement import Placement, describe_cluster, node_resources
from oga_ray.service.cluster.worker import Worker
from oga_ray.service.options import Options

# After so many seconds, an actor that no run can use gives its node back to the autoscaler.
IDLE_SECONDS = 60
# So many failed starts mean a broken installation. A lost node explains only a few.
MAX_FAILED_STARTS = 8

RemoteWorker: Any = ray.remote(Worker)


@dataclass(eq=False)
class Actor:
    name: str
    handle: Any
    facts: dict[str, Any] = field(default_factory=dict)
    idle_since: float = 0.0


class Pool:
    def __init__(
        self, name: str, placement: Placement, options: Options, say: Callable[[str], None]
    ) -> None:
        self.placement = placement
        self._options = options
        self._say = say
        self._names = (f"{name}-worker-{number}" for number in itertools.count(1))
        # By the call that answers once the actor is up.
        self.starting: dict[ray.ObjectRef, Actor] = {}
        self.idle: list[Actor] = []
        self._ready: set[Actor] = set()
        # Kept alive, or Ray would hand out the same broken GPU again.
        self.faulty: list[Actor] = []
        self._failed_starts = 0
        self._capacity = 0
        self._counted_at = -float("inf")
        self._starved_since: float | None = None

    def __len__(self) -> int:
        return len(self._ready)

    @property
    def capacity(self) -> int:
        """The usable actors that fit the cluster as it is now."""
        if time.monotonic() - self._counted_at > 2:
            self._capacity = sum(map(self.placement.room, node_resources()))
            self._counted_at = time.monotonic()
        return max(0, self._capacity - len(self.faulty))

    @property
    def claimed(self) -> int:
        """The actors that hold cores, or soon will."""
        return min(len(self) + len(self.starting), self.capacity)

    def resize(self, demand: int, others: int = 0) -> None:
        """Start or release actors, beside so many `others` of a pool that goes first."""
        # Requests beyond the capacity stay pending, and that is what makes an autoscaler add nodes.
        beyond = 0 if privacy.is_private() else max(self._options.group_size, self.capacity // 2)
        room = self.capacity + beyond
        if others:
            room = min(self.capacity, self._options.workers or self.capacity) - others
            self.shrink(room)
        target = min(demand, self._options.workers or demand, room)
        for _ in range(target - len(self) - len(self.starting)):
            name = next(self._names)
            actor_class = RemoteWorker.options(name=name, **self.placement.request())
            sharers = max(1, self.placement.actors_per_gpu)
            handle = actor_class.remote(
                name, self.placement.device, self.placement.threads, sharers
            )
            self._greet(Actor(name, handle))
        while self.starting and len(self) + len(self.starting) > demand:
            ray.kill(self.starting.popitem()[1].handle)
        if (
            len(self) > demand
            and self.idle
            and time.monotonic() - self.idle[0].idle_since > IDLE_SECONDS
        ):
            self.discard(self.idle[0])

    def shrink(self, most: int) -> None:
        """Give up actors that have no run, until at `most` so many are left."""
        while len(self) + len(self.starting) > most and (self.starting or self.idle):
            if self.starting:
                ray.kill(self.starting.popitem()[1].handle)
            else:
                self.discard(self.idle[0])

    def admit(self, call: ray.ObjectRef) -> None:
        actor = self.starting.pop(call)
        try:
            actor.facts = ray.get(call)
        except ray.exceptions.RayError as error:
            self._failed_starts += 1
            if self._failed_starts >= MAX_FAILED_STARTS and not self._ready:
                raise InputError(f"actors keep failing to start: {last_line(error)}") from None
            return
        if actor.facts["fault"]:
            self.faulty.append(actor)
            self._say(f"{actor.name} on {actor.facts['host']} gets no runs: {actor.facts['fault']}")
        else:
            self._failed_starts = 0
            self._ready.add(actor)
            self.release(actor)

    def take(self, count: int) -> list[Actor]:
        """Take up to `count` idle actors, the most recently used first: they have the quadrature at
        hand.
        """
        return [self.idle.pop() for _ in range(min(count, len(self.idle)))]

    def release(self, actor: Actor) -> None:
        actor.idle_since = time.monotonic()
        self.idle.append(actor)

    def discard(self, actor: Actor) -> None:
        self._ready.discard(actor)
        if actor in self.idle:
            self.idle.remove(actor)
        ray.kill(actor.handle)

    def recheck_idle(self) -> None:
        """Let idle actors prove that they are alive, so that a lost node does not use up a run's
        retries.
        """
        while self.idle:
            actor = self.idle.pop()
            self._ready.discard(actor)
            self._greet(actor)

    def _greet(self, actor: Actor) -> None:
        self.starting[actor.handle.describe.options(enable_task_events=False).remote()] = actor

    def check_starved(self, starved: bool) -> None:
        """End the sweep if no run can start, and none could for too long."""
        if not starved:
            self._starved_since = None
            return
        group = self._options.group_size
        fits = self.capacity >= self._options.group_size
        if self.faulty and not fits:
            facts = self.faulty[0].facts
            raise InputError(
                f"the GPU on {facts['host']} is of no use: "
                f"{facts['fault']}; or use --accelerator none"
            )
        # Actors that fit the cluster still need a while to start.
        if fits:
            limit = max(self._options.wait, 120)
        else:
            limit = 0 if privacy.is_private() else self._options.wait
        is_new = self._starved_since is None
        self._starved_since = self._starved_since or time.monotonic()
        is_over = time.monotonic() - self._starved_since >= limit
        if is_over or (is_new and not fits):
            shortage = (
                f"wanted {group} actor(s) with {self.placement} each, "
                f"and the cluster has {describe_cluster()}"
            )
            if is_over:
                raise InputError(
                    shortage + (f"; none came free in {limit} s (see --wait)" if limit else "")
                )
            self._say(f"{shortage}: waiting up to {limit} s for it to grow")

    def close(self) -> None:
        for actor in (*self._ready, *self.faulty, *self.starting.values()):
            ray.kill(actor.handle)


def last_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().splitlines()[-1][:300]}"
