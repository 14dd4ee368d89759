"""What each actor asks Ray for, and how many such actors the cluster can hold."""

from dataclasses import dataclass, replace
from typing import Any

import ray

from oga_ray.api.discretisations import adapts, cost_of
from oga_ray.api.gpu_model import FAST_PEAK, GpuModel, peak_of
from oga_ray.api.task import Task
from oga_ray.service.options import Options

GPU_TYPE = "accelerator_type:"
GPU_LABEL = "ray.io/accelerator-type"


def node_resources() -> list[dict[str, float]]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def gpu_types_of(node: dict[str, float]) -> list[str]:
    return [name.removeprefix(GPU_TYPE) for name in node if name.startswith(GPU_TYPE)]


@dataclass(frozen=True)
class Placement:
    """The cores and the share of a GPU that each actor of a sweep asks for."""

    threads: int = 1
    actors_per_gpu: int = 0  # 0 on the CPU.
    gpu_types: tuple[str, ...] = ()  # Those that will do. Without any, every GPU does.

    @classmethod
    def choose(cls, options: Options, runs: int) -> "Placement":
        nodes = node_resources()
        accelerator = options.accelerator.lower()
        if accelerator == "auto" and any(node.get("GPU") for node in nodes):
            fast = {
                name for node in nodes for name in gpu_types_of(node) if peak_of(name) >= FAST_PEAK
            }
            return cls(options.threads or 1, options.actors_per_gpu, tuple(sorted(fast)))
        if accelerator == "any":
            return cls(options.threads or 1, options.actors_per_gpu)
        if accelerator not in ("auto", "none"):
            if options.accelerator.islower():
                name = options.accelerator.upper()
            else:
                name = options.accelerator
            return cls(options.threads or 1, options.actors_per_gpu, (name,))
        if options.threads:
            return cls(options.threads)
        # Whole runs side by side scale better than threads, so threads get only the cores that are
        # over.
        cores = [int(node["CPU"]) for node in nodes if node.get("CPU", 0) >= 1]
        actors = min(options.workers or runs * options.group_size, runs * options.group_size)
        threads = min(cores, default=1)
        while threads > 1 and sum(count // threads for count in cores) < actors:
            threads -= 1
        return cls(threads)

    @property
    def device(self) -> str:
        return "cuda" if self.actors_per_gpu else "cpu"

    def request(self) -> dict[str, Any]:
        """Return the options of an actor."""
        request: dict[str, Any] = {"num_cpus": self.threads}
        if self.actors_per_gpu:
            request["num_gpus"] = 1 / self.actors_per_gpu
        if len(self.gpu_types) == 1:
            request["accelerator_type"] = self.gpu_types[0]
        elif self.gpu_types:
            request["label_selector"] = {GPU_LABEL: f"in({','.join(self.gpu_types)})"}
        return request

    def slowest_gpu(self) -> str:
        """Return the type that a run's other shards would wait for.

        A GPU that has no type is taken for an A100.
        """
        types = self.gpu_types or [name for node in node_resources() for name in gpu_types_of(node)]
        return min(types, key=peak_of, default="A100")

    def room(self, node: dict[str, float]) -> int:
        room = int(node.get("CPU", 0) // self.threads)
        if self.gpu_types and not set(self.gpu_types) & set(gpu_types_of(node)):
            return 0
        if self.actors_per_gpu:
            return min(room, int(node.get("GPU", 0)) * self.actors_per_gpu)
        return room

    def __str__(self) -> str:
        cores = f"{self.threads} CPU core{'s' * (self.threads > 1)}"
        share = "one" if self.actors_per_gpu == 1 else f"1/{self.actors_per_gpu}"
        gpu = " ".join(filter(None, (share, " or ".join(self.gpu_types), "GPU")))
        return f"{gpu} and {cores}" if self.actors_per_gpu else cores


def placed(tasks: list[Task], options: Options) -> dict[Placement, list[Task]]:
    """Share the tasks between the GPUs, if the options give any, and the cores beside them.

    A GPU that the user has asked for gets all runs of ridges. Otherwise the cost model decides.
    """
    first = Placement.choose(options, len(tasks))
    if first.device == "cpu":
        return {first: tasks}
    gpu = GpuModel.load(first.slowest_gpu())
    is_asked_for = options.accelerator.lower() != "auto"
    on_gpus = []
    on_cores = []
    for task in tasks:
        if (is_asked_for and not adapts(task.problem, task.settings)) or gpu.beats_an_actor(
            cost_of(task.problem, task.settings), first.threads
        ):
            on_gpus.append(task)
        else:
            on_cores.append(task)
    if on_gpus:
        return {first: on_gpus, Placement(first.threads): on_cores}
    return {first: [], Placement.choose(replace(options, accelerator="none"), len(tasks)): tasks}


def describe_cluster() -> str:
    nodes = node_resources()
    gpus = []
    for node in nodes:
        kind = next(iter(gpu_types_of(node)), "untyped")
        gpus += [kind] * int(node.get("GPU", 0))
    listed = ", ".join(f"{gpus.count(kind)} {kind}" for kind in sorted(set(gpus))) or "no"
    return (
        f"{len(nodes)} node(s) with {sum(node.get('CPU', 0) for node in nodes):g} "
        f"CPU core(s) and {listed} GPU(s)"
    )
