"""How long a run takes on a GPU: its launches, its waits for the host, and its arithmetic."""

import contextlib
import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from oga_ray.greedy.cost import Cost

START_UP = 3.0  # Seconds for CUDA's context and for loading the kernels. An assumption.


@dataclass(frozen=True)
class GpuModel:
    """The defaults are assumptions. `oga doctor` measures a GPU, and leaves its constants for later commands."""

    launch: float = 1.5e-5  # Seconds for each operation, with Python's share.
    wait: float = 3e-5  # Seconds for each time that the host waits for a result.
    dense_speed: float = 50.0  # Of the kernels on scattered points, as a number of CPU cores.
    line_speed: float = 20.0  # The same for those that sum along the lines of a grid.

    @staticmethod
    def path() -> Path:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "oga-ray" / "gpu.json"

    @classmethod
    def load(cls) -> "GpuModel":
        with contextlib.suppress(OSError, ValueError, TypeError, RuntimeError):
            model = cls(**json.loads(cls.path().read_text()))
            if all(0 < value < math.inf for value in asdict(model).values()):
                return model
        return cls()

    def save(self) -> None:
        self.path().parent.mkdir(parents=True, exist_ok=True)
        self.path().write_text(json.dumps(asdict(self)))

    def step(self, cost: Cost) -> tuple[float, float]:
        """The seconds of one step on the GPU: for the search, and for all the rest."""
        speed = self.line_speed if cost.has_line_sums() else self.dense_speed
        (search, rest), (operations, waits) = cost.step(), cost.launches()
        return search / speed, rest / speed + operations * self.launch + waits * self.wait

    def beats(self, threads: int, cost: Cost) -> bool:
        """Whether a run ends sooner on the GPU than on so many cores."""
        steps = cost.seconds() / math.fsum(cost.step())
        return START_UP + steps * math.fsum(self.step(cost)) < cost.seconds() / threads
