"""A run whose cells, neurons and steps in time follow the residual. A `Scheme` does its steps."""

import json
import math
from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive.energy.contest import Contest
from oga_ray.adaptive.inverse.estimation import InverseScheme
from oga_ray.adaptive.scheme import Scheme
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.marches import Marches
from oga_ray.adaptive.transient.space.evolution import can_be_marched
from oga_ray.kernels import local
from oga_ray.numerics import clock
from oga_ray.numerics.device import CPU, computing_on
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.estimates.estimate import share
from oga_ray.ridges.greedy.search import Search
from oga_ray.ridges.greedy.update import Stop
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.settings import AUTO_TOLERANCE, MAX_NEURONS, Settings
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.assessment.shortfall import shortfall_warnings
from oga_ray.solution.quantities import histories
from oga_ray.solution.quantities.goals import find, tightening_for, warnings_on
from oga_ray.solution.runs.run import Outcome, Row, Run, Status

FINEST_AIM = 1e-15  # Rounding allows no smaller error.


@dataclass(frozen=True)
class _Measured:
    """What does not change any more of a solution."""

    row: Row
    true: list[dict[str, float]]  # For each unknown, its errors against `exact`.


def _scheme_for(problem: Inspected) -> type[InverseScheme | Marches | Contest]:
    if problem.observations:
        return InverseScheme
    return Marches if can_be_marched(problem) else Contest


