"""The kernel check on every node of the cluster."""

import torch

from oga_ray.api.gpu_model import GpuModel
from oga_ray.service.cluster import connection, privacy
from oga_ray.service.devices.examination import Findings, examine, keep

WAIT_SECONDS = 900  # A node may have to compile every kernel first.


def _examine(name: str, threads: int) -> Findings:
    privacy.restore_home()
    torch.set_num_threads(threads)
    return examine(torch.device(name))


def examine_nodes() -> bool:
    """Print each node's findings, and return whether all is well."""
    with connection.connected():
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        calls: dict[str, ray.ObjectRef] = {}
        for node in ray.nodes():
            cores, gpus = (int(node["Resources"].get(name, 0)) for name in ("CPU", "GPU"))
            if node["Alive"] and (cores or gpus):
                here = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
                task = ray.remote(_examine).options(
                    num_cpus=cores, num_gpus=min(gpus, 1), scheduling_strategy=here
                )
                title = (
                    f"node {node['NodeID'][:8]} at {node['NodeManagerAddress']}: "
                    f"{cores} core(s), {gpus} GPU(s)"
                )
                calls[title] = task.remote("cuda" if gpus else "cpu", max(cores, 1))
        healthy = bool(calls)
        measured: list[tuple[str, GpuModel]] = []
        for title, call in calls.items():
            try:
                findings: Findings = ray.get(call, timeout=WAIT_SECONDS)
            except ray.exceptions.GetTimeoutError:
                findings = Findings(
                    [f"FAILED: no answer in {WAIT_SECONDS} s; is the node busy?"], is_sound=False
                )
            except ray.exceptions.RayError as error:
                findings = Findings([f"FAILED: {error}"], is_sound=False)
            print(title, *(f"  {line}" for line in findings.lines), sep="\n", flush=True)
            healthy &= findings.is_sound
            measured += findings.models.items()
        # Of several GPUs with one name the slowest counts, as a run's other shards would wait for
        # it.
        keep(dict(sorted(measured, key=lambda pair: -pair[1].dense_speed)))
        fault = "Some nodes are not fit for sweeps." if calls else "No node has a core or a GPU."
        print("All kernels agree with the reference." if healthy else fault)
        return healthy
