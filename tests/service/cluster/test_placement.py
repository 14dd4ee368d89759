import json
import sys

import pandas as pd
import pytest
import torch

from tests.support import BIN, command

pytestmark = pytest.mark.skipif(
    torch.cuda.is_available(), reason="declares GPUs that must not exist"
)

SMALL = ["--problem", "sines", "--dim", 2, "--neurons", 8]
PLACE = """
import json, ray
from oga_ray.service.cluster.placement import Placement
from oga_ray.service.cluster.pool import Pool
from oga_ray.service.options import Options
ray.init()
assert Placement.choose(Options(threads=2), 100).request()["num_cpus"] == 2
for options in (Options(), Options(accelerator="t4", actors_per_gpu=2)):
    pool = Pool(options.accelerator, Placement.choose(options, 100), options, lambda line: None)
    capacity = pool.capacity
    pool.resize(100)
    for _ in range(capacity):
        pool.admit(ray.wait(list(pool.starting))[0][0])
    assert not ray.wait(list(pool.starting), timeout=1)[0]
    print("FACTS", json.dumps([actor.facts for actor in pool.faulty]))
    pool.close()
"""


@pytest.fixture(scope="module")
def gpu_nodes(nodes):
    return {
        name: nodes.order("add", *node)
        for name, node in {"a": (3, 2, "A100"), "b": (1, 1, "H100"), "t4": (2, 1, "T4")}.items()
    }


def test_actors_land_on_all_the_cards_for_float64_with_a_gpu_each(nodes, gpu_nodes):
    done = command(sys.executable, "-c", PLACE, env=nodes.env)
    assert done.returncode == 0, done.stdout
    default, shared = (
        json.loads(line[6:]) for line in done.stdout.splitlines() if line.startswith("FACTS")
    )
    places = sorted((facts["node"], facts["gpus"]) for facts in default)
    assert places == sorted([(gpu_nodes["a"], "0"), (gpu_nodes["a"], "1"), (gpu_nodes["b"], "0")])
    assert [(facts["node"], facts["gpus"], facts["threads"]) for facts in shared] == [
        (gpu_nodes["t4"], "0", 1)
    ] * 2


def test_a_gpu_actor_without_cuda_fails_clearly(nodes, gpu_nodes, tmp_path):
    done = command(
        BIN / "oga", "sweep", *SMALL, "--accelerator", "T4", "--out", tmp_path, env=nodes.env
    )
    assert done.returncode == 2
    assert "finds no CUDA device" in done.stdout.splitlines()[-1]
    assert not list((tmp_path / "runs").iterdir())


def test_an_unsatisfiable_request_ends_after_the_stated_wait(nodes, gpu_nodes, tmp_path):
    done = command(
        BIN / "oga",
        "sweep",
        *SMALL,
        "--accelerator",
        "H200",
        "--wait",
        2,
        "--out",
        tmp_path,
        env=nodes.env,
    )
    assert done.returncode == 2
    assert "waiting up to 2 s" in done.stdout
    assert "one H200 GPU" in done.stdout.splitlines()[-1]
    assert "2 A100, 1 H100, 1 T4 GPU(s)" in done.stdout.splitlines()[-1]


def test_the_doctor_fails_nodes_whose_gpu_is_missing(nodes, gpu_nodes):
    done = command(BIN / "oga", "doctor", env=nodes.env)
    assert (done.returncode, done.stdout.count("finds no CUDA device")) == (1, 3)


def test_auto_takes_the_cores_and_no_gpu(nodes, gpu_nodes, tmp_path):
    words = [
        "--problem",
        "sines",
        "--dim",
        1,
        "--seeds",
        0,
        1,
        "--workers",
        1,
        "--accelerator",
        "A100",
    ]
    done = command(BIN / "oga", "sweep", *words, "--out", tmp_path, env=nodes.env)
    assert done.returncode == 0, done.stdout
    assert "2 run(s) take the cores" in done.stdout
    assert pd.read_parquet(tmp_path / "runs").device.tolist() == ["cpu"] * 2


BESIDE = """
import sys, ray
import oga_ray as oga
from oga_ray.api.gpu_model import GpuModel
from oga_ray.service.cluster import driver, pool, worker

class WithoutCuda(worker.Worker):
    def __init__(self, name, device, *others):
        super().__init__(name, "cpu", *others)

def receive(self, call, usual=driver.Driver._receive):
    job = self._active[call]
    claimed = [lane.pool.claimed for lane in self._lanes]
    print("RAN", job.task.settings.neurons, "-gpu-" in job.group[0].name, claimed)
    usual(self, call)

pool.RemoteWorker = ray.remote(WithoutCuda)
driver.Driver._receive = receive
GpuModel.beats_an_actor = lambda self, cost, threads: cost.settings.neurons > 8
runs = oga.run_sweep(oga.Sweep("sines", [7, 8, 9], dim=1), sys.argv[1], workers=2, shards=1)
assert (runs.status == "done").all()
"""


def test_small_runs_take_the_cores_beside_a_large_one_on_a_gpu(nodes, gpu_nodes, tmp_path):
    done = command(sys.executable, "-c", BESIDE, tmp_path, env=nodes.env)
    assert done.returncode == 0, done.stdout
    lines = [line for line in done.stdout.splitlines() if line.startswith("RAN")]
    assert lines[0].endswith("[1, 1]")
    assert sorted(line.split()[1:3] for line in lines) == [
        ["7", "False"],
        ["8", "False"],
        ["9", "True"],
    ]