class AdaptiveRun(Run):
    """Its history has a row for each stage of a steady problem, or for each march through time."""

    def __init__(self, settings: Settings, workspace: Workspace, assessor: Assessor) -> None:
        super().__init__(workspace.problem, settings)
        self._workspace = workspace
        self._assessor = assessor
        problem = workspace.problem
        # The default is no cap.
        most = settings.neurons if settings.neurons < MAX_NEURONS else 1 << 62
        with np.errstate(all="ignore"), clock.setting_up():
            local.load_kernels()
            self.scheme: Scheme = _scheme_for(problem)(
                problem, settings.tolerance or AUTO_TOLERANCE, most, settings.seed
            )
        self._measured: list[_Measured] = []  # For each of the scheme's solutions.
        self._best: Row = {}

    @property
    def device(self) -> torch.device:
        return self._workspace.device

    def _advance(self, search: Search) -> None:
        scheme = self.scheme
        # A nonlinear equation may overflow, and the scheme sees to that.
        with np.errstate(all="ignore"):
            if not scheme.stop:
                self._step_scheme()
            if scheme.successor:
                scheme = scheme.successor
                self.scheme = scheme
                self._measured = []
            # What is left needs little work, and must not fail for a GPU's memory.
            with computing_on(CPU if scheme.stop == Stop.MEMORY_LIMIT else self.device):
                self._take_stock()

    def _take_stock(self) -> None:
        """Measure the scheme's new solutions, and finish if it has stopped for good."""
        scheme = self.scheme
        self._measured += [self._measure(each) for each in scheme.solutions[len(self._measured) :]]
        if scheme.stop:
            self._follow_quantities()
        if scheme.stop:
            self._finish()

    def _step_scheme(self) -> None:
        """Do one step. If the GPU's memory runs out, keep the best solution, if there is one."""
        try:
            self.scheme.step()
        except torch.OutOfMemoryError:
            if not self.scheme.best.end:
                raise
            self.scheme.interrupt(Stop.MEMORY_LIMIT)

    def _follow_quantities(self) -> None:
        """Measure the quantities, and let a scheme that has met its aim go on if they want more."""
        scheme = self.scheme
        if not self._assessor.quantities:
            return
        evidence = histories.of_scheme(scheme)
        self.findings = [
            find(each, evidence, scheme.tolerance) for each in self._assessor.quantities
        ]
        tightening = tightening_for(self.findings)
        if scheme.stop == Stop.TOLERANCE and tightening > 1:
            aim = min(scheme.aim, scheme.best.centred) / tightening
            if aim > FINEST_AIM:
                scheme.go_on_to(aim)

    def _finish(self) -> None:
        """Measure the scheme's best solution, and say why the run stops."""
        scheme = self.scheme
        best = scheme.best
        known = (row for each, row in zip(scheme.solutions, self._measured) if each is best)
        measured = next(known, None) or self._measure(best)
        self._best = self._row(best, measured)
        self.warnings = shortfall_warnings(scheme, [each["l2_error"] for each in measured.true])

        self.stop = scheme.stop
        has_met_tolerance = scheme.aim < scheme.tolerance and best.centred <= scheme.tolerance
        is_wanting = tightening_for(self.findings) > 1
        if has_met_tolerance and not is_wanting:
            self.stop = Stop.TOLERANCE
        elif is_wanting and self.stop == Stop.TOLERANCE:
            self.stop = Stop.PRECISION_LIMIT
        if best.end == 1:
            tolerance = None if self.stop == Stop.NOISE_LEVEL else scheme.tolerance
            self.warnings += warnings_on(self.findings, self.problem, tolerance)

    def _measure(self, solution: Solution) -> _Measured:
        row: Row = {"n": solution.size, "points": solution.points, "seconds": self.clock()}
        if isinstance(solution, Course):
            row["time_steps"] = solution.steps
        return _Measured(row, self._assessor.errors_of(solution))

    def _row(self, solution: Solution, measured: _Measured) -> Row:
        """Make a row of the history, with the worst of each error, and for a system those of each
        unknown.
        """
        names = self.problem.names
        errors = dict[str, dict[str, float]]()
        sizes = (
            np.broadcast_to(each, len(names)).tolist()
            for each in (solution.error, solution.norm, solution.scale)
        )
        for name, error, norm, scale, true in zip(
            names, *sizes, measured.true or [{}] * len(names)
        ):
            errors[name] = {
                "centred_error": share(error, scale),
                "estimated_error": share(error, norm),
                **true,
            }
        worst = {column: max(own[column] for own in errors.values()) for column in errors[names[0]]}
        row = measured.row | worst | self._fitted(solution)
        if len(names) > 1:
            row["unknown_errors"] = json.dumps(errors)
        return row

    def _fitted(self, solution: Solution) -> Row:
        """Return the column that describes the fitted parameters, if there are any."""
        inference = solution.inference
        if not inference or not len(inference.values):
            return {}
        parameters = self.problem.require_equation().parameters
        names = [each.name for each in parameters]
        below, above = inference.margins
        found = {}
        for index, (parameter, value) in enumerate(zip(parameters, inference.values.tolist())):
            found[parameter.name] = {
                "value": value,
                "standard_error": float(inference.standard_errors[index]),
                "lower": max(float(value - below[index]), parameter.bounds[0]),
                "upper": min(float(value + above[index]), parameter.bounds[1]),
                "correlations": dict(zip(names, inference.correlations[index].tolist())),
            }
        return {"fitted": json.dumps(found)}

    def interrupt(self) -> None:
        self.scheme.interrupt(Stop.INTERRUPTED)
        self.step()

    def status(self) -> Status:
        scheme = self.scheme
        box = self.problem.box
        size = scheme.latest.size
        best = scheme.best
        words = f"n = {size}"
        if isinstance(scheme, Marches):
            time = box.time_at(scheme.latest.end)
            words = (
                f"march {len(scheme.solutions) + 1}, "
                f"t = {time:.4g} of {box.time_at(1.0):.4g}, {words}"
            )
        centred = best.centred
        is_known = math.isfinite(centred)
        words += (
            f", centred error {centred:.1e}" if is_known else ""
        ) + f", tolerance {scheme.tolerance:g}"
        error = float(best.error.max()) * math.sqrt(self.problem.domain.volume)
        return Status(size, words, None, error if is_known else None)

    def outcome(self) -> Outcome:
        history: list[Row] = []
        for row in map(self._row, self.scheme.solutions, self._measured):
            history = [*(each for each in history if each["n"] < row["n"]), row]
        if all(row != self._best for row in history):
            history = [*(each for each in history if each["n"] < self._best["n"]), self._best]
        evidence = histories.of_scheme(self.scheme)
        best = self.scheme.best
        return Outcome(
            best.network(),
            self._best,
            history,
            "cells",
            None,
            evidence=lambda: evidence,
            inference=best.inference,
        )
