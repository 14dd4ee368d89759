"""How long a run takes on a GPU: its launches, its waits for the host, and its arithmetic."""

import contextlib
import json
import math
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from oga_ray.adaptive.cost import AdaptiveCost
from oga_ray.ridges.greedy.cost import Cost

# The seconds for CUDA's context and for loading the kernels. They are assumed, not measured.
START_UP = 3.0
LEAST_GAIN = 3.0  # A node has several cores for each GPU, so a smaller gain is no reason to wait.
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
    # The same for the matrices of `auto`. No gain is assumed until it has been measured.
    stage_speed: float = 1.0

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
        search, rest = cost.step()
        if isinstance(cost, AdaptiveCost):
            speed = 1 / _left_of(cost, self.stage_speed)
        else:
            speed = self.line_speed if cost.has_line_sums() else self.dense_speed
        operations, waits = cost.launches()
        return search / speed, rest / speed + operations * self.launch + waits * self.wait

    def seconds(self, cost: Cost) -> float:
        """Return the seconds of a whole run on the GPU, once that has been started."""
        steps = cost.seconds() / math.fsum(cost.step())
        return steps * math.fsum(self.step(cost))

    def beats_the_host(self, cost: Cost) -> bool:
        """Return whether a run ends sooner on the GPU than on this machine's cores."""
        return START_UP + self.seconds(cost) < seconds_on_the_host(cost)

    def beats_an_actor(self, cost: Cost, threads: int) -> bool:
        """Return whether a run of a sweep is worth a GPU, beside an actor with so many cores."""
        return LEAST_GAIN * self.seconds(cost) < _seconds_on_cores(cost, threads)


def seconds_on_the_host(cost: Cost) -> float:
    """Return a run's time on this machine's cores.

    The user's threads play no part, as the device decides a run's bits.
    """
    return _seconds_on_cores(cost, os.cpu_count() or 1)


def _seconds_on_cores(cost: Cost, cores: int) -> float:
    speed = min(cores, USEFUL_CORES)
    if isinstance(cost, AdaptiveCost):
        return cost.seconds() * _left_of(cost, speed)
    return cost.seconds() / speed


def _left_of(cost: AdaptiveCost, speed: float) -> float:
    """Return the share of a run's time that is left if its matrices take so many times less."""
    serial = cost.serial_seconds() / cost.seconds()
    return serial + (1 - serial) / speed
