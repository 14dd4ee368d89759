"""One run that is to be made: a problem with its settings, and the id that names its result."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import cost_of
from oga_ray.numerics.speed import slowness
from oga_ray.problem.statement.identity import content_hash
from oga_ray.settings import DEFAULTS, MAX_NEURONS, Settings


@dataclass(frozen=True)
class Task:
    """A problem with the settings of one run."""

    problem: Definition
    settings: Settings  # In their essential form.

    @cached_property
    def run_id(self) -> str:
        # Defaults are left out, so that a setting added later does not change the id.
        chosen = {
            name: value
            for name, value in vars(self.settings).items()
            if value != DEFAULTS.get(name, ...)
        }
        return content_hash({"problem": self.problem.id, "settings": chosen})

    @cached_property
    def cost(self) -> float:
        """The seconds of its steps on the cost model's reference core."""
        return cost_of(self.problem, self.settings).seconds()

    @property
    def expected_seconds(self) -> float:
        """Return the seconds that the run is expected to take on one core of this machine."""
        return slowness() * (self.cost + cost_of(self.problem, self.settings).overhead())

    @cached_property
    def label(self) -> str:
        """A line that tells the run apart from the others of a sweep."""
        problem = self.problem
        settings = self.settings
        words = [problem.name]
        words += [f"{name}={value:g}" for name, value in problem.parameters.items()]
        words.append(f"{problem.domain.space}D" + ("+t" if problem.domain.time else ""))

        if settings.method == "auto":
            words.append(f"auto tolerance={settings.tolerance:g}")
            if settings.neurons < MAX_NEURONS:
                words.append(f"n<={settings.neurons}")
            if settings.seed:
                words.append(f"seed={settings.seed}")
            return " ".join(words)

        words += [settings.activation, settings.dictionary]
        words += [f"N={settings.dict_size}", f"n={settings.neurons}"]
        named = ("activation", "dictionary", "dict_size", "neurons")
        for name, value in vars(settings).items():
            if name not in named and value != DEFAULTS[name]:
                words.append(f"{name}={value}")
        return " ".join(words)

    @cached_property
    def memory(self) -> float:
        """The bytes that the run is expected to need."""
        return cost_of(self.problem, self.settings).memory()

    def columns(self) -> dict[str, Any]:
        """Return the columns with which its rows in runs/ and steps/ begin."""
        problem = {
            "problem": self.problem.name,
            "problem_id": self.problem.id,
            "dim": self.problem.box.dim,
        }
        if self.problem.parameters:
            parameters = json.dumps(self.problem.parameters, sort_keys=True)
        else:
            parameters = None
        return {"run_id": self.run_id, **problem, **vars(self.settings), "parameters": parameters}
