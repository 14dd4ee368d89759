"""The scheme for a steady problem: least squares and least energy, of which the better gets the
work.

Least squares gives many digits of a smooth solution, and serves any equation. Least energy is not
misled by a soft mode. Nothing in the data says reliably which will win, so their errors decide.
"""

import contextlib
import math

import numpy as np

from oga_ray.adaptive.energy.growth import EnergyGrowth
from oga_ray.adaptive.energy.stresses import NoEnergy
from oga_ray.adaptive.scheme import Scheme, Softness
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.steady.growth import STAGE_WORK, Growth
from oga_ray.adaptive.steady.result import OfStage
from oga_ray.adaptive.steady.softness import HARMLESS
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.steady.stages import SteadyScheme
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop

HEAD_START = 6  # The stages of least squares before least energy may begin.
# The work of a scheme goes as its error to minus this power: ten times for a hundredth.
PREFERENCE = 0.5
# Least squares has been misled if the two differ by so many times the sum of their errors.
CONTRADICTED = 3.0
# Once one has given up, the other may do so many times its usual share of the work.
PATIENCE = 10.0
# From this amplified residual on, the neurons hardly hold the soft mode, which may be softer still.
HARDLY_SEEN = 0.1
RECENT = 3  # So many stages show how well a scheme is doing.


class EnergyScheme(SteadyScheme):
    """Grows one network by least energy. It raises `NoEnergy` for a problem that has none."""

    def _new_growth(self) -> Growth:
        return EnergyGrowth(ProblemView(self.problem), self.random)

    def step(self) -> None:
        try:
            super().step()
        except NoEnergy:
            self.stop = Stop.NOT_CONVERGED

    def _confirm(self) -> Stage:
        """Return the latest stage, which a finer rule has checked already."""
        return self.growth.stages[-1]


class Contest(Scheme):
    """Steps least squares, and least energy too where that falls behind."""

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        super().__init__(problem, tolerance, most, seed)
        self._squares = SteadyScheme(problem, tolerance, most, seed)
        self._rivals = [self._squares]
        self._may_have_energy = True  # It turns false once that has been tried.
        self._order: list[tuple[SteadyScheme, int]] = []  # Where each of the solutions comes from.

    @property
    def leader(self) -> SteadyScheme:
        """Return the scheme with the best solution."""
        return min(self._rivals, key=lambda each: each.best.centred)

    @property
    def best(self) -> Solution:
        return self.leader.best

    @property
    def history(self) -> list[Solution]:
        return self.leader.solutions

    @property
    def softness(self) -> Softness | None:
        return self.leader.softness

    def go_on_to(self, aim: float) -> None:
        super().go_on_to(aim)
        for each in self._rivals:
            each.aim = aim
            if each.stop == Stop.TOLERANCE:
                each.stop = None

    def step(self) -> None:
        scheme = min((each for each in self._rivals if not each.stop), key=_burden)
        if scheme is not min(self._rivals, key=_recent_error):
            scheme.growth.skip_polish()
        known = len(scheme.solutions)
        scheme.step()
        self._order += [(scheme, index) for index in range(known, len(scheme.solutions))]
        if scheme is self._squares:
            self._doubt_squares()
        if self._is_time_for_energy:
            self._start_energy()
        if len(self._rivals) > 1:
            self._compare(*self._rivals)
        self.solutions = [each.solutions[index] for each, index in self._order]
        self.stop = self._reason()

    @property
    def _is_time_for_energy(self) -> bool:
        squares = self._squares
        if not self._may_have_energy or squares.stop == Stop.TOLERANCE:
            return False
        if squares.stop:
            return PATIENCE * _burden(squares) > STAGE_WORK
        return len(squares.solutions) >= HEAD_START and _burden(squares) > STAGE_WORK

    def _doubt_squares(self) -> None:
        """Do not let least squares end the run while it may have given up a soft mode.

        The share of such a mode that it gives up is about the square of the amplified residual.
        That is too cautious for equations that have no energy, which could not do better.
        """
        squares = self._squares
        softness = squares.softness
        if squares.stop != Stop.TOLERANCE or not softness or softness.amplification < HARMLESS:
            return
        doubted = [_with_bias(each, softness.amplification) for each in squares.solutions]
        if doubted[-1].centred <= self.aim:
            return
        if self._may_have_energy:
            self._start_energy()
        if len(self._rivals) > 1:
            squares.solutions = doubted
            squares.stop = None

    def _start_energy(self) -> None:
        self._may_have_energy = False
        with contextlib.suppress(NoEnergy):
            self._rivals.append(EnergyScheme(self.problem, self.aim, self.most, self.seed))

    def _compare(self, squares: SteadyScheme, energy: SteadyScheme) -> None:
        """Give least squares the error that least energy shows it to have, if that is
        far larger.
        """
        ours = squares.best
        theirs = energy.best
        if not (isinstance(ours, OfStage) and isinstance(theirs, OfStage)):
            return
        if max(ours.centred, theirs.centred) < math.inf:
            distance = theirs.distance(ours)
            if (distance > CONTRADICTED * (ours.error + theirs.error)).any():
                squares.solutions = [
                    each.with_error(np.maximum(each.error, distance)) for each in squares.solutions
                ]
                squares.stop = Stop.NOT_CONVERGED

    def _reason(self) -> Stop | None:
        """Return the reason to stop, or None if a scheme is left that is worth its work."""
        leader = self.leader
        if any(each.stop == Stop.TOLERANCE for each in self._rivals):
            return Stop.TOLERANCE
        going = [each for each in self._rivals if not each.stop]
        if leader.stop and all(_burden(each) > PATIENCE * _burden(leader) for each in going):
            return leader.stop
        return None


def _with_bias(solution: Solution, amplification: float) -> Solution:
    """Return a solution of least squares with the error that a mode this soft may leave in it."""
    assert isinstance(solution, OfStage)
    amplified = min(amplification * solution.stage.relative, 1.0)
    share = amplified if amplified > HARDLY_SEEN else amplified**2
    return solution.with_error(np.maximum(solution.error, share * solution.scale))


def _burden(scheme: SteadyScheme) -> float:
    """Return a scheme's work so far, which counts the less the smaller its error is."""
    return max(scheme.growth.work, STAGE_WORK) * min(_recent_error(scheme), 1.0) ** PREFERENCE


def _recent_error(scheme: SteadyScheme) -> float:
    """Return the least error of a scheme's last stages. An earlier one may have been luck."""
    return min((each.centred for each in scheme.solutions[-RECENT:]), default=math.inf)
