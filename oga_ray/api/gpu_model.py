"""How long a run takes on a GPU: its launches, its waits for the host, and its arithmetic."""

import contextlib
import json
import math
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from oga_ray.ridges.greedy.cost import Cost

# The seconds for CUDA's context and for loading the kernels. They are assumed, not measured.
START_UP = 3.0
USEFUL_CORES = 8  # The most cores that one run on the host is assumed to keep busy.
# The makers' peak rates in float64 without tensor cores, in TFLOP/s.
PEAKS = {
    "P100": 4.7,
    "V100": 7.0,
    "A30": 5.2,
    "A100": 9.7,
    "A800": 9.7,
    "H100": 26.0,
    "H200": 30.0,
    "GH200": 34.0,
    "B200": 37.0,
    "GB200": 40.0,
    "L40": 1.4,
    "L40S": 1.4,
}
# The peak rate of any other card. Those for graphics have a 32nd or a 64th of their rate in
# float32.
OTHER_PEAK = 0.5
FAST_PEAK = 4.0  # From here on, a card is made for float64.


def card_of(name: str) -> str:
    """Return the type of a GPU as Ray names it, such as A100 for "NVIDIA A100-SXM4-40GB"."""
    match = re.search(r"\b[A-Z]{1,2}\d+[A-Z]?\b", name)
    return match[0] if match else name


def peak_of(name: str) -> float:
    """Return the rate in float64 of a GPU with this name, in TFLOP/s."""
    return PEAKS.get(card_of(name), OTHER_PEAK)


@dataclass(frozen=True)
class GpuModel:
    """The constants of a GPU's speed.

    The defaults are assumptions for an A100. `oga doctor` measures a GPU, and keeps its constants
    for its type.
    """

    launch: float = 1.5e-5  # Seconds for each operation, with Python's share.
    wait: float = 3e-5  # Seconds for each time that the host waits for a result.
    dense_speed: float = 50.0  # Of the kernels on scattered points, as a number of CPU cores.
    line_speed: float = 20.0  # The same for those that sum along the lines of a grid.

    @staticmethod
    def path(name: str) -> Path:
        """Return the file with the measured constants of a GPU with this name."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        card = re.sub(r"\W+", "-", card_of(name))
        return cache / "oga-ray" / f"gpu-{card}.json"

    @classmethod
    def load(cls, name: str) -> "GpuModel":
        """Return the model of a GPU with this name: as measured, or else an A100's, slowed by the
        card's rate in float64.
        """
        with contextlib.suppress(OSError, ValueError, TypeError, RuntimeError):
            model = cls(**json.loads(cls.path(name).read_text()))
            if all(0 < value < math.inf for value in asdict(model).values()):
                return model
        share = min(1.0, peak_of(name) / PEAKS["A100"])
        return cls(dense_speed=share * cls.dense_speed, line_speed=share * cls.line_speed)

    def save(self, name: str) -> None:
        path = self.path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self)))

    def step(self, cost: Cost) -> tuple[float, float]:
        """Return the seconds of one step on the GPU: for the search, and for all the rest."""
        speed = self.line_speed if cost.has_line_sums() else self.dense_speed
        search, rest = cost.step()
        operations, waits = cost.launches()
        return search / speed, rest / speed + operations * self.launch + waits * self.wait

    def beats_the_host(self, cost: Cost) -> bool:
        """Return whether a run ends sooner on the GPU than on this machine's cores."""
        steps = cost.seconds() / math.fsum(cost.step())
        return START_UP + steps * math.fsum(self.step(cost)) < seconds_on_the_host(cost)


def seconds_on_the_host(cost: Cost) -> float:
    """Return a run's time on this machine's cores.

    The user's threads play no part, as the device decides a run's bits.
    """
    return cost.seconds() / min(os.cpu_count() or 1, USEFUL_CORES)
