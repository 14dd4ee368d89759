"""What is done to reach a tolerance: stages on one window for a steady or inverse problem, or marches through time."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch

from oga_ray.adaptive import invasion, polish
from oga_ray.adaptive.growth import MOST_NEURONS, Growth
from oga_ray.adaptive.inversion import Inversion
from oga_ray.adaptive.march import LOCAL_SHARE, March
from oga_ray.adaptive.projection import NotFinite
from oga_ray.adaptive.seeding import first_cells
from oga_ray.adaptive.sizes import first_sizes
from oga_ray.adaptive.softness import SINGULAR, Softness
from oga_ray.adaptive.solution import Piece, Solution
from oga_ray.adaptive.stage import Stage
from oga_ray.adaptive.starts import start_of
from oga_ray.adaptive.window import Window
from oga_ray.greedy.update import Stop
from oga_ray.inspection.problem import Inspected

MOST_WORK = 1e13  # Floating-point operations of one run: about five minutes on two cores.
NEAR_ROUNDING = 1e-11  # A residual, over the norm of u.
VANISHED = 1e-9  # Of a disturbance from u = 0.
COARSEST = 0.1  # The tolerance of a first march, at most.
TIGHTENING = (100, 100, 10, 10)  # Of the tolerance from one march to the next, at most, by the axes of space.
BLOWN_UP = 1e5  # A growth of u.
MOST_FINDINGS = 3  # Of an amplification that does not level off. Finer cells and more neurons may still bound it.
SAME_TIME = 0.02  # Two marches agree on a blow-up if their times differ by no more than this share.


class Scheme(ABC):
    """Makes ever better `solutions`, step by step, with at `most` so many neurons, until it has a reason to `stop`."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        self.problem, self.tolerance, self.most, self.random = problem, tolerance, most, np.random.default_rng(seed)
        self.solutions: list[Solution] = []
        self.stop: Stop | None = None

    @abstractmethod
    def step(self, device: torch.device) -> None:
        """Do one stage."""

    @property
    def latest(self) -> Solution:
        """The one that is being worked on, which may be incomplete."""
        return self.solutions[-1] if self.solutions else Solution(())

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
        return Growth(
            window, first_cells(window), start_of(window), first_sizes(self.problem), self.random, None, inversion
        )

    def _is_accurate(self, stage: Stage) -> bool:
        piece = Piece(self._growth.window, stage, stage.error.inside)
        return stage.is_settled and Solution((piece,)).centred <= self.tolerance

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
        solution = Solution((Piece(self._growth.window, stage, error),))
        return solution.undetermined() if self.is_singular else solution

    def _reason(self, stage: Stage, is_zero: bool) -> Stop | None:
        if is_zero or (self.latest.centred <= self.tolerance and stage.is_settled and not self.is_singular):
            return Stop.TOLERANCE
        if self.softness and (self.softness.amplification > SINGULAR or self._singular_findings >= MOST_FINDINGS):
            return Stop.NOT_CONVERGED
        return self._failure(stage)

    def _failure(self, stage: Stage) -> Stop | None:
        errors, stages = [each.centred for each in self.solutions], self._growth.stages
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


