"""The tests share one cluster: its first node arrives in the first of them."""

import sys

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.store.folder import Folder
from oga_ray.store.status import read_statuses
from tests.support import BIN, assert_same_results, command, flags

# Short slices, so that short runs leave snapshots too.
SWEEP = [
    sys.executable,
    "-c",
    (
        "import sys, oga_ray.cli as c, oga_ray.service.cluster.driver as d; "
        "d.SLICE_SECONDS = 0.1; sys.exit(c.main())"
    ),
    "sweep",
]
TROUBLE = """
import os, sys, pathlib, oga_ray as oga
driver, flag = os.getpid(), pathlib.Path(sys.argv[1])
def trouble(name, act):
    def target(x):
        if os.getpid() != driver:
            act()
        return x[:, 0] ** len(name)
    return oga.Problem([[0, 1]], target=target, name=name)
def once():
    if not flag.exists():
        flag.touch()
        raise MemoryError("no room")
problems = [trouble("deadly", lambda: os._exit(9)), trouble("raising", lambda: 1 / 0)]
problems += [trouble("tight", once), "gabor"]
sys.exit(oga.run_cli(oga.Sweep(problems, 8), "unused", argv=sys.argv[2:]))
"""


def is_mid_run(out):
    statuses = read_statuses(Folder(out)).values()
    return any(
        not label.endswith("n = 0")
        for status in statuses
        if status.is_live
        for label in status.running
    )


def test_the_pool_grows_from_zero_with_the_cluster(nodes, background, tmp_path):
    sweep = background(
        BIN / "oga", "sweep", "--problem", "gabor", "--neurons", 8, "--out", tmp_path, env=nodes.env
    )
    sweep.wait_for("for it to grow")
    nodes.order("add", 3)
    assert "1 done" in sweep.finish()


@pytest.fixture
def cores(nodes, request):
    """Three cores, also when a test runs alone."""
    if not any("from_zero" in item.name for item in request.session.items) and not hasattr(
        nodes, "grown"
    ):
        nodes.grown = nodes.order("add", 3)
    return nodes


def test_shards_choose_the_same_neurons_even_when_one_is_killed(cores, background, tmp_path):
    grid = flags("--problem sines --dim 4 --dict-size 4096 --neurons 80 --quadrature sobol:65536")
    alone = flags("--shards 1 --threads 1 --out", tmp_path / "1")
    background(*SWEEP, *grid, *alone, env=cores.env).finish()
    out = tmp_path / "3"
    sweep = background(*SWEEP, *grid, "--shards", 3, "--out", out, env=cores.env)
    sweep.wait_for(lambda: is_mid_run(out))
    (status,) = read_statuses(Folder(out)).values()
    leader = status.running[0].partition(" on ")[2].partition(",")[0]
    cores.order("kill", next(pid for name, pid in cores.order("actors").items() if name != leader))
    assert "lost the shard" in sweep.finish()
    assert_same_results(tmp_path / "1", out)


def test_many_sharded_runs_on_a_small_pool_and_two_drivers_on_one_folder(
    cores, background, tmp_path
):
    grid = flags(
        "--problem gabor --dict-size 600 --neurons 16 --seeds",
        *range(24),
        "--out",
        tmp_path / "out",
    )
    sharded = background(*SWEEP, *grid, "--shards", 2, "--workers", 2, env=cores.env)
    plain = background(*SWEEP, *grid, "--shards", 1, "--workers", 3, env=cores.env)
    assert "24 done" in sharded.finish()
    assert "24 done" in plain.finish()
    runs = oga.run_sweep(
        oga.Sweep("gabor", 16, dict_size=600, seeds=range(24)), tmp_path / "out", dry_run=True
    )
    assert set(runs.status) == {"done"}
    assert not pd.read_parquet(tmp_path / "out/steps").duplicated(["run_id", "n"]).any()


def test_bad_runs_are_recorded_while_the_others_go_on(cores, tmp_path):
    words = [sys.executable, "-c", TROUBLE, tmp_path / "flag", "--out", tmp_path / "out"]
    done = command(*words, "--retries", 1, env=cores.env)
    runs = pd.read_parquet(tmp_path / "out/runs").set_index("problem")
    assert done.returncode == 1, done.stdout
    assert runs.status.to_dict() == {
        "deadly": "failed",
        "raising": "failed",
        "tight": "done",
        "gabor": "done",
    }
    assert runs.attempts.to_dict() == {"deadly": 2, "raising": 1, "tight": 2, "gabor": 1}
    assert "worker died" in runs.error["deadly"]
    assert "ZeroDivisionError" in runs.error["raising"]

    again = command(*words, "--retries", 0, "--max-failures", 1, "--workers", 1, env=cores.env)
    assert again.returncode == 1
    assert "2 already done, 2 to compute" in again.stdout
    assert again.stdout.count("FAILED") == 1


def test_a_full_disk_leaves_a_folder_that_resumes(cores, tmp_path):
    if command(
        "unshare", "--map-root-user", "--mount", "mount", "-t", "tmpfs", "none", tmp_path
    ).returncode:
        pytest.skip("needs to mount a small file system in a namespace")
    small = tmp_path / "small"
    small.mkdir()
    sweep = "oga sweep --problem gabor --neurons 8 --workers 1 --seeds 0 1 2 3 4 5 6 7 --out"
    script = (
        f"mount -t tmpfs -o size=160k none {small}; {sweep} {small}; "
        f"echo status $?; cp -r {small} {tmp_path}/large"
    )
    full = command(
        "unshare", "--map-root-user", "--mount", "sh", "-c", script, env=cores.env
    ).stdout
    assert "No space left" in full
    assert full.endswith("status 1\n")
    kept = len(pd.read_parquet(tmp_path / "large/runs"))
    assert 0 < kept < 8
    resumed = command(*sweep.split(), (tmp_path / "large").as_uri(), env=cores.env)
    assert f"{kept} already done" in resumed.stdout
    assert pd.read_parquet(tmp_path / "large/steps").run_id.nunique() == 8
