"""The kernel check on every node of the cluster."""

from typing import Any

import torch

from oga_ray.cluster import connection, privacy
from oga_ray.kernels.selfcheck import check_device

WAIT_SECONDS = 900  # A node may have to compile every kernel first.


def _examine(device: str, threads: int) -> tuple[list[str], bool]:
    privacy.restore_home()
    torch.set_num_threads(threads)
    if device == "cuda" and not torch.cuda.is_available():
        return [f"FAILED: Ray lists a GPU here, but torch {torch.__version__} finds no CUDA device"], False
    return check_device(torch.device(device))


def doctor() -> bool:
    """Print each node's findings. True if all is well."""
    with connection.connected():
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        calls: dict[str, Any] = {}
        for node in ray.nodes():
            cores, gpus = (int(node["Resources"].get(name, 0)) for name in ("CPU", "GPU"))
            if node["Alive"] and (cores or gpus):
                here = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
                task = ray.remote(_examine).options(num_cpus=cores, num_gpus=min(gpus, 1), scheduling_strategy=here)
                title = f"node {node['NodeID'][:8]} at {node['NodeManagerAddress']}: {cores} core(s), {gpus} GPU(s)"
                calls[title] = task.remote("cuda" if gpus else "cpu", max(cores, 1))
        healthy = bool(calls)
        for title, call in calls.items():
            try:
                lines, passed = ray.get(call, timeout=WAIT_SECONDS)
            except ray.exceptions.GetTimeoutError:
                lines, passed = [f"FAILED: no answer in {WAIT_SECONDS} s; is the node busy?"], False
            except ray.exceptions.RayError as error:
                lines, passed = [f"FAILED: {error}"], False
            print(title, *(f"  {line}" for line in lines), sep="\n", flush=True)
            healthy &= passed
        print(
            "All kernels agree with the reference."
            if healthy
            else "Some nodes are not fit for sweeps."
            if calls
            else "No node has a core or a GPU."
        )
        return healthy
