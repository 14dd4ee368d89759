"""What is done to reach a tolerance: the interface of all schemes, and the stages of a steady problem."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from oga_ray.adaptive.inverse.weighting import Inversion
from oga_ray.adaptive.rows.seeding import first_cells
from oga_ray.adaptive.rows.sizes import first_sizes
from oga_ray.adaptive.solution import NoSolution, OfStage, Solution
from oga_ray.adaptive.steady import polish
from oga_ray.adaptive.steady.growth import MOST_NEURONS, Growth
from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.adaptive.steady.softness import SINGULAR, Softness
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.steady.starts import start_of
from oga_ray.adaptive.view import Window
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop

MOST_WORK = 1e13  # Floating-point operations of one run: about five minutes on two cores.
NEAR_ROUNDING = 1e-11  # A residual, over the norm of u.
VANISHED = 1e-9  # Of a disturbance from u = 0.
MOST_FINDINGS = 3  # Of an amplification that does not level off. Finer cells and more neurons may still bound it.


class Scheme(ABC):
    """Makes ever better `solutions`, step by step, with at `most` so many neurons, until it has a reason to `stop`."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.most = most
        self.seed = seed
        self.random = np.random.default_rng(seed)
        self.solutions: list[Solution] = []
        self.stop: Stop | None = None
        self.successor: Scheme | None = None  # Another scheme, to which this one has handed the problem over.

    @abstractmethod
    def step(self, device: torch.device) -> None:
        """Do one stage."""

    @property
    def latest(self) -> Solution:
        """The one that is being worked on, which may be incomplete."""
        return self.solutions[-1] if self.solutions else NoSolution.of(self.problem)

    @property
    def softness(self) -> Softness | None:
        """What is known of the equation's softest mode, if that has been looked for."""
        return None

    @property
    def is_singular(self) -> bool:
        """Whether the equation has a mode whose amplification has been found to have no bound."""
        return self.softness is not None and not self.softness.is_bounded

    @property
    def best(self) -> Solution:
        """The most accurate one. Without any, what there is."""
        return min(reversed(self.solutions), key=lambda each: each.centred, default=self.latest)


class Stages(Scheme):
    """One network, which grows until it meets the tolerance or no longer gets better."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._growth = self._new_growth()
        self._singular_findings = 0

    def _new_growth(self, inversion: Inversion | None = None) -> Growth:
        window = Window(self.problem, is_polished=polish.is_of_use(self.problem) and not inversion)
        return Growth(window, first_cells(window), start_of(window), first_sizes(self.problem), self.random, inversion)

    def _is_accurate(self, stage: Stage) -> bool:
        return stage.is_settled and OfStage.of(self.problem, stage, stage.error.inside).centred <= self.tolerance

    def _is_zero(self, stage: Stage) -> bool:
        """Whether a disturbance from the trivial solution of a nonlinear equation has died away."""
        negligible = VANISHED * max(map(abs, (*self.problem.traits.levels, 1e-2)))
        return self.problem.traits.trivial and bool(np.hypot(stage.mean, stage.variation).max() < negligible)

    def step(self, device: torch.device) -> None:
        try:
            stage = self._growth.step(device, self.most)
            is_confirmed = self._is_accurate(stage) and not self._is_zero(stage)
            if is_confirmed:
                stage = self._confirm(device)
            self.solutions.append(self._solution_of(stage))
            self.stop = self._reason(stage, self._is_zero(stage))
            if self.stop == Stop.NOT_CONVERGED and not is_confirmed and self.best.centred < 1:
                # The cause may be a singular equation, and the error then far above its estimate.
                self._confirm(device)
        except NotFinite:
            self.stop = Stop.NOT_CONVERGED

    def _confirm(self, device: torch.device) -> Stage:
        """Check the latest stage. If nothing bounds its softest mode, no earlier estimate holds either."""
        stage = self._growth.confirm(device)
        if self.is_singular:
            self._singular_findings += 1
            self.solutions = [each.undetermined() for each in self.solutions]
        return stage

    @property
    def softness(self) -> Softness | None:
        return self._growth.softness

    def _solution_of(self, stage: Stage) -> Solution:
        error = stage.error.inside
        if not stage.is_settled:
            error = np.maximum(error, stage.fitted * stage.sizes)
        if stage.inference:
            error = np.hypot(error, stage.inference.uncertainty)
        if self._is_zero(stage):
            error = 0 * stage.sizes
        solution = OfStage.of(self.problem, stage, error)
        return solution.undetermined() if self.is_singular else solution

    def _reason(self, stage: Stage, is_zero: bool) -> Stop | None:
        if is_zero or (self.latest.centred <= self.tolerance and stage.is_settled and not self.is_singular):
            return Stop.TOLERANCE
        if self.softness and (self.softness.amplification > SINGULAR or self._singular_findings >= MOST_FINDINGS):
            return Stop.NOT_CONVERGED
        return self._failure(stage)

    def _failure(self, stage: Stage) -> Stop | None:
        errors = [each.centred for each in self.solutions]
        stages = self._growth.stages
        residuals = [each.relative for each in stages]
        is_full = len(stage.network) + 0.1 * min(self.most, 120) >= self.most
        if is_full and _has_stalled(residuals, 2):
            return Stop.NEURONS
        if not any(each.is_settled for each in stages[-10:]) and _has_stalled([each.fitted for each in stages], 10):
            return Stop.NOT_CONVERGED
        is_rounding = stage.fitted <= NEAR_ROUNDING * (self.latest.norm / stage.sizes).max()
        is_stalled = _has_stalled(residuals, 6) or len(stage.network) > MOST_NEURONS / 3
        if _has_stalled(errors, 3 if is_rounding else 6) and (is_rounding or is_stalled):
            return Stop.PRECISION_LIMIT if is_rounding and not stage.error.is_sensitive else Stop.NOT_CONVERGED
        return Stop.WORK_LIMIT if self._growth.work > MOST_WORK or len(stages) > 100 else None


def _has_stalled(values: list[float], count: int) -> bool:
    """Whether the last `count` values are hardly below all before. The first two say little, and are left out."""
    return len(values) > count + 2 and not min(values[-count:]) < min(values[2:-count]) / 1.3
