"""A rough model of a run's time and memory, for planning sweeps, choosing a device and showing
progress.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.dictionaries.sampled import BLOCK
from oga_ray.ridges.greedy.search import BLOCKS_PER_BATCH
from oga_ray.settings import Settings


class Doubling(NamedTuple):
    """The seconds that it takes to grow to this size from the one before, and to polish there."""

    size: int
    search: float
    rest: float
    polish: float


@dataclass(frozen=True)
class Cost(ABC):
    """The model for one problem and its settings.

    Each discretisation supplies the abstract methods.
    """

    problem: Inspected
    settings: Settings
    partial_sums: ClassVar[int]  # The partial sums that a GPU keeps for each candidate.

    @abstractmethod
    def step(self) -> tuple[float, float]:
        """Return the mean seconds per step on one core: for the search, which shards divide, and
        for all the rest.
        """

    @abstractmethod
    def stages(self) -> list[Doubling]:
        """Return the seconds on one core for each doubling of the network."""

    @abstractmethod
    def launches(self) -> tuple[int, int]:
        """Return a GPU's operations in one step, and the host's waits for it.

        The benchmark `launches` counts them.
        """

    @abstractmethod
    def arrays(self) -> float:
        """Return the peak number of floats that a run holds on any device."""

    def has_line_sums(self) -> bool:
        """Return whether the kernels sum along the lines of a grid, from which a GPU gains less
        than from dense ones.
        """
        return False

    def seconds(self) -> float:
        """Return the seconds of the whole run, on one core."""
        settings = self.settings
        steps = settings.neurons * (
            1 + 2 * settings.cycles if settings.method == "fixed-size" else 1
        )
        return steps * math.fsum(self.step())

    def overhead(self) -> float:
        """Return further seconds on one core, for checkpoints, estimates and small steps.

        They enter a forecast, and no choice.
        """
        return 0.2 if self.problem.equation else 0.1

    def memory(self, on_gpu: bool = False) -> float:
        """Return the run's peak memory in bytes, roughly."""
        batch = min(
            max(self.settings.dict_size, self.settings.reference_size),
            BLOCK * BLOCKS_PER_BATCH["cuda"],
        )
        floats = self.arrays()
        if on_gpu:
            floats += max(batch, self.settings.neurons) * self.partial_sums
        return 8 * floats

    def share_done(self, size: int, polished: float | None) -> float:
        """Return the share of the run's time that has passed at this size.

        `polished` is the share that is done of a polish in progress.
        """
        stages = self.stages()
        done = 0.0
        before = 0
        for stage in stages:
            done += (stage.search + stage.rest) * min(
                1, max(0, (size - before) / (stage.size - before))
            )
            if size > stage.size:
                done += stage.polish
            elif size == stage.size and polished:
                done += stage.polish * polished
            before = stage.size
        return done / math.fsum(stage.search + stage.rest + stage.polish for stage in stages)


def sizes_up_to(neurons: int) -> list[int]:
    """Return the powers of two below `neurons`, and `neurons` itself."""
    return sorted({*(1 << power for power in range(neurons.bit_length())), neurons})
