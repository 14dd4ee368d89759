import random
import re
from pathlib import Path

import pandas as pd

from tests.support import BIN, flags, same_networks, wait_until

RUNS = 2000
SWEEP = [
    BIN / "oga",
    *flags(f"sweep --problem gabor --neurons 2 --quadrature sobol:512 --seeds 0..{RUNS - 1}"),
]


def stored(out):
    return len(list(out.glob("runs/*.parquet")))


def megabytes(process):
    return (
        int(re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        / 1000
    )


def test_a_sweep_under_random_kills_equals_an_undisturbed_one(nodes, background, tmp_path):
    chance = random.Random(0)
    calm = tmp_path / "calm"
    stormy = tmp_path / "stormy"
    nodes.order("add", 1)
    spare = nodes.order("add", 1)
    sweep = background(*SWEEP, "--out", calm, env=nodes.env)
    memory = []
    for count in (RUNS // 10, RUNS * 9 // 10):
        sweep.wait_for(lambda count=count: stored(calm) >= count)
        memory.append(megabytes(sweep.process))
    sweep.finish()
    assert memory[1] < 1.05 * memory[0], memory

    sweep = background(*SWEEP, "--out", stormy, env=nodes.env)
    victims = ["actor"] * 4 + ["node", "driver"] * 2
    chance.shuffle(victims)
    for victim, count in zip(
        victims, sorted(chance.sample(range(50, RUNS * 3 // 4), len(victims)))
    ):
        count = max(count, stored(stormy) + 1)
        sweep.wait_for(lambda count=count: stored(stormy) >= count)
        if victim == "actor":
            nodes.order(
                "kill",
                chance.choice(sorted(sweep.wait_for(lambda: nodes.order("actors")).values())),
            )
        elif victim == "node":
            nodes.order("remove", spare)
            spare = nodes.order("add", 1)
        else:
            sweep.process.kill()
            wait_until(lambda: not nodes.order("actors"))
            sweep = background(*SWEEP, "--out", stormy, env=nodes.env)
    assert f"{RUNS} done" in sweep.finish()
    runs = pd.read_parquet(stormy / "runs")
    assert len(runs) == runs.run_id.nunique() == RUNS
    assert runs.attempts.max() > 1
    assert same_networks(calm, stormy)
    columns = ["run_id", "status", "n", "l2_error", "estimated_error", "networks_checksum"]
    pd.testing.assert_frame_equal(
        runs[columns], pd.read_parquet(calm / "runs", columns=columns), check_exact=True
    )
