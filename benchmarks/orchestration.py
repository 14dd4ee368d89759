"""What surrounds the solver: start-up, planning, actors and shards."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
import torch

import oga_ray as oga
from benchmarks.timing import timed
from oga_ray.api.records import Record
from oga_ray.api.solving import complete_run
from oga_ray.service.sweep.grid import plan
from oga_ray.store.folder import Folder

OGA = Path(sys.executable).with_name("oga")
# The collector is held off as `oga` does it, so that this saving is not counted in our favour.
IMPORTS = "import gc; gc.disable(); import torch, numba, pandas, pyarrow.parquet; gc.freeze()"
WITH_CACHES = {
    name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"
}


def _output(*words: object) -> str:
    return subprocess.run(
        list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True, env=WITH_CACHES
    ).stdout


def _numbers(count: int, first: int = 0) -> str:
    return " ".join(map(str, range(first, first + count)))


def _sweep(device: torch.device, out: Path, flags: str) -> str:
    accelerator = "none" if device.type == "cpu" else "auto"
    return _output(
        OGA,
        "sweep",
        "--problem",
        "sines",
        "--accelerator",
        accelerator,
        "--out",
        out,
        *flags.split(),
    )


def start_up(device: torch.device) -> Iterator[str]:
    yield f"oga --help: {timed(partial(_output, OGA, '--help'), 5)[0]:.2f} s"
    imports = timed(partial(_output, sys.executable, "-c", IMPORTS), 5)[0]
    with tempfile.TemporaryDirectory() as directory:
        flags = f"solve --problem sines --dim 2 --neurons 32 --device {device}".split()
        seconds = min(
            timed(partial(_output, OGA, *flags, "--out", Path(directory, name)))[0]
            for name in "abcde"
        )
    yield (
        "a small oga solve: "
        f"{seconds:.2f} s, which is {seconds - imports:.2f} s beyond importing its libraries"
    )


def shards(device: torch.device) -> Iterator[str]:
    times = []
    large = "--dim 4 --quadrature sobol:65536 --dict-size 65536 --neurons 48 --threads 1"
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            _sweep(device, Path(out), f"{large} --shards {count} --workers {count}")
            seconds = pd.read_parquet(Path(out, "steps")).set_index("n").seconds
        # In the first step, the second shard loads its kernels.
        times.append(seconds[48] - seconds[1])
    yield (
        f"N = 65536: one shard {times[0]:.1f} s, two {times[1]:.1f} s: "
        f"{times[0] / times[1]:.2f} times"
    )


def short_runs(device: torch.device) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as out:
        log = _sweep(
            device, Path(out), f"--dim 2 --neurons 128 --workers 2 --seeds {_numbers(200)}"
        )
        median = pd.read_parquet(Path(out, "runs")).seconds.median()
    yield f"200 runs of {median:.2f} s: two actors are {re.findall(r'([0-9]+%) busy', log)[0]} busy"


def large_grid(device: torch.device) -> Iterator[str]:
    flags = f"--dim 2 --neurons 4 --dict-size {_numbers(100, 1)} --seeds {_numbers(100)}"
    with tempfile.TemporaryDirectory() as directory:
        out = Path(directory)
        yield (
            "10,000 runs, planned: "
            f"{timed(partial(_sweep, device, out, f'{flags} --dry-run'))[0]:.1f} s"
        )
        _fill(out, oga.Sweep("sines", 4, dim=2, dict_size=range(1, 101), seeds=range(100)))
        seconds, log = timed(partial(_sweep, device, out, flags))
    assert "10000 already done" in log
    yield f"10,000 runs, complete, verified and summarised: {seconds:.1f} s"


def _fill(out: Path, sweep: oga.Sweep) -> None:
    """Store one run's files under every id: reading them back costs what real ones would."""
    tasks = plan([sweep]).tasks
    folder = Folder(out)
    folder.check_writable()
    record = Record.of_run(
        tasks[0], complete_run(tasks[0].problem, tasks[0].settings, torch.device("cpu"))
    )
    for task in tasks:
        record.save(folder, task, 1.0)
