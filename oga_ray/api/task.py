"""One run that is to be made: a problem with its settings, and the id that names its result."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import adapts, cost_of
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
        return cost_of(self.problem, self.settings).seconds()

    @property
    def gains_from_gpu(self) -> bool:
        """Whether a GPU can help. In a run with cells, it would take over only the
        factorisations.
        """
        return not adapts(self.problem, self.settings)

    @property
    def expected_seconds(self) -> float:
        """Return the seconds that the run is expected to take on one core of this machine."""
        return slowness() * (self.cost + cost_of(self.problem, self.settings).overhead())

    @cached_property
    def label(self) -> str:
        s = self.settings
        named = ("activation", "dictionary", "dict_size", "neurons")
        rest = [
            f"{name}={value}"
            for name, value in vars(s).items()
            if name not in named and value != DEFAULTS[name]
        ]
        head = [
            self.problem.name,
            *(f"{name}={value:g}" for name, value in self.problem.parameters.items()),
        ]
        size = f"{self.problem.domain.space}D{'+t' * bool(self.problem.domain.time)}"
        if s.method == "auto":
            own = ([f"n<={s.neurons}"] if s.neurons < MAX_NEURONS else []) + (
                [f"seed={s.seed}"] if s.seed else []
            )
            return " ".join([*head, size, f"auto tolerance={s.tolerance:g}", *own])
        return " ".join(
            [*head, size, s.activation, s.dictionary, f"N={s.dict_size} n={s.neurons}", *rest]
        )

    @cached_property
    def memory(self) -> float:
        return cost_of(self.problem, self.settings).memory()

    def columns(self) -> dict[str, Any]:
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
