"""How time and memory grow. Each run has a process of its own, so that its peak
memory is its own.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from benchmarks.timing import timed_solve


def _measure(device: torch.device, **run: Any) -> tuple[float, float]:
    """Return the seconds, and the peak in megabytes above that of the libraries and kernels."""
    words = [sys.executable, "-m", "benchmarks.scaling", json.dumps(run | {"device": str(device)})]
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


def growth(device: torch.device) -> Iterator[str]:
    common = {
        "name": "sines",
        "neurons": 32,
        "activation": "relu2",
        "dict_size": 2048,
        "repeats": 3,
    }
    changes: list[tuple[dict[str, Any], dict[str, dict[str, Any]]]] = [
        ({"dim": 3, "quadrature": "gauss:20x3"}, {"10 M": {"quadrature": "gauss:43x3"}}),
        (
            {"dim": 4, "quadrature": "sobol:131072"},
            {"10 M": {"quadrature": "sobol:1310720"}, "d = 10": {"dim": 10}},
        ),
    ]
    for base, own in changes:
        seconds, memory = _measure(device, **common | base)
        yield f"{base}, N = 2048, n = 32: {seconds:.2f} s, {memory:.0f} MB"
        for label, change in (
            own | {"10 N": {"dict_size": 20480}, "10 n": {"neurons": 320}}
        ).items():
            more_seconds, more_memory = _measure(device, **common | base | change)
            yield f"  {label}: {more_seconds / seconds:.1f} times the time, {more_memory:.0f} MB"


def large_dictionary(device: torch.device) -> Iterator[str]:
    run = {
        "name": "gaussian",
        "dim": 10,
        "neurons": 16,
        "activation": "relu4",
        "quadrature": "sobol:1048576",
    }
    yield "10D, 2^20 points, N = 16384, n = 16: {:.1f} s, {:.0f} MB".format(
        *_measure(device, **run, dict_size=16384)
    )
    for size in (2**16, 2**22):
        seconds, memory = _measure(device, name="sines", dim=2, neurons=3, dict_size=size)
        yield f"2D, N = {size}, n = 3: {seconds:.1f} s, {memory:.0f} MB"


def peak_bytes(device: str) -> int:
    if device != "cpu":
        return torch.cuda.max_memory_allocated()
    # Not getrusage, whose peak starts at that of the parent process.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    run = json.loads(sys.argv[1])
    tiny = {
        "neurons": 1,
        "repeats": 1,
        "dict_size": 256,
        "quadrature": "gauss:4x3" if run["dim"] < 4 else "sobol:4096",
    }
    timed_solve(**run | tiny)
    Path("/proc/self/clear_refs").write_text("5")  # Lowers the peak to the present size.
    resting = peak_bytes(run["device"])
    timed_once = timed_solve(**run | {"repeats": 1})[0]
    megabytes = (peak_bytes(run["device"]) - resting) / 1e6
    print(json.dumps([timed_solve(**run)[0] if "repeats" in run else timed_once, megabytes]))
