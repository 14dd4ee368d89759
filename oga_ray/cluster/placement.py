"""What each actor asks Ray for, and how many such actors the cluster can hold."""

from dataclasses import dataclass
from typing import Any

import ray

from oga_ray.options import Options

GPU_TYPE = "accelerator_type:"


def node_resources() -> list[dict[str, float]]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


@dataclass(frozen=True)
class Placement:
    threads: int = 1
    actors_per_gpu: int = 0  # 0 on the CPU.
    gpu_type: str | None = None

    @classmethod
    def choose(cls, options: Options, runs: int) -> "Placement":
        nodes, accelerator = node_resources(), options.accelerator
        if accelerator.lower() == "auto":
            has_gpu = any(node.get("GPU") for node in nodes)
            accelerator = "A100" if any(f"{GPU_TYPE}A100" in node for node in nodes) else "any" if has_gpu else "none"
        if accelerator.lower() == "any":
            return cls(options.threads or 1, options.actors_per_gpu)
        if accelerator.lower() != "none":
            name = accelerator.upper() if accelerator.islower() else accelerator
            return cls(options.threads or 1, options.actors_per_gpu, name)
        if options.threads:
            return cls(options.threads)
        # Whole runs side by side scale better than threads, so threads get only the cores that are over.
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
        gpus = {"num_gpus": 1 / self.actors_per_gpu, "accelerator_type": self.gpu_type} if self.actors_per_gpu else {}
        return {"num_cpus": self.threads, **gpus}

    def room(self, node: dict[str, float]) -> int:
        room = int(node.get("CPU", 0) // self.threads)
        if self.gpu_type and f"{GPU_TYPE}{self.gpu_type}" not in node:
            return 0
        return min(room, int(node.get("GPU", 0)) * self.actors_per_gpu) if self.actors_per_gpu else room

    def __str__(self) -> str:
        cores = f"{self.threads} CPU core{'s' * (self.threads > 1)}"
        share = "one" if self.actors_per_gpu == 1 else f"1/{self.actors_per_gpu}"
        gpu = " ".join(filter(None, (share, self.gpu_type, "GPU")))
        return f"{gpu} and {cores}" if self.actors_per_gpu else cores


def describe_cluster() -> str:
    nodes, gpus = node_resources(), []
    for node in nodes:
        kind = next((name.removeprefix(GPU_TYPE) for name in node if name.startswith(GPU_TYPE)), "untyped")
        gpus += [kind] * int(node.get("GPU", 0))
    listed = ", ".join(f"{gpus.count(kind)} {kind}" for kind in sorted(set(gpus))) or "no"
    return f"{len(nodes)} node(s) with {sum(node.get('CPU', 0) for node in nodes):g} CPU core(s) and {listed} GPU(s)"
