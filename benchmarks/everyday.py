"""Everyday runs: on idle cores beside earlier releases, on a busy machine, and with no compiled
kernel.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch

from benchmarks.releases import LAST_RELEASE, NOW, checkout_of, solver_of
from benchmarks.timing import timed

SOLVE = [
    str(Path(sys.executable).with_name("oga")),
    *"solve --problem examples/cooled_plate.toml --neurons 256".split(),
]
RELEASES = ["42674ab", "a9f6362", "4c2b3fd"]
RUNS = {
    "2D Gabor fit": "oga.load_problem('gabor'), 512, activation='relu1'",
    "3D fit": "oga.load_problem('sines', 3), 128, activation='relu1'",
    "cooled plate": "oga.load_problem('examples/cooled_plate.toml'), 256",
}
TURNS = 21


def idle_machine(device: torch.device) -> Iterator[str]:
    """Time solves on an idle machine.

    They take turns and give medians, since a shared host changes its speed within seconds.
    """
    with contextlib.ExitStack() as stack:
        solvers = {key: stack.enter_context(solver_of(key)) for key in (NOW, *RELEASES)}
        for name, run in RUNS.items():
            arguments = f"{run}, device='{device}'"
            turns = [
                {key: solve(arguments).seconds for key, solve in solvers.items()}
                for _ in range(TURNS + 1)
            ]
            times = pd.DataFrame(turns[1:])  # The first compiles.
            ratios = ", ".join(
                f"{(times.now / times[each]).median():.2f} times {each}'s" for each in RELEASES
            )
            yield f"{name}: {times.now.median():.2f} s, {ratios}"


def _solves(count: int, device: torch.device, **environment: str) -> tuple[float, pd.DataFrame]:
    """Run some solves side by side, and return their wall time and their rows of runs/."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        outs = [f"{folder}/{number}" for number in range(count)]
        commands = ([*SOLVE, "--device", str(device), "--out", out] for out in outs)
        quiet = subprocess.DEVNULL
        for process in [
            subprocess.Popen(words, env=os.environ | environment, stdout=quiet, stderr=quiet)
            for words in commands
        ]:
            process.wait()
        return time.perf_counter() - start, pd.concat(
            pd.read_parquet(f"{out}/runs") for out in outs
        )


def _median_seconds(count: int, device: torch.device) -> float:
    return pd.Series([_solves(count, device)[1].seconds.max() for _ in range(3)]).median()


def busy_machine(device: torch.device) -> Iterator[str]:
    idle = _median_seconds(1, device)
    yield f"alone: {idle:.2f} s"
    with contextlib.ExitStack() as stack:
        for _ in range(max(1, (os.cpu_count() or 2) // 2)):
            stack.callback(
                stack.enter_context(
                    subprocess.Popen([sys.executable, "-c", "while True: pass"])
                ).kill
            )
        yield f"with half of the cores busy: {_median_seconds(1, device) / idle:.2f} times that"
    yield f"two at once: {_median_seconds(2, device) / idle:.2f} times that"


def first_run(device: torch.device) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            wall, runs = _solves(1, device, NUMBA_CACHE_DIR=cache)
            stored = (
                f"seconds {runs.seconds.item():.2f}, setup_seconds {runs.setup_seconds.item():.2f}"
            )
            yield f"{state} cache: the command takes {wall:.1f} s; {stored}"


def _cold_seconds(folder: Path, words: list[str]) -> float:
    """Return the seconds of a command with this checkout's package, and no compiled kernel."""
    with tempfile.TemporaryDirectory() as own:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{own}/cache", "PYTHONPATH": str(folder)}
        command = [*words, "--out", f"{own}/out"]
        return timed(
            lambda: subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, check=True
            )
        )[0]


def first_commands(device: torch.device) -> Iterator[str]:
    """Time a first solve and a first sweep, in turn with the last release."""
    commands = {
        "oga solve": ([*SOLVE, "--device", str(device)], 5),
        "make sweep": ([sys.executable, "sweeps/dict_size.py"], 1),
    }
    with checkout_of(NOW) as ours, checkout_of(LAST_RELEASE) as theirs:
        for name, (words, turns) in commands.items():
            times = pd.DataFrame(
                [_cold_seconds(each, words) for each in (ours, theirs)] for _ in range(turns)
            )
            yield (
                f"{name}: {times[0].median():.1f} s, "
                f"{(times[0] / times[1]).median():.2f} times {LAST_RELEASE}'s"
            )
