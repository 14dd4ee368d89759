"""What the runs of a study are made from, once its statement has been checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from oga_ray.api.presets import settings_for
from oga_ray.api.problem import Problem, definition_of, restated
from oga_ray.api.task import Task
from oga_ray.service.study.inputs import Input


@dataclass(frozen=True)
class StudyPlan:
    """A problem with its nominal parameters, and the inputs that vary some of them."""

    problem: Problem
    inputs: list[Input]
    quantities: list[str]  # Eigenvalues count as quantities.
    settings: dict[str, Any]  # The keywords of `solve`.
    seed: int  # It scrambles the samples.

    def task(self, values: Mapping[str, float]) -> Task:
        """Return the run that has these values of the parameters, or raise `InputError`."""
        definition = definition_of(restated(self.problem, values) if values else self.problem)
        return Task(definition, settings_for(definition, self.settings))

    def facts(self) -> dict[str, Any]:
        """Describe the study as plain data, which identify it too."""
        return {
            "problem": self.problem.name,
            "nominal_run": self.task({}).run_id,
            "vary": {each.name: each.words for each in self.inputs},
            "seed": self.seed,
        }
