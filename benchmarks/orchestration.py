"""What surrounds the solver: start-up, planning, actors and shards."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import oga_ray as oga
from benchmarks.timing import timed
from oga_ray.solver.result import complete_run
from oga_ray.store.folder import Folder
from oga_ray.sweep.grid import plan
from oga_ray.sweep.records import Record

OGA = Path(sys.executable).with_name("oga")


def _output(*words: Any) -> str:
    return subprocess.run(list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True).stdout


def start_up(device: torch.device) -> Iterator[str]:
    yield f"oga --help: {timed(partial(_output, OGA, '--help'), 5)[0]:.2f} s"
    imports = timed(partial(_output, sys.executable, "-c", "import torch, numba, pandas, pyarrow.parquet"), 5)[0]
    with tempfile.TemporaryDirectory() as out:
        solve = [
            OGA,
            "solve",
            "--problem",
            "sines",
            "--dim",
            2,
            "--neurons",
            32,
            "--device",
            device,
            "--out",
            out,
        ]
        seconds = timed(partial(_output, *solve), 5)[0]
    yield f"a small oga solve: {seconds:.2f} s, which is {seconds - imports:.2f} s beyond importing its libraries"


def cluster(device: torch.device) -> Iterator[str]:
    sweep = [OGA, "sweep", "--problem", "sines", "--accelerator", "none" if device.type == "cpu" else "auto"]
    with tempfile.TemporaryDirectory() as directory:
        out = Path(directory)
        large = [*sweep, "--dim", 4, "--quadrature", "sobol:65536", "--dict-size", 65536, "--neurons", 24]
        times = []
        for shards in (1, 2):
            _output(*large, "--shards", shards, "--workers", shards, "--threads", 1, "--out", out / str(shards))
            times.append(pd.read_parquet(out / str(shards) / "steps").seconds.max())
        yield f"N = 65536: one shard {times[0]:.1f} s, two {times[1]:.1f} s: {times[0] / times[1]:.2f} times"

        log = _output(
            *sweep,
            "--dim",
            2,
            "--neurons",
            128,
            "--workers",
            2,
            "--seeds",
            *range(200),
            "--out",
            out / "short",
        )
        busy = re.findall(r"with (\S+) actor", log)[0]
        median = pd.read_parquet(out / "short/runs").seconds.median()
        yield f"200 runs of {median:.2f} s: two actors are {float(busy) / 2:.0%} busy"

        many = [
            *sweep,
            "--dim",
            2,
            "--neurons",
            4,
            "--dict-size",
            *range(1, 101),
            "--seeds",
            *range(100),
            "--out",
            out / "many",
        ]
        yield f"10,000 runs, planned: {timed(partial(_output, *many, '--dry-run'))[0]:.1f} s"
        _fill(out / "many", oga.Sweep("sines", 4, dim=2, dict_size=range(1, 101), seeds=range(100)))
        seconds, log = timed(partial(_output, *many))
        assert "10000 already done" in log
        yield f"10,000 runs, complete, verified and summarised: {seconds:.1f} s"


def _fill(out: Path, sweep: oga.Sweep) -> None:
    """Store one run's files under every id: reading them back costs what real ones would."""
    tasks, folder = plan([sweep]).tasks, Folder(out)
    folder.check_writable()
    record = Record.of_run(tasks[0], complete_run(tasks[0].problem, tasks[0].settings, torch.device("cpu")))
    for task in tasks:
        record.save(folder, task, 1.0)
