"""Stores runs in the background, so that the driver never keeps an actor waiting for the disk."""

import contextlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from types import TracebackType
from typing import Self

from oga_ray.store.folder import Folder, Row

# Runs that wait to be written. With more, the sweep is held up, instead of filling memory with runs
# that a kill would lose. An object store has used up its retries long before.
MOST_WAITING = {"disk": 64, "remote": 10_000}


class Writer:
    """Runs each `save` in a thread.

    `collect` passes on their rows in order, or raises their error.
    """

    def __init__(self, folder: Folder) -> None:
        self._threads = ThreadPoolExecutor(1 if folder.local_path else 16)
        self._most = MOST_WAITING["disk" if folder.local_path else "remote"]
        self._waiting: deque[tuple[Future[Row], Callable[[Row], None]]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._threads.shutdown()  # Also after an interrupt, what has been computed is stored.
        # The first error is the cause.
        with contextlib.suppress(OSError) if error else contextlib.nullcontext():
            self.collect(leave=0)

    def submit(self, save: Callable[[], Row], then: Callable[[Row], None]) -> None:
        self._waiting.append((self._threads.submit(save), then))

    def collect(self, leave: int | None = None) -> None:
        """Call back for the writes that are done, and wait until at most `leave` are not."""
        if leave is None:
            leave = self._most
        while self._waiting and (len(self._waiting) > leave or self._waiting[0][0].done()):
            future, then = self._waiting.popleft()
            then(future.result())
