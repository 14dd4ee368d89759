"""Ray's autoscaler, on its fake provider: each node is a raylet on this machine, which the provider
starts and ends.

Ray's `AutoscalingCluster` is not used, as it ends every Ray process on the machine by name.
"""

import contextlib
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from oga_ray.service.cluster import privacy
from oga_ray.service.cluster.head import is_listening
from oga_ray.store.folder import Folder
from oga_ray.store.status import read_statuses
from tests.servers.conftest import other_processes
from tests.support import BIN, environment, flags, wait_until

HEAD = "f" * 51 + "00000"  # The provider's id for it.
A100 = {"CPU": 1, "GPU": 1, "accelerator_type:A100": 1, "object_store_memory": 10**8}
CONFIGURATION = {
    "cluster_name": "fake",
    "max_workers": 3,
    "idle_timeout_minutes": 0.2,
    "upscaling_speed": 1.0,
    "provider": {
        # As "fake_multinode" it would need a file of defaults, which Ray's wheel lacks.
        "type": "external",
        "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
        "head_node_id": HEAD,
        "launch_multiple": True,
        "gcs_address": "127.0.0.1:6379",
    }
    | dict.fromkeys(
        ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True
    ),
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "a100": {
            "resources": A100,
            "labels": {"ray.io/accelerator-type": "A100"},
            "node_config": {},
        }
        | {"min_workers": 0, "max_workers": 3},
    },
    **{name: {} for name in ("auth", "docker", "file_mounts")},
    **{f"{name}_commands": [] for name in "initialization setup head_setup worker_setup".split()},
    **{
        name: []
        for name in ("head_start_ray_commands", "worker_start_ray_commands", "cluster_synced_files")
    },
}


def workers():
    """The raylets of the provider's nodes. All processes in this namespace are the test's own."""
    return [
        each
        for each in other_processes()
        if "accelerator_type:A100" in " ".join(each.info["cmdline"])
    ]


@pytest.fixture(scope="module")
def directory():
    with tempfile.TemporaryDirectory(prefix="oga-", dir="/tmp", ignore_cleanup_errors=True) as name:
        yield Path(name)


@pytest.fixture(scope="module")
def client(directory, serve):
    (configuration := directory / "autoscaler.json").write_text(json.dumps(CONFIGURATION))
    private = privacy.private_environment(directory, privacy.write_token(directory / "token"))
    fake = {
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    fake |= {"RAY_CLOUD_INSTANCE_ID": HEAD, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": HEAD}
    start = (
        "start --head --block --disable-usage-stats "
        "--node-ip-address=127.0.0.1 --num-cpus=0 --include-dashboard=0"
    )
    head = serve(
        BIN / "ray",
        *start.split(),
        "--autoscaling-config",
        configuration,
        env=environment(**private, **fake),
    )
    wait_until(
        lambda: head.poll() or (is_listening(6379) and "runtime started" in head.log.read_text())
    )
    assert head.poll() is None, head.log.read_text()
    joining = ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN_PATH", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
    yield environment(RAY_ADDRESS="127.0.0.1:6379", **{name: private[name] for name in joining})
    head.terminate()
    head.wait()
    for process in other_processes():  # The provider leaves the log monitor of each of its nodes.
        if str(directory) in " ".join(process.info["cmdline"]):
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGTERM)


def test_a_sweep_scales_from_no_gpu_survives_a_lost_node_and_lets_them_go(
    client, background, tmp_path
):
    out = tmp_path / "out"
    gate = tmp_path / "gate"
    grid = flags(
        "sweep --problem gabor --neurons 512 --dict-size 32 --quadrature sobol:4096 --seeds 0..4"
    )

    def running():
        return [label for status in read_statuses(Folder(out)).values() for label in status.running]

    assert not workers()
    env = client | {"GATE": str(gate), "PAUSE": "0.2"}
    sweep = background(
        sys.executable,
        "-m",
        "tests.service.cluster.paced",
        *grid,
        "--accelerator",
        "A100",
        "--out",
        out,
        env=env,
    )
    sweep.wait_for("one A100 GPU and 1 CPU core, and the cluster has room for 0")
    sweep.wait_for(
        lambda: len(running()) == 3 and not any(label.endswith("n = 0") for label in running())
    )
    assert len(workers()) == 3

    os.kill((lost := workers()[0]).pid, signal.SIGKILL)
    sweep.wait_for("trying again from n = ")
    sweep.wait_for(lambda: len(workers()) == 3 and lost not in workers())
    gate.touch()
    assert "5 done" in sweep.finish()
    assert sorted(pd.read_parquet(out / "runs").attempts) == [1, 1, 1, 1, 2]
    wait_until(lambda: not workers())
