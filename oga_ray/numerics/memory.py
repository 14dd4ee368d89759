"""How much memory a device has, in bytes."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

MEMBERSHIPS = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


def local_memory() -> float:
    """Return this machine's memory, or the lowest limit that a container or a Slurm job sets for
    this process.
    """
    return float(min([psutil.virtual_memory().total, *_limits()]))


def _limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of all the groups above it, in either
    version of cgroups.
    """
    if not MEMBERSHIPS.exists():
        return
    for line in MEMBERSHIPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            file = CONTROL_GROUPS / controllers / group / name
            if file.exists() and (text := file.read_text().strip()).isdigit():
                yield int(text)


def memory_of(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return local_memory()
