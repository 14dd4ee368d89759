"""Starts the runs of one problem on one device, and moves a run in progress from one worker to another."""

import io
import pickle

import torch

from oga_ray.accuracy.assessor import Assessor
from oga_ray.api.auto import adapts
from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import discretisation_for
from oga_ray.greedy.form import Form, FormKey
from oga_ray.greedy.workspace import Workspace
from oga_ray.loop.adaptive import AdaptiveRun
from oga_ray.loop.ridges import RidgeRun
from oga_ray.loop.run import Run
from oga_ray.loop.samples import SampleRun
from oga_ray.regression.study import Study
from oga_ray.settings import Settings


class Solver:
    """Keeps the problem's large arrays from run to run."""

    def __init__(self, problem: Definition, device: torch.device) -> None:
        self.problem, self.workspace = problem, Workspace(problem, device)
        self._assessor = Assessor(problem, problem.reference, problem.has_gradient)
        self._study = Study(problem)

    def start(self, settings: Settings) -> Run:
        if adapts(self.problem, settings):
            return AdaptiveRun(settings, self.workspace, self._assessor)
        discretisation = discretisation_for(self.problem, settings)
        if self.problem.samples:
            return SampleRun(discretisation, self.workspace, self._study, is_auto=settings.method == "auto")
        return RidgeRun(discretisation, self.workspace, self._assessor, is_centred=settings.method == "auto")

    def snapshot(self, run: Run) -> bytes:
        """A run in progress as bytes, without the problem and its forms. A snapshot is never stored with results."""

        def reference(value: object) -> object:
            own = (name for name, each in vars(self).items() if each is value)
            return value.key if isinstance(value, Form) else next(own, None)

        class Pickler(pickle.Pickler):
            persistent_id = staticmethod(reference)

        Pickler(file := io.BytesIO()).dump(run)
        return file.getvalue()

    def restore(self, snapshot: bytes) -> Run:
        """The run of a snapshot, which another solver of the same problem may have made."""

        def referred(reference: str | FormKey[Form]) -> object:
            return vars(self)[reference] if isinstance(reference, str) else self.workspace.form(reference)

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(referred)

        return Unpickler(io.BytesIO(snapshot)).load()