class Marches(Scheme):
    """Marches with ever tighter tolerances. Each shows how errors grow, and is a check on the one before."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._tightening, self._spent = TIGHTENING[problem.domain.space], list[tuple[float, float]]()
        self._blow_up, self._furthest = 0.0, Solution(())  # Of the last march that blew up: when, and its sound part.
        steps = max(0, math.floor(math.log(COARSEST / tolerance, self._tightening) + 1e-9))
        self.march = March(
            problem, LOCAL_SHARE * min(tolerance * self._tightening**steps, COARSEST), 0.0, most, self.random
        )

    @property
    def latest(self) -> Solution:
        return self.march.solution

    @property
    def _work_left(self) -> float:
        return MOST_WORK - math.fsum(work for _, work in self._spent)

    def step(self, device: torch.device) -> None:
        self.march.step(device)
        if self.latest.end == 1:
            self._complete()
        elif has_blown_up(self.march):
            self._check_blow_up()
        elif self.march.is_stuck:
            self.stop = Stop.NOT_CONVERGED
        elif self.march.work > self._work_left:
            self.stop = Stop.WORK_LIMIT

    def _check_blow_up(self) -> None:
        """An error that the equation amplifies may blow up where u does not. Then a tighter march gets further."""
        march, end = self.march, self.latest.end
        self._spent.append((march.tolerance, march.work))
        if abs(end - self._blow_up) < SAME_TIME * end:
            self.solutions, self.stop = [], Stop.BLOW_UP
        elif march.tolerance < 1e3 * NEAR_ROUNDING:
            self.stop = Stop.PRECISION_LIMIT
        else:
            self._blow_up, self._furthest = end, self.latest.reliable()
            self.march = March(self.problem, march.tolerance / 100, 0.0, self.most, self.random, march.first)

    @property
    def best(self) -> Solution:
        if self.solutions or self.stop == Stop.BLOW_UP:
            return super().best
        return max(self.latest.reliable(), self._furthest, key=lambda each: each.end)

    def _complete(self) -> None:
        solution, march = self.latest, self.march
        if invasion.depth(solution):
            solution = invasion.with_error_of_cutoff(solution, self.solutions[-1] if self.solutions else None)
        elif self.solutions and 0 < (before := self.solutions[-1]).error.max() < math.inf:
            # The distance shows by how much the march before has underrated its error. This one may do the same.
            factor = np.fmax(1.0, solution.distance(before) / np.hypot(before.error, solution.error))
            solution, self.solutions[-1] = (
                solution.with_errors_times(np.sqrt(factor)),
                before.with_errors_times(factor),
            )
        self.solutions.append(solution)
        self._spent.append((march.tolerance, march.work))
        if solution.centred <= self.tolerance:
            self.stop = Stop.TOLERANCE
        elif march.is_capped:
            self.stop = Stop.NEURONS
        elif march.tolerance < NEAR_ROUNDING:
            self.stop = Stop.PRECISION_LIMIT
        elif (tolerance := self._next_tolerance(solution)) > march.tolerance / 1.5:
            self.stop = Stop.WORK_LIMIT
        else:
            expected = solution.variation if solution.centred < 1 else 0.0
            self.march = March(self.problem, tolerance, expected, self.most, self.random, march.first)

    def _next_tolerance(self, solution: Solution) -> float:
        """One step of equal ones towards the tolerance that should do, as far as the work that is left allows."""
        last, work = self._spent[-1]
        # A coarse march may do better than it was asked to, which says nothing of a finer one.
        needed = min(LOCAL_SHARE * self.tolerance, 0.7 * last * self.tolerance / min(solution.centred, 1e3), last / 2)
        if invasion.depth(solution):  # The error of a cutoff falls far more slowly than the tolerance.
            needed = min(needed, last / self._tightening)
        steps = math.ceil(math.log(last / needed, 3 * self._tightening))
        power = 0.5  # Of the tolerance, by which the work grows.
        if len(self._spent) > 1:
            earlier, before = self._spent[-2]
            power = min(max(math.log(work / before) / math.log(earlier / last), 0.2), 1.0)
        affordable = last * (1.3 * work / max(self._work_left, 1.0)) ** (1 / power)
        return max(last * (needed / last) ** (1 / steps), affordable)


def has_blown_up(march: March) -> bool:
    """Whether u grows without bound while the windows shrink towards one time."""
    pieces = march.solution.pieces
    if march.problem.traits.linear or len(pieces) < 3:
        return False
    first, last = (np.hypot(piece.stage.mean, piece.stage.variation) for piece in (pieces[0], pieces[-1]))
    length = march.growth.window.length / pieces[-1].window.end
    return bool((last > BLOWN_UP * first).any() and length < 1e-3) or bool((last > 2 * first).any() and length < 1e-6)
