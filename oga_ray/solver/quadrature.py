"""The rules that a run works on, as it grows and refines."""

from dataclasses import dataclass, replace
from functools import cached_property

from oga_ray.forms.protocol import Role
from oga_ray.forms.rules import rules_for
from oga_ray.settings import Rule, Settings
from oga_ray.solver.monitor import Checkpoint
from oga_ray.solver.workspace import AnyForm, Workspace

FIRST_PLAN = 128  # With a tolerance, the quadrature is first sized for this many neurons and not for the cap.
FIRST_ROWS = 16  # Likewise for the residual form, always: its basis costs points × neurons² to build.
MAX_REFINEMENTS = 3  # Each has about four times the points, or twice the rows.
CHEAP_POINTS = 1 << 18  # A refinement up to this takes seconds, so it is tried without question.
HELPFUL = 0.7  # A refinement that leaves more of the error is not followed by another.


@dataclass(frozen=True)
class Quadrature:
    workspace: Workspace
    settings: Settings
    planned: int  # The size of network that it is made for.
    refinements: int = 0
    role: Role = Role.TRAINING
    replaced: tuple[int, float] = 0, 0.0  # The size and the estimated error at which it was last refined.

    @classmethod
    def first(cls, workspace: Workspace, settings: Settings) -> "Quadrature":
        problem = workspace.problem
        planned = min(settings.neurons, FIRST_PLAN) if settings.tolerance else settings.neurons
        if settings.form == "residual" and settings.method == "oga":
            planned = min(settings.neurons, FIRST_ROWS)
        # Least squares has local minima. Steps in time get round them, if there is a stable solution to go to.
        starts_in_time = settings.form == "residual" and problem.traits.has_barriers and not problem.traits.convex
        # Without a weak form, the start is the equation linearised at its data.
        starts_linear = problem.traits.has_guess or starts_in_time or not (problem.elliptic or problem.traits.linear)
        return cls(workspace, settings, planned, role=Role.STARTING if starts_linear else Role.TRAINING)

    @cached_property
    def _rules(self) -> tuple[Rule, Rule]:
        return rules_for(self.workspace.problem, self.settings, self.planned, self.refinements)

    @property
    def rule(self) -> Rule:
        return self._rules[0]

    @property
    def is_automatic(self) -> bool:
        return self.settings.quadrature == "auto" and not self.workspace.problem.samples

    def training(self) -> AnyForm:
        return self.workspace.form(self.rule, self.role)

    def independent(self) -> AnyForm:
        return self.workspace.form(self._rules[1], Role.INDEPENDENT)

    def enlarged_for(self, size: int) -> "Quadrature | None":
        """None if this one serves."""
        if not self.planned < size <= self.settings.neurons:
            return None
        return replace(self, planned=min(2 * self.planned, self.settings.neurons))

    def refined(self, checkpoint: Checkpoint, earlier: list[Checkpoint]) -> "Quadrature | None":
        """For a network that exploits this one. None if there is no finer one, or it is not worth its time."""
        size, error = len(checkpoint.network), checkpoint.row["estimated_error"]
        finer = replace(self, refinements=self.refinements + 1, replaced=(size, error))
        if not self.is_automatic or self.refinements == MAX_REFINEMENTS or finer.rule == self.rule:
            return None
        if self.settings.form == "residual":
            return finer if self._has_helped([*earlier, checkpoint]) else None
        if finer.rule.count(self.workspace.problem.box.dim) <= CHEAP_POINTS:
            return finer
        return finer if checkpoint.is_harmed_by_overfitting and self._has_helped([*earlier, checkpoint]) else None

    def _has_helped(self, checkpoints: list[Checkpoint]) -> bool:
        """Whether the last refinement closed the gap at the size that called for it, or else lowered the error."""
        size, before = self.replaced
        repeated = [checkpoint for checkpoint in checkpoints if len(checkpoint.network) == size]
        return not any(c.overfits and c.row["estimated_error"] > HELPFUL * before for c in repeated)
