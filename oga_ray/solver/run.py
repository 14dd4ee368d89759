"""The greedy loop, as an object that takes one step at a time."""

import math
import time
from dataclasses import dataclass, field

from oga_ray.settings import Rule, Settings
from oga_ray.solver import monitor, planning
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.galerkin import Galerkin, NotConverged
from oga_ray.solver.methods import method_for
from oga_ray.solver.polish import Polish
from oga_ray.solver.search import Search, scan
from oga_ray.solver.stops import Stop
from oga_ray.solver.workspace import Workspace

GAP_LIMIT = 0.05
LEAST_SIZE_FOR_GAP = 16
FIRST_PLAN = 128  # With a tolerance, the quadrature is first sized for this many neurons and not for the cap.


def is_checkpoint(size: int) -> bool:
    """Powers of two, and three sizes between neighbouring ones."""
    return size > 0 and size == round(2 ** (round(4 * math.log2(size)) / 4))


@dataclass(frozen=True)
class Checkpoint:
    network: Approximation
    row: dict[str, float] = field(default_factory=dict)


class Run:
    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        self.workspace, self.settings = workspace, settings
        self._planned = min(settings.neurons, FIRST_PLAN) if settings.tolerance else settings.neurons
        self._refinements = 0
        self.rule, self._independent_rule = self._rules()
        form = workspace.form(self.rule)
        self._independent = workspace.form(self._independent_rule, independent=True)
        self.method = method_for(form, settings)
        self.checkpoints: list[Checkpoint] = []
        self.best: Checkpoint | None = None
        self.stop: Stop | None = None
        self.warnings: list[str] = []
        self.seconds = 0.0
        self._polish: Polish | None = None
        self._exploited = False
        self._warm_up()

    def _rules(self) -> tuple[Rule, Rule]:
        return planning.rules(self.workspace.problem, self.settings, self._planned, self._refinements)

    def _warm_up(self) -> None:
        """Load the kernels and the exact solution, which would otherwise count as the first step's time."""
        form, zero = self.method.update.form, self.method.network
        probe = Approximation(zero.activation, zero.neurons.new_ones(1, zero.neurons.shape[1]), form.weights.new_ones(1))
        form.pair(probe.activation, probe.neurons, probe.residual(form))
        monitor.errors(self.workspace, self._independent, probe)
        if (defect := monitor.inconsistency(self.workspace, self._independent)) > 0.02:
            self.warnings.append(
                f"`exact` does not solve the stated problem (relative defect {defect:.2g}), so the errors do not "
                "measure the solver: check the source, the outward normals and the flux across jumps"
            )

    def step(self, search: Search = scan) -> None:
        """Add or replace one neuron, or take one iteration of polish."""
        self._started = time.perf_counter() - self.seconds
        method = self.method
        if self._polish:
            self._continue_polish(self._polish)
        else:
            size = method.size + 1
            records = self.settings.method != "fixed-size" and (is_checkpoint(size) or self.settings.reference_size > 0)
            stop = method.step(search, refine=records or size == self.settings.neurons)
            if stop or method.finished:
                self._stop_soon = stop or Stop.NEURONS
            elif size > self._planned:
                self._planned = min(4 * self._planned, self.settings.neurons)
                self._change_quadrature()
            if self.settings.polish and self._polishes_now():
                assert isinstance(method.update, Galerkin)
                self._polish = Polish(method.update, self._independent, self.settings.polish)
            elif records or self._stop_soon:
                self._record()
        self.seconds = time.perf_counter() - self._started

    _stop_soon: Stop | None = None
    _polished_at = 0

    def _polishes_now(self) -> bool:
        size = self.method.size
        doubling = DOUBLING and size >= 16 and size & (size - 1) == 0
        return (bool(self._stop_soon) or doubling) and size > self._polished_at or False

    def _continue_polish(self, polish: Polish) -> None:
        if not polish.done:
            polish.iterate()
            return
        self._polished_at = self.method.size
        self.method.update, self._polish = polish.best, None
        if self._stop_soon == Stop.NEURONS and not self.method.finished:
            self._stop_soon = None  # A neuron has left the box, and its place is free again.
        self._record()

    def _record(self) -> None:
        row = self._measure()
        while self._is_exploited(row) and self._refine():
            row = self._measure()
        checkpoint = Checkpoint(self.method.network, row)
        self.checkpoints = [c for c in self.checkpoints if c.row["n"] < row["n"]] + [checkpoint]
        if self._is_exploited(row) and not self._exploited:
            self._exploited = True
            cause = "the samples' noise" if self.workspace.problem.samples else f"the quadrature {self.rule}"
            self.warnings.append(f"by n = {row['n']} the network has begun to fit {cause}: use more points")
        if self.best is None or not self._is_worse(checkpoint, self.best):
            self.best = checkpoint
        accuracy = row.get("l2_error", row.get("indicator", math.inf))
        if self.settings.tolerance and accuracy <= self.settings.tolerance:
            self.best, self._stop_soon = checkpoint, Stop.TOLERANCE
        if self._stop_soon:
            self._finish(self._stop_soon, self.best)

    def _measure(self) -> dict[str, float]:
        update, network, size = self.method.update, self.method.network, self.method.size
        form = update.form
        row = {"n": size, "points": form.regions[0].points.count}
        row |= monitor.errors(self.workspace, self._independent, network)
        if form.traits.convex:
            fields = network.fields(form, "current")
            row["energy"] = form.energy_change(fields, fields, nodes=12)
        if self.method.achieved_gamma is not None:
            row["achieved_gamma"] = self.method.achieved_gamma
        earlier = [c.network for c in self.checkpoints if 2 * c.row["n"] <= size]
        tests_gap = size >= LEAST_SIZE_FOR_GAP and (size & (size - 1) == 0 or self._stop_soon)
        tests_gap = tests_gap and isinstance(update, Galerkin)
        if earlier and size >= LEAST_SIZE_FOR_GAP and (tests_gap or not form.is_fit):
            row["indicator"], gap = monitor.compare(self._independent, network, earlier[-1])
            if tests_gap:
                row["quadrature_gap"] = gap
        row["seconds"] = time.perf_counter() - self._started
        return row

    def _is_exploited(self, row: dict[str, float]) -> bool:
        return row.get("quadrature_gap", 0) > GAP_LIMIT

    def _is_worse(self, checkpoint: Checkpoint, best: Checkpoint) -> bool:
        """Judged by the data alone: a fit's error, or else the energy on the independent points."""
        form = self._independent
        if form.is_fit:
            return not checkpoint.row["l2_error"] <= 1.01 * min(c.row["l2_error"] for c in self.checkpoints)
        if not form.traits.convex or not self._exploited:
            return False
        return not checkpoint.network.energy_above(best.network, form) <= 0

    def _refine(self) -> bool:
        self._refinements += 1
        return self._change_quadrature()

    def _change_quadrature(self) -> bool:
        """Move the network to the rule that is now called for. False if that is the present one."""
        rule, independent_rule = self._rules()
        update = self.method.update
        if rule == self.rule:
            return False
        self.rule, self._independent_rule = rule, independent_rule
        form, self._independent = self.workspace.form(rule), self.workspace.form(independent_rule, independent=True)
        try:
            self.method.update = update.moved_to(form)
        except NotConverged:
            update.form, self._stop_soon = form, Stop.NOT_CONVERGED
            return False
        return True

    def _finish(self, stop: Stop, best: Checkpoint) -> None:
        self.stop, update, size = stop, self.method.update, self.method.size
        if stop == Stop.NOT_CONVERGED:
            self.warnings.append(
                f"the iteration did not converge beyond n = {size}: the equation may have no solution"
            )
        elif isinstance(update, Galerkin) and (least := update.least_singular_value()) < 1e-5:
            self.warnings.append(
                f"the operator is nearly singular (least singular value {least:.1g}): the problem is ill posed, "
                "or close to a resonance"
            )
        if self.settings.tolerance and stop != Stop.TOLERANCE:
            self.warnings.append(f"the tolerance {self.settings.tolerance:g} was not reached with {size} neurons")
        if best is not self.checkpoints[-1]:
            self.warnings.append(
                f"the network of n = {best.row['n']} is returned: later ones are worse on independent points"
            )

DOUBLING=False
