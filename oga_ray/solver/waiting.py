"""Keeps idle OpenMP threads from spinning, which on a busy machine makes a run up to thirty times slower.

OMP_WAIT_POLICY does that, but only if it is set before torch is imported, and then for the whole process. GNU OpenMP
also stops spinning while it manages more threads than there are cores. So a run holds some that sleep.
"""

import contextlib
import os
import threading
from collections.abc import Iterator

import torch

MOST_SLEEPERS = 8  # A run that would need more uses few of the cores, and its threads are in nobody's way.


@contextlib.contextmanager
def without_spinning() -> Iterator[None]:
    """Unless the user has chosen a policy."""

    def hold_a_team() -> None:
        torch.ones(1 << 17, device="cpu").sum()
        ready.release()
        done.wait()

    ready, done, team = threading.Semaphore(0), threading.Event(), torch.get_num_threads()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    count = cores // (team - 1) if team > 1 else 0
    if count > MOST_SLEEPERS or os.environ.keys() & {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"}:
        count = 0
    sleepers = [threading.Thread(target=hold_a_team, name="oga-sleeper", daemon=True) for _ in range(count)]
    try:
        for sleeper in sleepers:
            sleeper.start()
            ready.acquire(timeout=1)
        yield
    finally:
        done.set()
        for sleeper in filter(threading.Thread.is_alive, sleepers):
            sleeper.join()
