import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import torch

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.api.records import Record
from oga_ray.api.solving import complete_run
from oga_ray.numerics import team
from oga_ray.service.cluster.session import Session
from oga_ray.service.sweep.grid import plan
from oga_ray.settings import Settings
from oga_ray.store.folder import Folder
from oga_ray.store.migration import prepare

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
CPU = torch.device("cpu")


def environment(**extra):
    return os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | extra


def share_compiled_kernels(package):
    """Give a copy of the package this checkout's kernel cache.

    Numba checks that the sources are the same.
    """
    for path in (ROOT / "oga_ray").rglob("*.nb[ci]"):
        target = package / path.relative_to(ROOT / "oga_ray")
        target.parent.mkdir(exist_ok=True)
        shutil.copy(path, target)


def flags(text, *more):
    return [*text.split(), *more]


def command(*words, env=None, cwd=ROOT, timeout=400):
    """Run to the end, with stdout and stderr together in `stdout`."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(
        list(map(str, words)), env=env or environment(), cwd=cwd, timeout=timeout, **pipes
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return value


def dirichlet(value):
    return {"type": "dirichlet", "value": value}


def neumann(value):
    return {"type": "neumann", "value": value}


@contextlib.contextmanager
def on_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    # As other work with torch can leave them.
    team.on_each_thread(lambda: torch.set_num_threads(count), count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def quiet_solve(problem, neurons=None, **settings):
    """For runs that may warn: the result has the texts."""
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        return oga.solve(problem, neurons, **settings)


def true_error(result, problem, truth):
    """Relative, in L². `truth` takes the coordinates one by one."""
    domain = definition_of(problem).domain
    unit = torch.rand(
        problem.dim, 20_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    x = domain.box.from_unit(unit[:, domain.contains(unit)])
    expected = torch.as_tensor(truth(*x.T))
    return float((result.network(x) - expected).norm() / expected.norm())


def finished_run(problem, neurons, **settings):
    return complete_run(definition_of(problem), Settings(neurons, **settings), CPU)


def store_without_ray(sweep, out):
    """Compute a sweep in this process. Returns its tasks."""
    folder = Folder(out)
    tasks = plan([sweep]).tasks
    folder.check_writable()
    prepare(folder)
    for task in tasks:
        Record.of_run(task, complete_run(task.problem, task.settings, CPU)).save(folder, task, 1.0)
    return tasks


def compute_in_process(monkeypatch):
    """Let sessions do without Ray. Returns the growing list of the runs that they have made."""
    ids = []

    def compute(self, tasks, folder, progress, snapshots):
        ids.extend(task.run_id for task in tasks)
        runs = ((task, complete_run(task.problem, task.settings, CPU)) for task in tasks)
        return [Record.of_run(task, run).save(folder, task, 1.0) for task, run in runs]

    monkeypatch.setattr(Session, "_compute", compute)
    monkeypatch.setattr(Session, "room_on_cores", lambda self: 2)
    return ids


def without_timings(out, table):
    frame = pd.read_parquet(Path(out) / table)
    frame = frame.drop(
        columns=["seconds", "setup_seconds", "attempts", "finished", "steps_checksum"],
        errors="ignore",
    )
    return frame.sort_values([c for c in ("run_id", "n", "neuron") if c in frame]).reset_index(
        drop=True
    )


def assert_same_results(ours, theirs):
    for table in ("steps", "runs", "networks"):
        pd.testing.assert_frame_equal(
            without_timings(ours, table), without_timings(theirs, table), check_exact=True
        )


def same_networks(first, second):
    """Bit for bit, in two results folders."""
    own, other = (
        {path.name: path.read_bytes() for path in out.glob("networks/*.parquet")}
        for out in (first, second)
    )
    return bool(own) and own == other


def snapshot_sizes(out):
    """That of the network in each stored snapshot."""
    sizes = []
    for path in out.glob("_snapshots/*.snapshot"):
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            sizes.append(json.loads(file.readline()[8:])["size"])
    return sizes
