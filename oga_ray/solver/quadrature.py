"""The rules that a run works on, as it grows and refines."""

from dataclasses import dataclass, replace
from functools import cached_property

from oga_ray.forms.rules import rules_for
from oga_ray.forms.weak import WeakForm
from oga_ray.settings import Rule, Settings
from oga_ray.solver.workspace import Workspace

FIRST_PLAN = 128  # With a tolerance, the quadrature is first sized for this many neurons and not for the cap.
MAX_REFINEMENTS = 3  # Each has about four times the points.


@dataclass(frozen=True)
class Quadrature:
    workspace: Workspace
    settings: Settings
    planned: int  # The size of network that it is made for.
    refinements: int = 0

    @classmethod
    def first(cls, workspace: Workspace, settings: Settings) -> "Quadrature":
        return cls(workspace, settings, min(settings.neurons, FIRST_PLAN) if settings.tolerance else settings.neurons)

    @cached_property
    def _rules(self) -> tuple[Rule, Rule]:
        return rules_for(self.workspace.problem, self.settings, self.planned, self.refinements)

    @property
    def rule(self) -> Rule:
        return self._rules[0]

    @property
    def is_automatic(self) -> bool:
        return self.settings.quadrature == "auto" and not self.workspace.problem.samples

    def training(self) -> WeakForm:
        return self.workspace.form(self.rule)

    def independent(self) -> WeakForm:
        return self.workspace.form(self._rules[1], independent=True)

    def enlarged_for(self, size: int) -> "Quadrature | None":
        """None if this one serves."""
        if not self.planned < size <= self.settings.neurons:
            return None
        return replace(self, planned=min(2 * self.planned, self.settings.neurons))

    def refined(self) -> "Quadrature | None":
        """None if there is no finer one to be had."""
        finer = replace(self, refinements=self.refinements + 1)
        return finer if self.is_automatic and self.refinements < MAX_REFINEMENTS and finer.rule != self.rule else None
