"""Lets idle OpenMP threads spin while the cores are free, and sleep while other processes want
them.

Spinning makes a run of short steps twice as fast on idle cores, and up to thirty times slower on
busy ones. OMP_WAIT_POLICY fixes one or the other, before torch is imported and for the whole
process. But GNU OpenMP also stops spinning while it manages more threads than there are cores, so
holding some that sleep switches it off at any time. No result depends on this.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from oga_ray.numerics import team

# A run that would need more uses few of the cores, and its threads are in nobody's way.
MOST_SLEEPERS = 8
# Seconds between two looks at the scheduler, each of which takes under a millisecond.
PERIOD = 0.05
# The cores count as busy if the threads wait for this share of the time. Idle cores give 0.01, and
# a rival 0.5 or more.
CONTENDED = 0.2
LONGEST_SLEEP = 8.0  # The seconds until spinning is tried again double up to this.


class _Sleepers:
    """Idle teams of OpenMP threads. While they are held, no thread of the process spins."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads = list[threading.Thread]()
        self._done = threading.Event()

    @property
    def are_held(self) -> bool:
        return bool(self._threads)

    def hold(self) -> None:
        def hold_a_team() -> None:
            team.on_each_thread(lambda: None, threads)
            ready.release()
            self._done.wait()

        ready = threading.Semaphore(0)
        threads = team.size()
        for _ in range(self._count - len(self._threads)):
            thread = threading.Thread(target=hold_a_team, name="oga-sleeper", daemon=True)
            thread.start()
            self._threads.append(thread)
            ready.acquire(timeout=1)

    def release(self) -> None:
        self._done.set()
        while self._threads:
            self._threads.pop().join()
        self._done.clear()


def delays() -> dict[str, float]:
    """Return the seconds that each of this process's threads has waited for a core, or nothing if
    the system does not say.
    """
    found = {}
    with contextlib.suppress(OSError):
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(OSError, IndexError):  # The thread may have ended.
                found[thread.name] = int((thread / "schedstat").read_bytes().split()[1]) / 1e9
    return found


def others_are_running() -> bool:
    try:
        return int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]) > team.size()
    except (OSError, IndexError, ValueError):
        return True


@contextlib.contextmanager
def sharing_cores() -> Iterator[Callable[[], None]]:
    """Yield a function to call between the steps of a run.

    It does nothing if the user has chosen a policy.
    """
    threads = team.size()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    count = cores // (threads - 1) if threads > 1 else 0
    if not 0 < count <= MOST_SLEEPERS or os.environ.keys() & {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"}:
        yield lambda: None
        return
    sleepers = _Sleepers(count)
    before = delays()
    looked = time.monotonic()
    sleep = PERIOD
    until = 0.0 if before else math.inf

    def adapt() -> None:
        nonlocal before, looked, sleep, until
        now = time.monotonic()
        if now < max(looked + PERIOD, until):
            return
        after = delays()
        if sum(after[thread] - before[thread] for thread in after.keys() & before) > CONTENDED * (
            now - looked
        ):
            sleepers.hold()
            until = now + sleep
            sleep = min(2 * sleep, LONGEST_SLEEP)
        elif sleepers.are_held:
            sleepers.release()
        else:
            sleep = max(PERIOD, sleep / 2)
        before = after
        looked = now

    try:
        if not before or others_are_running():
            sleepers.hold()
        yield adapt
    finally:
        sleepers.release()
