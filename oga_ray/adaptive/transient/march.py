"""One pass over the span of time.

Steps are taken with the present neurons for as long as their error in space is allowed. From the first that falls
short, a few more look ahead, so that the next neurons are chosen for what is to come. Then those steps are repeated.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive.projection import NotFinite
from oga_ray.adaptive.rows import nudged
from oga_ray.adaptive.seeding import first_cells
from oga_ray.adaptive.sizes import first_sizes
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.transient import tangents
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.enrichment import Enrichment
from oga_ray.adaptive.transient.evolution import Evolution
from oga_ray.adaptive.transient.lines import Basis, Lines, OnCells, lines_of
from oga_ray.adaptive.transient.step import Position, Step
from oga_ray.adaptive.transient.stepper import Stepper, Stuck, Unsolved
from oga_ray.adaptive.transient.stretch import Stretch
from oga_ray.adaptive.transient.timetable import Timetable
from oga_ray.adaptive.transient.yardstick import Yardstick
from oga_ray.formulas.fitted import on_trial
from oga_ray.kernels.local.neurons import Neurons

FIRST_LENGTH = 0.1  # Of the span.
MOST_STEPS = 1000  # In one call, after which a run can report its progress or be interrupted.
MOST_AHEAD = 8, 24  # Steps that look ahead: with any equation, and with a fixed operator, whose steps cost little.
AHEAD_WORK = 6.0  # The work that looking ahead may take, over that of one system. An enrichment takes about half.
FAR_SHORT = 10.0  # Looking ahead ends at a step whose error is so many times that of the first.
LENGTH_RANGE = 6.0  # It also ends at a step that is so many times longer or shorter than the first.
PATIENCE = 5  # Enrichments for one step that may fail to help, before its error is accepted.
ENRICHMENT_WORK = 1e9  # What an enrichment costs beside its factorisations, in floating-point operations.
BLOWN_UP = 1e5  # A growth of u.
import os; LOG=os.environ.get("LOG")

class March:
    """Each step may have an error of `tolerance` times the variation of u, which an earlier march has `expected`.

    A step has at `most` so many neurons. The first ones are those of a `basis` that an earlier march has found.
    """

    def __init__(
        self,
        evolution: Evolution,
        tolerance: float,
        expected: np.ndarray | None,
        most: int,
        random: np.random.Generator,
        basis: Basis | None = None,
        parameters: np.ndarray | None = None,
    ) -> None:
        self.evolution = evolution
        self.tolerance = tolerance
        self.parameters = np.zeros(0) if parameters is None else parameters  # The values of the unknown ones.
        self.stretches: list[Stretch] = []
        self.work = 0.0  # In floating-point operations.
        self.is_stuck = False  # No step, however short, has a solution.
        self.is_capped = False  # The neurons have run out.
        self.has_blown_up = False
        self.has_shock = False
        self.excess = 1.0  # The largest error in space that had to be accepted, over the allowed one.
        self.worst: tuple[float, ...] = ()  # Where and when that was, in the unit box.
        self._expected = expected
        self._most = most
        self._random = random
        self._timetable = Timetable(evolution, tolerance)
        self._basis = basis or _first_basis(evolution)
        self._position: Position | None = None
        self._shortfalls: list[float] = []  # Of the present position's step, before each enrichment.
        self._slack = 1.0  # The shortfall that is accepted at present.

    @property
    def time(self) -> float:
        return self._position.time if self._position else 0.0

    @property
    def is_complete(self) -> bool:
        return self.time == self.evolution.span

    @property
    def is_over(self) -> bool:
        return self.is_complete or self.is_stuck or self.has_blown_up

    @property
    def course(self) -> Solution:
        """The solution so far."""
        return Course.of(self.evolution, self.stretches)

    def step(self, device: torch.device) -> None:
        """Take steps with the present neurons, and find better ones if they fall short."""
        with on_trial(self.parameters):
            lines = lines_of(self.evolution, self._basis, self.time + self._nudge)
            stepper = Stepper(lines, self._timetable, self.tolerance, self.parameters, device)
            if not self.time:
                self._position = self._first_position(lines)
            try:
                ahead = self._advance(stepper)
                self.work += stepper.solver.work
                del stepper  # Its matrices are freed first.
                if ahead and isinstance(lines, OnCells):
                    self._enrich(lines, ahead, device)
            except (Stuck, NotFinite):
                self.is_stuck = True

    @property
    def _nudge(self) -> float:
        """From the present time to one that is surely within the next step."""
        return 1e-9 * (self.evolution.span - self.time)

    def _first_position(self, lines: Lines) -> Position:
        start = lines.start()
        changes = np.zeros((1 + len(self.parameters), *start.shape))
        for change, (moved, step) in zip(changes[1:], nudged(self.evolution.equation.parameters, self.parameters)):
            with on_trial(moved):
                change[:] = (lines.start() - start) / step
        norms = lines.norms(start[:1])[0]
        unknowns = len(norms)
        changes[0, 0, :unknowns] = tangents.EPSILON * norms + 1e-100
        if self._position:
            return replace(self._position, start=start, tangents=changes)
        span = self.evolution.span
        yardstick = Yardstick.first(norms, self._expected, span)
        sizes = first_sizes(self.evolution.problem)
        length = FIRST_LENGTH * span * 2 ** -self._random.random()  # No two marches have the same steps.
        return Position(0.0, length, 0.0, start, changes, yardstick, sizes)

    def _advance(self, stepper: Stepper) -> list[Step]:
        """Keep the steps that are accurate. Returns the first that is not, and those that look ahead from it."""
        taken: list[Stretch] = []
        try:
            while len(taken) < MOST_STEPS and not self.is_over:
                assert self._position is not None
                step, carried, after = stepper.advance(self._position, self._random.choice([-1.0, 1.0]))
                if LOG=="2": print(f"    t {step.position.time:.4g} dt {step.length:.3g} time {(step.in_time/step.allowed).max():.2g} space {step.shortfall:.2g} scale {step.scale} carried {carried.error(stepper.lines)/step.scale}")
                if not step.shortfall <= self._slack:
                    return self._look_ahead(stepper, step, after)
                taken.append(Stretch.of_step(step, carried, stepper.lines))
                self._position = after
                self._shortfalls = []
                self._slack = max(1.0, min(self._slack, 2 * step.shortfall))
                self.has_blown_up = self._is_blowing_up(step)
                if self.evolution.has_moving_parts:
                    break
            return []
        except Unsolved as failure:
            if LOG: print('  unsolved')
            return [failure.step]
        finally:
            if taken:
                self.stretches.append(Stretch.joined(taken))

    def _look_ahead(self, stepper: Stepper, first: Step, position: Position) -> list[Step]:
        steps = [first]
        most = MOST_AHEAD[self.evolution.has_fixed_operator]
        if self.evolution.has_moving_parts or first.shortfall > 0.03 / self.tolerance:
            return steps
        budget = stepper.solver.work + AHEAD_WORK * (stepper.solver.system.factorisation_work + ENRICHMENT_WORK / 10)
        while len(steps) < most and position.time < self.evolution.span and stepper.solver.work < budget:
            try:
                step, position = stepper.look_ahead(position)
            except (Stuck, Unsolved):
                break
            if not 1 / LENGTH_RANGE < step.length / first.length < LENGTH_RANGE:
                break
            steps.append(step)
            if not step.shortfall < FAR_SHORT * first.shortfall:
                break
        return steps

    def _enrich(self, lines: OnCells, ahead: list[Step], device: torch.device) -> None:
        first = ahead[0]
        # A shorter step has thinner layers, so its error says nothing of the progress on a longer one.
        if self._position and first.length < 0.7 * min(self._position.length, self._tried):
            self._shortfalls = []
        self._tried = first.length
        shortfalls = self._shortfalls
        shortfalls.append(first.shortfall)
        is_full = len(self._basis.neurons) + 0.1 * min(self._most, 120) >= self._most
        patience = 2 if is_full else PATIENCE
        if len(shortfalls) > patience and not min(shortfalls[-patience:]) < min(shortfalls[:-patience]) / 1.3:
            self._accept(first, is_full)
            return
        enrichment = Enrichment(lines, ahead, self._random)
        is_slow = len(shortfalls) > 1 and shortfalls[-1] > 0.7 * shortfalls[-2]
        n=len(self._basis.neurons)
        self._basis, position = enrichment.enriched(self._most, is_slow, len(shortfalls) == 1, device)
        if LOG: print(f"  t {first.position.time/self.evolution.span:.4g} dt {first.length/self.evolution.span:.3g} ahead {len(ahead)} short {first.shortfall:.3g} {max(s.shortfall for s in ahead):.3g} fit {first.fitted/(first.allowed/first.sizes).min():.3g} n {n}->{len(self._basis.neurons)} cells {len(self._basis.cells)} work {self.work:.2g}",flush=True)
        self._position = replace(position, length=first.length)
        self._place = enrichment.worst
        self.work += enrichment.work + ENRICHMENT_WORK

    _tried = math.inf
    _place = ()

    def _accept(self, step: Step, is_full: bool) -> None:
        """Go on with an error in space that more neurons do not lower."""
        if LOG: print("  ACCEPT", step.shortfall)
        self._slack = 2 * step.shortfall
        self._position = replace(step.position, length=step.length)
        self.is_capped |= is_full
        self.is_stuck = not (math.isfinite(step.shortfall) and step.is_solved)
        if step.shortfall > self.excess:
            self.excess = step.shortfall
            self.worst = (*self._place, step.end / self.evolution.span)

    def _is_blowing_up(self, step: Step) -> bool:
        """Whether u grows without bound while the steps shrink towards one time."""
        if self.evolution.problem.traits.linear or step.length > 1e-5 * step.end:
            return False
        so_far = step.yardstick.so_far.size
        return bool((step.moments.size > 100 * so_far)[self.evolution.orders > 0].any()) and step.length < 1e-9 * step.end


def _first_basis(evolution: Evolution) -> Basis:
    """A constant for each unknown, on cells that follow the data."""
    neurons = Neurons.constants(len(evolution.orders), evolution.space)
    if not evolution.space:
        return Basis(neurons, None)
    return Basis(neurons, first_cells(evolution.first_window, has_layers=False))
