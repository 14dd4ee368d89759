"""What `oga solve` says while it works, and what it does on Ctrl-C."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator

from numba.core import event
from tqdm import tqdm

from oga_ray.solution.runs.run import Run
from oga_ray.store.status import duration, time_left

LOG_SECONDS = 5.0  # The seconds between two lines, where there is no terminal for a bar.
LEAST_SHARE = 0.02  # The share of the work that must be done before the time left is guessed.


class ProgressWatch(event.Listener):
    """The progress of one run, which is to be called between its steps.

    It also listens to Numba's compiler.
    """

    def __init__(self) -> None:
        layout = "{percentage:3.0f}%|{bar:20}| {desc}"
        self._bar = tqdm(
            total=1,
            file=sys.stderr,
            disable=None,
            leave=False,
            bar_format=layout,
            dynamic_ncols=True,
        )
        self._shown = time.monotonic()
        self._has_compiled = False
        self._is_interrupted = False

    def __call__(self, run: Run) -> None:
        if self._is_interrupted:
            run.interrupt()
        elif time.monotonic() - self._shown > (LOG_SECONDS if self._bar.disable else 0.2):
            self._shown = time.monotonic()
            status = run.status()
            line = f"{status.words}; {duration(run.seconds)}"
            share = status.share or 0.0
            if status.share is not None:
                left = time_left(run.seconds * (1 - share) / share if share > LEAST_SHARE else None)
                line += f", {left}" + (
                    " at most" if run.settings.tolerance and share > LEAST_SHARE else ""
                )
            if self._bar.disable:
                tqdm.write(line, sys.stderr)
            else:
                self._bar.n = share
                self._bar.set_description_str(line)

    def on_start(self, _: object) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            tqdm.write(
                "compiling kernels for this kind of run; later runs find them in the cache",
                sys.stderr,
            )

    def on_end(self, _: object) -> None:
        """Say nothing when a compilation ends."""

    def _interrupt(self, *_: object) -> None:
        self._is_interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # Not through sys.stderr, in whose write the signal may have arrived.
        os.write(
            2, b"\nstopping after this step, to keep the network; Ctrl-C again quits at once\n"
        )

    @contextlib.contextmanager
    def active(self) -> Iterator["ProgressWatch"]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._bar)
            stack.enter_context(event.install_listener("numba:compile", self))
            if threading.current_thread() is threading.main_thread():
                stack.callback(
                    signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, self._interrupt)
                )
            yield self
