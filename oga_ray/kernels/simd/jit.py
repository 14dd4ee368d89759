"""How the CPU kernels are compiled, cached and spread over threads."""

import contextlib
import functools
import gc
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch  # Before Numba starts its threads, so that both use torch's OpenMP pool.
from filelock import FileLock
from llvmlite.binding import get_host_cpu_features

from oga_ray.kernels.simd.inlining import InlinedOnly
from oga_ray.numerics import clock, team

# The most chunks of points. They are enough to share among a node's cores, and each has sums of its
# own to clear and add.
MAX_CHUNKS = 64
# Two registers to a vector: with four of them at work, eight independent chains hide the latency of
# an FMA.
VECTOR_BYTES = 128 if get_host_cpu_features().get("avx512f") else 64
_NOT_FOR_NUMBA = ("cuda", "network", "readiness", "reference", "selfcheck")
_PATHS = (
    path
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    if path.stem not in _NOT_FOR_NUMBA
)
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in _PATHS))
_matched = threading.local()  # Numba's thread count belongs to the calling thread.
# That threading layer aborts the process if two threads enter it at once.
_workqueue = threading.Lock()

# Inlined, because a call passes each array as a dozen words and counts references to it.
helper: Callable[[Any], Any] = numba.njit(
    error_model="numpy",
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    pipeline_class=InlinedOnly,
)


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the garbage collector.

    The compiler's many objects would set off full collections, each of which walks through all of
    torch.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _use_threads(count: int) -> None:
    """Let the kernels that this thread calls run on so many threads."""
    if getattr(_matched, "threads", None) != count:
        of_torch = torch.get_num_threads()
        numba.set_num_threads(count)
        torch.set_num_threads(of_torch)  # Starting Numba's threads resets the pool that they share.
        _matched.threads = count


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, cache it on disk, and run its tasks on the run's threads."""
    # Numba watches only the kernel's own file, and would load stale code after a change to a helper
    # elsewhere. Nor does its key hold the vector width, which is frozen into the code.
    # The cache files are named after it.
    function.__qualname__ += f"_{_SOURCES:08x}_{VECTOR_BYTES}"
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    # No folder is writable, so each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    compile_unlocked = compiled.compile
    folder = compiled.stats.cache_path

    # Numba numbers the cache files of one function without a lock. Two workers that compile
    # different signatures at once could each take the same number and load the other's code.
    def compile_locked(signature: Any) -> Any:
        lock: Any = contextlib.nullcontext()
        if folder:
            lock = FileLock(Path(folder) / f"{function.__name__}.lock")
        with clock.setting_up(), lock, _no_collections():
            return compile_unlocked(signature)

    compiled.compile = compile_locked

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        threads = min(team.size(), numba.config.NUMBA_NUM_THREADS)
        _use_threads(threads)
        if threads == 1 or numba.threading_layer() != "workqueue":
            return compiled(*arguments)
        with _workqueue:
            return compiled(*arguments)

    return run


def chunk_count(items: int, least: int) -> int:
    """Return a power of two of chunks, each with `least` items or more.

    It depends on the points alone, so sums are formed in the same order on any number of threads.
    """
    return min(MAX_CHUNKS, 1 << max(0, (items // least).bit_length() - 1))


@helper
def chunk_range(task: int, chunks: int, items: int) -> tuple[int, int]:
    """Return the items of one task.

    Neighbouring tasks lie far apart, which evens out the skipped work.
    """
    chunk = task * (int(0.618 * chunks) | 1) % chunks
    return chunk * items // chunks, (chunk + 1) * items // chunks


def chunk_table(chunks: int, items: int) -> np.ndarray:
    """Return `chunk_range` with a row per task."""
    return np.array([chunk_range.py_func(task, chunks, items) for task in range(chunks)])
