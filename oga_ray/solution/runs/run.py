"""A run in progress, which its caller advances step by step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.kernels.network import Network
from oga_ray.numerics import clock, team
from oga_ray.numerics.device import computing_on
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.search import Search, scan
from oga_ray.ridges.greedy.update import Stop
from oga_ray.settings import Settings
from oga_ray.solution.quantities.evidence import Evidence
from oga_ray.solution.quantities.goals import Finding

Row = dict[str, Any]  # By the names of stored columns.


@dataclass(frozen=True)
class Status:
    """Where a run stands, to show its progress by."""

    size: int
    words: str
    share: float | None = None  # The share of its time that has passed, if that is known.
    accuracy: float | None = None  # The latest L² error, or else its estimate.


@dataclass(frozen=True)
class Outcome:
    """What a run has found."""

    network: Network
    row: Row  # The network's own row of the history.
    history: list[Row]
    quadrature: str
    candidates: int | None
    facts: dict[str, Any] = field(default_factory=dict)  # Plain data to store with the network.
    # It gives what is known of the network's error, from which that of any quantity follows.
    evidence: Callable[[], Evidence | None] = lambda: None
    inference: Inference | None = None  # The fit to the observations, if there are any.


class Run(ABC):
    """A run in progress. Between two steps it can be pickled, shown or interrupted.

    It has ended when it has a reason to `stop`.
    """

    def __init__(self, problem: Inspected, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.stop: Stop | None = None
        self.warnings: list[str] = []
        self.findings: list[Finding] = []  # Those of the problem's quantities, once it has stopped.
        self.eigenvalues: dict[str, dict[str, float]] = {}  # Each one's value and error, by name.
        self.seconds = 0.0  # The time of the steps so far, without set-up.
        self._started = 0.0  # What the clock read when `seconds` was 0.

    def step(self, search: Search = scan) -> None:
        """Do the least work after which the run can pause."""
        self._started = clock.now() - self.seconds
        with team.reproducible(), computing_on(self.device):
            self._advance(search)
        self.seconds = self.clock()

    def clock(self) -> float:
        """Return the seconds that all steps have taken so far. Call it within a step."""
        return clock.now() - self._started

    @abstractmethod
    def _advance(self, search: Search) -> None:
        """Do the work of one step."""

    @abstractmethod
    def interrupt(self) -> None:
        """Stop between two steps, with the best network so far."""

    @property
    @abstractmethod
    def device(self) -> torch.device:
        """Return the device on which the run computes."""

    @abstractmethod
    def status(self) -> Status:
        """Say where the run stands between two steps."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """Return what the run has found, after it has stopped."""
