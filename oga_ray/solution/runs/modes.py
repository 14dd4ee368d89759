"""A run that finds eigenvalues and their modes."""

import math
from functools import partial

import numpy as np
import torch

from oga_ray.adaptive.modes.scheme import ModeScheme
from oga_ray.adaptive.modes.spectrum import Spectrum, normalised_modes
from oga_ray.adaptive.rows.sizes import RESOLVED
from oga_ray.errors import InputError
from oga_ray.kernels import local
from oga_ray.numerics import clock
from oga_ray.numerics.device import CPU, computing_on
from oga_ray.ridges.greedy.search import Search
from oga_ray.ridges.greedy.update import Stop
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.settings import AUTO_TOLERANCE, Settings
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.assessment.shortfall import OUT_OF_MEMORY
from oga_ray.solution.quantities import histories
from oga_ray.solution.quantities.goals import find, warnings_on
from oga_ray.solution.runs.run import Outcome, Row, Run, Status

CAUSES = {
    Stop.INTERRUPTED: "the run was interrupted",
    Stop.NEURONS: "more neurons are needed: raise `neurons`, or leave it out",
    Stop.MEMORY_LIMIT: OUT_OF_MEMORY,
    Stop.PRECISION_LIMIT: "rounding errors allow no less",
    Stop.WORK_LIMIT: "the run has done all the work that it may",
    Stop.NOT_CONVERGED: "more neurons no longer help this solver",
}


class ModeRun(Run):
    """Its history has a row for each stage. Its errors are those of the worst eigenvalue."""

    def __init__(self, settings: Settings, workspace: Workspace, assessor: Assessor) -> None:
        super().__init__(workspace.problem, settings)
        self._workspace = workspace
        self._assessor = assessor
        self._tolerance = settings.tolerance or AUTO_TOLERANCE
        self._scheme: ModeScheme | None = None
        self._seconds: list[float] = []  # When each stage ended.
        self._vectors = np.zeros((0, 0))  # The coefficients of the user's modes.
        with clock.setting_up():
            local.load_kernels()

    @property
    def device(self) -> torch.device:
        return self._workspace.device

    def _advance(self, search: Search) -> None:
        with np.errstate(all="ignore"):
            if self._scheme is None:
                settings = self.settings
                self._scheme = ModeScheme(
                    self.problem, self._tolerance, settings.neurons, settings.seed
                )
            scheme = self._scheme
            if not scheme.stop:
                _step(scheme)
                self._seconds = [*self._seconds, self.clock()][-len(scheme.stages) :]
            if scheme.stop:
                with computing_on(CPU if scheme.stop == Stop.MEMORY_LIMIT else self.device):
                    self._finish(scheme)

    def _finish(self, scheme: ModeScheme) -> None:
        best = scheme.best
        label = self.problem.label
        if best is None or len(best.values) < best.count:
            if scheme.stop == Stop.NEURONS and scheme.count <= scheme.space.most_modes:
                raise InputError(
                    f"{label}: {scheme.count} modes need more than {scheme.most} neurons"
                )
            raise InputError(
                f"{label}: modes: {scheme.count} eigenvalues were not found: there are fewer, "
                "or the equation is NaN or infinite somewhere in the domain"
            )
        _check_real(best, label)
        order = np.argsort(best.values.real[: best.count], kind="stable")
        values = np.where(best.is_zero, 0.0, best.values.real)
        errors = np.maximum(best.errors, np.abs(best.values - values))
        assert self.problem.modes is not None
        self.eigenvalues = {
            name: {"value": float(values[index]), "error": float(errors[index])}
            for name, index in zip(self.problem.modes.names, order)
        }
        self._vectors = normalised_modes(best, scheme.space)[:, order]
        evidence = histories.of_data(self.problem)
        self.findings = [
            find(each, evidence, self._tolerance) for each in self._assessor.quantities
        ]
        self.warnings = _warnings(scheme, best)
        self.warnings += warnings_on(self.findings, self.problem, self._tolerance)
        self.stop = scheme.stop

    def interrupt(self) -> None:
        """Stop as soon as there are as many modes as are wanted."""
        while not self.stop:
            best = self._scheme.best if self._scheme else None
            if self._scheme and best and len(best.values) >= best.count:
                self._scheme.stop = Stop.INTERRUPTED
            self.step()

    def status(self) -> Status:
        best = self._scheme.best if self._scheme else None
        if best is None:
            return Status(0, f"n = 0, tolerance {self._tolerance:g}")
        error = f", error {best.relative:.1e}" if math.isfinite(best.relative) else ""
        return Status(
            len(best.neurons), f"n = {len(best.neurons)}{error}, tolerance {self._tolerance:g}"
        )

    def outcome(self) -> Outcome:
        assert self._scheme is not None
        best = self._scheme.best
        assert best is not None
        history: list[Row] = []
        for stage, seconds in zip(self._scheme.stages, self._seconds):
            row: Row = {"n": len(stage.neurons), "points": stage.points, "seconds": seconds}
            row |= dict.fromkeys(("centred_error", "estimated_error"), stage.relative)
            history = [*(each for each in history if each["n"] < row["n"]), row]
            if stage is best:
                break
        network = self._scheme.space.network(best.neurons, self._vectors.copy())
        quadrature = "cells" if self.problem.suits_cells else "scattered"
        evidence = partial(histories.of_data, self.problem)
        return Outcome(network, history[-1], history, quadrature, None, evidence=evidence)


def _step(scheme: ModeScheme) -> None:
    """Add a stage. If the GPU's memory runs out, keep the best one, if that has all the modes."""
    try:
        scheme.step()
    except torch.OutOfMemoryError:
        best = scheme.best
        if best is None or len(best.values) < best.count:
            raise
        scheme.stop = Stop.MEMORY_LIMIT


def _check_real(spectrum: Spectrum, label: str) -> None:
    """Raise `InputError` if a wanted eigenvalue is complex beyond its error."""
    values = spectrum.values[: spectrum.count]
    is_complex = np.abs(values.imag) > RESOLVED * spectrum.errors[: spectrum.count]
    if is_complex.any():
        first = values[is_complex][0]
        raise InputError(
            f"{label}: modes: {is_complex.sum()} of the eigenvalues are complex, the first "
            f"{first.real:.6g} ± {abs(first.imag):.6g}i. Only real ones can be returned, "
            "so ask for fewer, or for those `near` another value"
        )


def _warnings(scheme: ModeScheme, best: Spectrum) -> list[str]:
    """Say whether the tolerance was missed, and whether the count cuts a repeated eigenvalue."""
    tolerance = scheme.tolerance
    assert scheme.stop is not None
    if best.relative > tolerance:
        return [
            f"the tolerance {tolerance:g} was not reached: an eigenvalue has an estimated error of "
            f"{best.relative:.1e} of its size, modes may be missing, and {CAUSES[scheme.stop]}"
        ]
    if scheme.stop != Stop.TOLERANCE:
        return [
            "a mode may be missing, as the next eigenvalues have not settled: "
            f"{CAUSES[scheme.stop]}"
        ]
    repeats = best.repeats(best.count - 1)
    last = best.values[best.count - 1].real
    if further := int(repeats[best.count :].sum()):
        return [
            f"count = {best.count} cuts through the eigenvalue {last:.6g}, which is "
            f"{repeats.sum()}-fold within its error: ask for {best.count + further} "
            "to get all its modes"
        ]
    return []
