"""Everyday runs: on idle cores beside earlier releases, on a busy machine, and with no compiled kernel."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import torch

SOLVE = [
    str(Path(sys.executable).with_name("oga")),
    *"solve --problem examples/cooled_plate.toml --neurons 256".split(),
]
RELEASES = ["42674ab", "a9f6362"]
RUNS = {
    "2D Gabor fit": "oga.load_problem('gabor'), 512, activation='relu1'",
    "3D fit": "oga.load_problem('sines', 3), 128, activation='relu1'",
    "the README's solve": "oga.load_problem('examples/cooled_plate.toml'), 256",
}
TIMER = """
import sys, time, warnings, oga_ray as oga
warnings.simplefilter("ignore")
for line in sys.stdin:
    start = time.perf_counter()
    eval(f"oga.solve({line})")
    print(time.perf_counter() - start, flush=True)
"""
TURNS = 21


@contextlib.contextmanager
def _timer(checkout: Path) -> Iterator[Callable[[str], float]]:
    """A process that times `solve` of this checkout, with the arguments given as text."""

    def seconds(arguments: str) -> float:
        assert process.stdin and process.stdout
        time.sleep(0.1)  # Until the threads of the last solve have stopped spinning.
        print(arguments, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", TIMER], cwd=checkout, stdin=pipe, stdout=pipe, text=True) as process:
        yield seconds


def idle_machine(device: torch.device) -> Iterator[str]:
    """Medians over solves in turn, since a shared host changes its speed within seconds."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        timers = {"now": stack.enter_context(_timer(Path.cwd()))}
        for release in RELEASES:
            archive = io.BytesIO(subprocess.check_output(["git", "archive", "--format=zip", release]))
            zipfile.ZipFile(archive).extractall(Path(folder, release))
            timers[release] = stack.enter_context(_timer(Path(folder, release)))
        for name, run in RUNS.items():
            turns = [
                {key: timer(f"{run}, device='{device}'") for key, timer in timers.items()} for _ in range(TURNS + 1)
            ]
            times = pd.DataFrame(turns[1:])  # The first compiles.
            ratios = ", ".join(f"{(times.now / times[each]).median():.2f} times {each}'s" for each in RELEASES)
            yield f"{name}: {times.now.median():.2f} s, {ratios}"


def _solves(count: int, device: torch.device, **environment: str) -> tuple[float, pd.DataFrame]:
    """Side by side: the wall time of the commands, and their rows of runs/."""
    with tempfile.TemporaryDirectory() as folder:
        start, outs = time.perf_counter(), [f"{folder}/{number}" for number in range(count)]
        commands = ([*SOLVE, "--device", str(device), "--out", out] for out in outs)
        quiet = subprocess.DEVNULL
        for process in [
            subprocess.Popen(words, env=os.environ | environment, stdout=quiet, stderr=quiet) for words in commands
        ]:
            process.wait()
        return time.perf_counter() - start, pd.concat(pd.read_parquet(f"{out}/runs") for out in outs)


def _median_seconds(count: int, device: torch.device) -> float:
    return pd.Series([_solves(count, device)[1].seconds.max() for _ in range(3)]).median()


def busy_machine(device: torch.device) -> Iterator[str]:
    idle = _median_seconds(1, device)
    yield f"alone: {idle:.2f} s"
    with contextlib.ExitStack() as stack:
        for _ in range(max(1, (os.cpu_count() or 2) // 2)):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        yield f"with half of the cores busy: {_median_seconds(1, device) / idle:.2f} times that"
    yield f"two at once: {_median_seconds(2, device) / idle:.2f} times that"


def first_run(device: torch.device) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            wall, runs = _solves(1, device, NUMBA_CACHE_DIR=cache)
            stored = f"seconds {runs.seconds.item():.2f}, setup_seconds {runs.setup_seconds.item():.2f}"
            yield f"{state} cache: the command takes {wall:.1f} s; {stored}"
