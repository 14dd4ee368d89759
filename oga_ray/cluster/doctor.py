"""The kernel check on every node of the cluster."""

import torch

from oga_ray.api.gpu_model import GpuModel
from oga_ray.cluster import connection, privacy
from oga_ray.cluster.calibration import calibrate, solve_on_both
from oga_ray.kernels.readiness import gpu_fault
from oga_ray.kernels.selfcheck import check_device

WAIT_SECONDS = 900  # A node may have to compile every kernel first.


def _examine(name: str, threads: int) -> tuple[list[str], bool, GpuModel | None]:
    privacy.restore_home()
    torch.set_num_threads(threads)
    if (device := torch.device(name)).type == "cpu":
        return *check_device(device), None
    if fault := gpu_fault(device):
        return [f"FAILED: Ray lists a GPU here, but {fault}"], False, None
    (lines, passed), (line, agrees), (model, timings) = check_device(device), solve_on_both(device), calibrate(device)
    return [*lines, line, *timings], passed and agrees, model


def _keep(models: list[GpuModel]) -> None:
    """That of the slowest GPU, for which a run's other shards would wait."""
    try:
        min(models, key=lambda model: model.dense_speed).save()
        print(f"The cost model's constants are in {GpuModel.path()}.")
    except OSError as error:
        print(f"The cost model's constants could not be kept: {error}")


def doctor() -> bool:
    """Print each node's findings. True if all is well."""
    with connection.connected():
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        calls: dict[str, ray.ObjectRef] = {}
        for node in ray.nodes():
            cores, gpus = (int(node["Resources"].get(name, 0)) for name in ("CPU", "GPU"))
            if node["Alive"] and (cores or gpus):
                here = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
                task = ray.remote(_examine).options(num_cpus=cores, num_gpus=min(gpus, 1), scheduling_strategy=here)
                title = f"node {node['NodeID'][:8]} at {node['NodeManagerAddress']}: {cores} core(s), {gpus} GPU(s)"
                calls[title] = task.remote("cuda" if gpus else "cpu", max(cores, 1))
        healthy, models = bool(calls), []
        for title, call in calls.items():
            try:
                lines, passed, model = ray.get(call, timeout=WAIT_SECONDS)
                models += [model] if model and passed else []
            except ray.exceptions.GetTimeoutError:
                lines, passed = [f"FAILED: no answer in {WAIT_SECONDS} s; is the node busy?"], False
            except ray.exceptions.RayError as error:
                lines, passed = [f"FAILED: {error}"], False
            print(title, *(f"  {line}" for line in lines), sep="\n", flush=True)
            healthy &= passed
        if models:
            _keep(models)
        fault = "Some nodes are not fit for sweeps." if calls else "No node has a core or a GPU."
        print("All kernels agree with the reference." if healthy else fault)
        return healthy
