import re
import runpy
import sys

import pandas as pd

import oga_ray as oga
from tests.support import (
    ROOT,
    compute_in_process,
    flags,
    same_networks,
    snapshot_sizes,
    store_without_ray,
)

PACED = [sys.executable, "-m", "tests.service.cluster.paced", "sweep"]


def test_a_run_outlives_its_node_and_its_driver(nodes, background, tmp_path):
    spare, _ = (nodes.order("add", 1) for _ in range(2))
    out = tmp_path / "out"
    env = nodes.env | {"GATE": str(tmp_path / "gate"), "PAUSE": "0.3"}
    grid = flags(
        "--problem neumann-cosines --dim 2 --preset accurate --neurons 24 --threads 1 --seeds 0 1"
    )
    sweep = background(*PACED, *grid, "--out", out, env=env)
    sweep.wait_for(lambda: len(sizes := snapshot_sizes(out)) == 2 and min(sizes) > 8)
    nodes.order("remove", spare)
    sweep.wait_for("trying again from n = ")
    sweep.process.kill()
    sweep.process.wait()
    assert pd.read_parquet(out / "steps").empty and not list((out / "runs").iterdir())
    torn = min(out.glob("_snapshots/*.snapshot"))
    torn.write_bytes(torn.read_bytes()[:-100])

    (tmp_path / "gate").touch()
    output = background(*PACED, *grid, "--out", out, env=env).finish()
    assert int(re.search(r"continuing from its snapshot, at n = (\d+)", output)[1]) > 8
    assert f"ignoring _snapshots/{torn.name}, and starting again: it is torn" in output
    assert sorted(pd.read_parquet(out / "runs").attempts) == [1, 2]
    assert not snapshot_sizes(out)

    store_without_ray(
        oga.Sweep("neumann-cosines", 24, dim=2, preset="accurate", seeds=[0, 1]), tmp_path / "calm"
    )
    assert same_networks(out, tmp_path / "calm")


def test_an_optimisation_outlives_its_driver(nodes, background, tmp_path, monkeypatch):
    nodes.order("add", 2)
    out = tmp_path / "out"
    words = [sys.executable, "sweeps/fin.py", "--maximise", "flow", "--subject-to", "mass <= 0.2"]
    words += flags("--runs 12 --workers 2 --out", out)
    killed = background(*words, env=nodes.env)
    killed.wait_for(lambda: len(list(out.glob("runs/*.parquet"))) >= 7)
    killed.process.kill()
    killed.process.wait()
    before = {path: path.read_bytes() for path in out.glob("runs/*.parquet")}
    assert len(before) < 12

    output = background(*words, env=nodes.env).finish()
    assert sum(map(int, re.findall(r"(\d+) to compute", output))) == 12 - len(before)
    assert all(path.read_bytes() == data for path, data in before.items())

    compute_in_process(monkeypatch)
    study = runpy.run_path(str(ROOT / "sweeps/fin.py"))["study"]
    calm = oga.optimise(
        study, tmp_path / "calm", maximise="flow", subject_to="mass <= 0.2", runs=12
    )
    assert repr(calm) in output
    assert same_networks(out, tmp_path / "calm")
