"""A clock that stands still during set-up, so that a run's seconds do not depend on
what is cached.
"""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Spent(threading.local):
    on_set_up = 0.0


_spent = _Spent()


def set_up_so_far() -> float:
    """Return the seconds that this thread has spent on set-up, such as compiling kernels."""
    return _spent.on_set_up


def now() -> float:
    return time.perf_counter() - _spent.on_set_up


def add_set_up(seconds: float) -> None:
    """Count these seconds as set-up, such as a wait for another process's."""
    _spent.on_set_up += seconds


@contextlib.contextmanager
def setting_up() -> Iterator[None]:
    """Stop the clock within this block."""
    stopped_at = now()
    try:
        yield
    finally:
        add_set_up(now() - stopped_at)
