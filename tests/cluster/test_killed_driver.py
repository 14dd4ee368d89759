import re
import sys

import pandas as pd

from tests.support import BIN, flags, same_networks, snapshot_sizes

PACED = [sys.executable, "-m", "tests.cluster.paced", "sweep"]


def test_a_run_outlives_its_driver(nodes, background, tmp_path):
    nodes.order("add", 2)
    out, env = tmp_path / "out", nodes.env | {"GATE": str(tmp_path / "gate"), "PAUSE": "0.1"}
    grid = flags("--problem neumann-cosines --dim 2 --preset accurate --neurons 24 --seeds 0 1")
    sweep = background(*PACED, *grid, "--out", out, env=env)
    sweep.wait_for(lambda: len(sizes := snapshot_sizes(out)) == 2 and min(sizes) > 8)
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

    background(BIN / "oga", "sweep", *grid, "--out", tmp_path / "calm", env=nodes.env).finish()
    assert same_networks(out, tmp_path / "calm")
    assert not (tmp_path / "calm/_snapshots").exists()
