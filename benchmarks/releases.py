"""This checkout beside a release. Each has a process of its own, and they solve in turn."""

import contextlib
import io
import json
import select
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

NOW = "now"
LAST_RELEASE = "4c2b3fd"
SERVER = """
import functools, json, runpy, sys, time, warnings, zlib, oga_ray as oga
warnings.simplefilter("ignore")
cases = functools.cache(lambda: runpy.run_path(sys.argv[1])["cases"]())
for line in sys.stdin:
    case = cases()[int(index)] if (index := line.partition("#")[2].strip()) else None
    start = time.perf_counter()
    result = eval(f"oga.solve({line.partition('#')[0]})")
    seconds = time.perf_counter() - start
    error = result.history.iloc[-1].get("l2_error", float("nan"))
    if case and case.target:
        x, y = case.fresh()
        error = (result.network(x) - y).square().mean().sqrt()
    estimate = getattr(result, "estimated_error", error)  # The first release has none.
    neurons = zlib.crc32(result.network.biases.detach().cpu().numpy().tobytes())
    print(json.dumps([seconds, float(error if error >= 0 else estimate), neurons]), flush=True)
"""


class Solved(NamedTuple):
    seconds: float
    error: float
    neurons: int  # A checksum of their biases.


@contextlib.contextmanager
def checkout_of(release: str) -> Iterator[Path]:
    if release == NOW:
        yield Path.cwd()
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = io.BytesIO(subprocess.check_output(["git", "archive", "--format=zip", release]))
        zipfile.ZipFile(archive).extractall(folder)
        yield Path(folder)


@contextlib.contextmanager
def _server_of(release: str) -> Iterator["subprocess.Popen[str]"]:
    words = [sys.executable, "-c", SERVER, str(Path("sweeps/high_dimension.py").resolve())]
    pipe = subprocess.PIPE
    with (
        checkout_of(release) as folder,
        subprocess.Popen(words, cwd=folder, stdin=pipe, stdout=pipe, text=True) as process,
    ):
        try:
            yield process
        finally:
            process.kill()  # It may be stopped, and would then never end.


def _solve(server: "subprocess.Popen[str]", arguments: str) -> Solved:
    assert server.stdout
    time.sleep(0.1)  # Until the threads of the last solve have stopped spinning.
    print(arguments, file=server.stdin, flush=True)
    return Solved(*json.loads(server.stdout.readline()))


@contextlib.contextmanager
def solver_of(release: str) -> Iterator[Callable[[str], Solved]]:
    """Return a function that times a checkout's `solve`, with the arguments given as text.

    After a #, they may have the number of a public `case`.
    """
    with _server_of(release) as server:
        yield partial(_solve, server)


def solve_in_slices(releases: list[str], warm_up: str, arguments: str) -> list[Solved]:
    """Time a long solve by each release.

    They take turns of a second, so that all meet the host at the same speeds.
    """
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(_server_of(release)) for release in releases]
        for server in servers:
            _solve(server, warm_up)
            server.send_signal(signal.SIGSTOP)
            print(arguments, file=server.stdin, flush=True)
        seconds = dict.fromkeys(servers, 0.0)
        waiting = deque(servers)
        solved = {}
        while waiting:
            server = waiting.popleft()
            start = time.perf_counter()
            assert server.stdout
            server.send_signal(signal.SIGCONT)
            if select.select([server.stdout], [], [], 1.0)[0]:
                line = server.stdout.readline()
            else:
                line = None
            server.send_signal(signal.SIGSTOP)
            seconds[server] += time.perf_counter() - start
            if line is not None:
                solved[server] = Solved(*json.loads(line))._replace(seconds=seconds[server])
            else:
                waiting.append(server)
        return [solved[server] for server in servers]
