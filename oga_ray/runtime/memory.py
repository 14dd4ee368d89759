"""How much memory a device has, in bytes."""

import os
from pathlib import Path

import torch


def local_memory() -> float:
    """This machine's memory, or its container's limit."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limit = Path("/sys/fs/cgroup/memory.max")
    return min(memory, int(text)) if limit.exists() and (text := limit.read_text().strip()).isdigit() else memory


def memory_of(device: torch.device) -> float:
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else local_memory()
