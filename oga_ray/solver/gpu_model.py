"""How long a run takes on a GPU: its launches, its waits for the host, and its arithmetic."""

import contextlib
import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from oga_ray.forms.rules import rules_for
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings
from oga_ray.solver.cost import run_cost, step_cost

START_UP = 3.0  # Seconds for CUDA's context and for loading the kernels. An assumption.


def launches(problem: Definition, settings: Settings) -> tuple[int, int]:
    """Operations and waits in a step, as the benchmark `launches` counts them."""
    if settings.form == "residual":
        return 90, 5 if settings.dictionary == "adaptive" else 3
    is_fixed = problem.equation and any(part.condition.type == "dirichlet" for part in problem.equation.boundary)
    operations, waits = (21, 2) if problem.traits.convex and not is_fixed else (67, 3)
    if not problem.traits.linear:
        operations, waits = 140, 10
    if not problem.domain.is_box:
        operations += operations // 2
    return (operations + 120, waits + 6) if settings.selection == "gain" else (operations, waits)


@dataclass(frozen=True)
class GpuModel:
    """The defaults are assumptions. `oga doctor` measures a GPU, and leaves its constants for later commands."""

    launch: float = 1.5e-5  # Seconds for each operation, with Python's share.
    wait: float = 3e-5
    dense_speed: float = 50.0  # In CPU cores of the cost model.
    line_speed: float = 20.0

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

    def step_cost(self, problem: Definition, settings: Settings) -> tuple[float, float]:
        """As `cost.step_cost`."""
        has_lines = rules_for(problem, settings, settings.neurons)[0].cells and settings.degree is not None
        speed, (operations, waits) = self.line_speed if has_lines else self.dense_speed, launches(problem, settings)
        search, rest = step_cost(problem, settings)
        return search / speed, rest / speed + operations * self.launch + waits * self.wait

    def beats(self, threads: int, problem: Definition, settings: Settings) -> bool:
        """Whether a run ends sooner on the GPU than on so many cores."""
        on_one_core = run_cost(problem, settings)
        steps = on_one_core / math.fsum(step_cost(problem, settings))
        return START_UP + steps * math.fsum(self.step_cost(problem, settings)) < on_one_core / threads
