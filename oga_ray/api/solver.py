"""Starts the runs of one problem on one device, and moves a run in progress from one worker to
another.
"""

import io
import pickle
from typing import Any

import torch
from torch import Tensor

from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import adapts, discretisation_for
from oga_ray.api.unpickling import SolverUnpickler, from_host
from oga_ray.numerics import team
from oga_ray.ridges.greedy.form import Form, FormKey
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.ridges.regression.study import SampleSurvey
from oga_ray.settings import Settings
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.runs.adaptive import AdaptiveRun
from oga_ray.solution.runs.modes import ModeRun
from oga_ray.solution.runs.ridges import RidgeRun
from oga_ray.solution.runs.run import Run
from oga_ray.solution.runs.samples import SampleRun

# Stands in a snapshot for the card that it was taken on. It goes on with whichever the next solver
# has.
GPU = "gpu"


class UnusableSnapshot(Exception):
    """A stored snapshot cannot be continued here."""


class Solver:
    """Keeps the problem's large arrays from run to run."""

    def __init__(self, problem: Definition, device: torch.device) -> None:
        self.problem = problem
        self.workspace = Workspace(problem, device)
        self._assessor = Assessor(
            problem, problem.reference, problem.has_gradient, problem.quantities
        )
        self._study = SampleSurvey(problem)

    @team.reproducible()
    def start(self, settings: Settings) -> Run:
        if self.problem.modes:
            return ModeRun(settings, self.workspace, self._assessor)
        if adapts(self.problem, settings):
            return AdaptiveRun(settings, self.workspace, self._assessor)
        discretisation = discretisation_for(self.problem, settings)
        if self.problem.samples:
            return SampleRun(
                discretisation, self.workspace, self._study, is_auto=settings.method == "auto"
            )
        return RidgeRun(
            discretisation, self.workspace, self._assessor, is_centred=settings.method == "auto"
        )

    def _parts(self) -> dict[str, object]:
        """Return by name what every solver of the problem has, and no snapshot needs to hold."""
        parts = dict(vars(self))
        for index, each in enumerate((*self.problem.other_experiments, *self.problem.quantities)):
            parts[f"part {index}"] = each
        return parts

    def snapshot(self, run: Run) -> bytes:
        """Return a run in progress as bytes, without the problem and its forms."""

        names = {id(part): name for name, part in self._parts().items()}

        def reference(value: object) -> object:
            if isinstance(value, torch.device) and value.type == "cuda":
                return GPU
            return value.key if isinstance(value, Form) else names.get(id(value))

        class Pickler(pickle.Pickler):
            persistent_id = staticmethod(reference)

            def reducer_override(self, value: object) -> Any:
                if isinstance(value, Tensor) and value.is_cuda:
                    return from_host(value)
                return NotImplemented

        file = io.BytesIO()
        Pickler(file).dump((self.workspace.device.type, run))
        return file.getvalue()

    @team.reproducible()
    def restore(self, snapshot: bytes, is_trusted: bool = True) -> Run:
        """Return the run of a snapshot, which another solver of the same problem may have made.

        One from a file is checked.
        """

        def referred(reference: str | FormKey[Form]) -> object:
            if reference == GPU:
                return self.workspace.device
            if isinstance(reference, str):
                return self._parts()[reference]
            return self.workspace.form(reference)

        class Unpickler(pickle.Unpickler if is_trusted else SolverUnpickler):  # type: ignore[misc]
            persistent_load = staticmethod(referred)

        try:
            device, run = Unpickler(io.BytesIO(snapshot)).load()
        except Exception as error:
            if is_trusted or isinstance(error, MemoryError):
                raise
            raise UnusableSnapshot(str(error).partition("\n")[0]) from error
        if device != self.workspace.device.type:
            raise UnusableSnapshot(f"it was computed on the device {device}")
        return run
