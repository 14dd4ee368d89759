"""The greedy loop, as an object that takes one step at a time."""

import math
import time

from oga_ray.settings import Settings
from oga_ray.solver import planning
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.galerkin import Galerkin, NotConverged
from oga_ray.solver.methods import method_for
from oga_ray.solver.monitor import Checkpoint, Monitor
from oga_ray.solver.polish import Polish
from oga_ray.solver.search import Search, scan
from oga_ray.solver.stops import Stop
from oga_ray.solver.workspace import Workspace

FIRST_PLAN = 128  # With a tolerance, the quadrature is first sized for this many neurons and not for the cap.
MAX_REFINEMENTS = 3
NEARLY_SINGULAR = 1e-5


def is_checkpoint(size: int) -> bool:
    """Powers of two, and three sizes between neighbouring ones."""
    return size > 0 and size == round(2 ** (round(4 * math.log2(size)) / 4))


class Run:
    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        self.workspace, self.settings = workspace, settings
        self._planned = min(settings.neurons, FIRST_PLAN) if settings.tolerance else settings.neurons
        self._refinements = 0
        self.rule, independent_rule = planning.rules(workspace.problem, settings, self._planned)
        self.method = method_for(workspace.form(self.rule), settings)
        self.monitor = Monitor(workspace, workspace.form(independent_rule, independent=True))
        self.monitor.warm_up(self.method.update.form, self.method.network, max(settings.dict_size, settings.neurons))
        self.seconds = 0.0
        self.stop: Stop | None = None
        self.best: Checkpoint | None = None  # The result, once the run has stopped.
        self._ending: Stop | None = None  # The reason to stop once the network is polished and measured.
        self._polish: Polish | None = None
        self._polished_size = 0
        self._regrowing = False

    @property
    def warnings(self) -> list[str]:
        return self.monitor.warnings

    def step(self, search: Search = scan) -> None:
        """Add or replace one neuron, or take one iteration of polish."""
        self._started = time.perf_counter() - self.seconds
        if self._polish is None:
            self._grow(search)
        else:
            self._continue_polish(self._polish, search)
        self.seconds = time.perf_counter() - self._started

    def _grow(self, search: Search) -> None:
        settings, method = self.settings, self.method
        size = method.size + 1
        if self._planned < size <= settings.neurons:
            self._planned = min(2 * self._planned, settings.neurons)
            self._change_quadrature()
        records = settings.method != "fixed-size" and (is_checkpoint(size) or settings.reference_size > 0)
        stop = self._ending or method.step(search, refine=records or size == settings.neurons)
        self._ending = stop or (Stop.NEURONS if method.finished else None)
        if not (self._ending and self._start_polish()) and (records or self._ending):
            self._record()

    def _start_polish(self) -> bool:
        update = self.method.update
        if self.settings.polish and isinstance(update, Galerkin) and self.method.size > self._polished_size:
            self._polished_size = self.method.size
            self._polish = Polish(update, self.monitor.form, self.settings.polish)
        return self._polish is not None

    def _continue_polish(self, polish: Polish, search: Search) -> None:
        method = self.method
        if self._regrowing:
            if method.size >= polish.size or method.step(search, refine=True):
                assert isinstance(method.update, Galerkin)
                self._regrowing = False
                polish.resume(method.update)
        elif polish.done:
            method.restart_from(polish.best)
            self._polish = None
            if self._ending == Stop.NEURONS and not method.finished:
                self._ending = None  # A neuron has left the box, and its place is free again.
            self._record()
        elif polish.wants_swap and (pruned := polish.pruned()):
            method.restart_from(pruned)
            self._regrowing = True
        else:
            polish.iterate()

    def _record(self) -> None:
        checkpoint = self._measure()
        is_auto = self.settings.quadrature == "auto" and not self.workspace.problem.samples
        while is_auto and checkpoint.is_exploited and not checkpoint.is_settled and self._refinements < MAX_REFINEMENTS:
            self._refinements += 1
            # Neurons that were chosen for the quadrature's errors are of no use on a finer one.
            regrows = self.settings.method == "oga" and not self._polished_size
            start = self.monitor.half_of(checkpoint.network) if regrows else None
            if not self._change_quadrature(start):
                break
            if start:
                self.monitor.forget_beyond(len(start))
                self.method.selection.polynomials, self._ending = True, None
                return
            checkpoint = self._measure()
        self.monitor.accept(checkpoint)
        # So close to rounding, a finer quadrature would buy a digit at a hundred times the price.
        at_limit = is_auto and checkpoint.is_exploited and checkpoint.is_settled
        if at_limit:
            self._ending = Stop.PRECISION_LIMIT
        if self.settings.tolerance and checkpoint.accuracy <= self.settings.tolerance:
            if not self._start_polish():
                self.stop, self.best = Stop.TOLERANCE, checkpoint
        elif self._ending:
            self.stop, self.best = self._ending, self.monitor.best(self._ending == Stop.PRECISION_LIMIT)
        if self.best:
            self.warnings.extend([] if at_limit else self.monitor.doubts(self.best, self.rule))
            self.warnings.extend(self._doubts())

    def _measure(self) -> Checkpoint:
        method, size = self.method, self.method.size
        tests_gap = size.bit_count() == 1 or bool(self._ending)
        nested = isinstance(method.update, Galerkin) and not self.settings.polish
        checkpoint = self.monitor.measure(method.update.form, method.network, tests_gap, nested)
        if method.achieved_gamma is not None:
            checkpoint.row["achieved_gamma"] = method.achieved_gamma
        checkpoint.row["seconds"] = time.perf_counter() - self._started
        return checkpoint

    def _change_quadrature(self, start: Approximation | None = None) -> bool:
        """Move the network, or `start`, to the rule that is now called for. False if there is none, or it fails."""
        workspace, update = self.workspace, self.method.update
        rule, independent_rule = planning.rules(workspace.problem, self.settings, self._planned, self._refinements)
        if rule == self.rule:
            return False
        self.rule, form = rule, workspace.form(rule)
        self.monitor.form = workspace.form(independent_rule, independent=True)
        try:
            self.method.update = (
                Galerkin.spanning(form, start.neurons, start, update.magnitude) if start else update.moved_to(form)
            )
        except NotConverged:
            self._ending = Stop.NOT_CONVERGED
            return False
        return True

    def _doubts(self) -> list[str]:
        update, size, doubts = self.method.update, self.method.size, []
        if self.stop == Stop.NOT_CONVERGED:
            doubts.append(f"the iteration did not converge beyond n = {size}: the equation may have no solution")
        elif isinstance(update, Galerkin) and (least := update.least_singular_value()) < NEARLY_SINGULAR:
            doubts.append(
                f"the operator is nearly singular (least singular value {least:.1g}): the problem is ill posed, "
                "or close to a resonance"
            )
        if self.settings.tolerance and self.stop != Stop.TOLERANCE:
            doubts.append(f"the tolerance {self.settings.tolerance:g} was not reached with {size} neurons")
        return doubts
