"""The threads of a run, and the rule that keeps their number out of its results.

A library splits a sum by the number of its threads, so its rounding errors depend on that number,
and a greedy choice magnifies them. Within `reproducible`, torch and the BLAS therefore get one
thread each. The work is shared by us instead, in blocks that depend on the data alone: by the
compiled kernels, and by `side_by_side`.
"""

import contextlib
import contextvars
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (it loads SciPy's BLAS, which has to be there to be limited)
import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class _Own(threading.local):
    size: int | None = None  # Within `reproducible`.


class _Blas:
    """The state of the BLAS's limit on threads.

    That holds for the whole process, so the last thread that leaves lifts it.
    """

    lock = threading.Lock()
    users = 0
    limit: Any = None


_own = _Own()


def size() -> int:
    """Return the number of threads that the caller may use: torch's, as the user has set it."""
    return _own.size or torch.get_num_threads()


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _take_over_blas() -> None:
    """Let this thread set OpenBLAS's limit.

    Newer threadpoolctl ignores all but the thread that did so last.
    """
    for library in _blas_libraries().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


@cache
def _keep_forks_on_one_thread() -> None:
    """Make forked processes use one thread.

    They lack their parent's OpenMP threads, and would wait for them for ever.
    """
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Keep the number of threads out of every result within this block.

    It costs nothing to nest.
    """
    if _own.size:
        yield
        return
    _keep_forks_on_one_thread()
    _own.size = threads = torch.get_num_threads()
    with _Blas.lock:
        if not _Blas.users:
            _take_over_blas()
            _Blas.limit = _blas_libraries().limit(limits=1)
        _Blas.users += 1
    try:
        torch.set_num_threads(1)
        yield
    finally:
        _own.size = None
        torch.set_num_threads(threads)
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _take_over_blas()
                _Blas.limit.restore_original_limits()


@cache
def _parallel_region() -> Any:
    """Return the entry to torch's OpenMP threads, or None.

    A pool of our own would compete with those while they spin.
    """
    with contextlib.suppress(OSError, AttributeError):
        return ctypes.CFUNCTYPE(None, _Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)(
            ("GOMP_parallel", ctypes.CDLL(torch._C.__file__))
        )
    return None


def on_each_thread(work: Callable[[], None], threads: int) -> None:
    """Call `work`, which must not raise, on so many OpenMP threads at once.

    The caller's is one of them.
    """
    if region := _parallel_region():
        region(_Body(lambda _: work()), None, threads, 0)


def side_by_side(
    function: Callable[[Item], Result], items: Sequence[Item], may_share: bool = True
) -> list[Result]:
    """Return `function` of each item, with the calls shared among the threads and begun in their
    order.

    The calls must be independent, and mostly free of the GIL.

    If several fail, the error of the first is raised. Unless it `may_share` them, all calls are on
    this thread.
    """
    if not may_share or len(items) < 2:
        return [function(item) for item in items]
    threads = size()
    waiting = iter(enumerate(items))
    context = contextvars.copy_context()
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}

    def work() -> None:
        index = -1
        before = _own.size
        _own.size = 1
        try:
            # MKL has a limit for each thread, which torch does not show. With more than one, its QR
            # hangs here.
            torch.set_num_threads(1)
            for index, item in waiting:
                if not errors or index < min(errors):
                    results[index] = context.copy().run(function, item)
        except BaseException as error:
            errors[index] = error
        finally:
            _own.size = before

    with reproducible():
        if threads > 1:
            on_each_thread(work, threads)
        if errors:
            raise errors[min(errors)]
        for index, item in waiting:
            results[index] = function(item)
    return results
