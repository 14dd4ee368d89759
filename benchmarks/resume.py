"""What snapshots cost a long run, and what a killed driver costs it.

It takes about eight minutes.
"""

import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch

from benchmarks.orchestration import OGA

RUN = "sweep --problem sines --dim 6 --quadrature sobol:65536 --threads 1 --accelerator none"
NEURONS = 1024
SECONDS = 300
KILLED_AT = 0.8
# Long enough to outlast a shared host's changes of speed.
TRIAL_SIZE = 16384
TRIAL_NEURONS = 128


def _start(size: int, out: Path, neurons: int = NEURONS) -> "subprocess.Popen[str]":
    words = [
        str(OGA),
        *RUN.split(),
        "--dict-size",
        str(size),
        "--neurons",
        str(neurons),
        "--out",
        str(out),
    ]
    return subprocess.Popen(words, stdout=subprocess.PIPE, text=True)


def _finish(driver: "subprocess.Popen[str]", out: Path) -> tuple[str, pd.Series]:
    output = driver.communicate()[0]
    return output, pd.read_parquet(out / "runs").iloc[0]


def _wait_for_size(driver: "subprocess.Popen[str]", out: Path, size: float) -> float:
    """Return the time at which the driver's note shows the run with so many neurons."""
    while driver.poll() is None:
        notes = "".join(note.read_text() for note in out.glob("_status/*.json"))
        if any(int(found) >= size for found in re.findall(r"at n = (\d+)", notes)):
            break
        time.sleep(0.1)
    return time.time()


def _network(out: Path) -> bytes:
    return next(out.glob("networks/*.parquet")).read_bytes()


def after_a_kill(device: torch.device) -> Iterator[str]:
    """Time a killed run beside an undisturbed one.

    They take a core each, at the same time, so that they meet the same machine.
    """
    with tempfile.TemporaryDirectory() as name:
        *trials, calm, killed = (Path(name, each) for each in ("one", "two", "calm", "killed"))
        drivers = [_start(TRIAL_SIZE, out, TRIAL_NEURONS) for out in trials]
        seconds = min(_finish(driver, out)[1].seconds for driver, out in zip(drivers, trials))
        size = max(256, round(TRIAL_SIZE * TRIAL_NEURONS / NEURONS * SECONDS / seconds))
        first = _start(size, calm)
        second = _start(size, killed)
        began = _wait_for_size(first, calm, 0)
        _wait_for_size(second, killed, KILLED_AT * NEURONS)
        second.kill()
        second.communicate()
        at_kill = time.time()
        output, again = _finish(_start(size, killed), killed)
        row = _finish(first, calm)[1]
        ends = [next(out.glob("runs/*.parquet")).stat().st_mtime for out in (calm, killed)]
        total = max(ends[0] - began, row.seconds + row.setup_seconds)
        yield (
            f"N = {size}: {row.seconds:.0f} s of steps, "
            f"{total / row.seconds - 1:.1%} for set-up and snapshots"
        )
        found = re.search(r"continuing from its snapshot, (.*)", output)
        yield (
            f"killed at {(at_kill - began) / total:.0%}, "
            f"continued {found[1] if found else 'from the start'}"
        )
        yield f"it ended {ends[1] - ends[0]:.0f} s after the other, in attempt {again.attempts}"
        yield f"the same network: {_network(calm) == _network(killed)}"
