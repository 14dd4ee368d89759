"""The quadrature of a run, which gets more points as the network grows, or when it
is overfitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import Form, FormKey, Role
from oga_ray.settings import Rule
from oga_ray.solution.assessment.checkpoint import Checkpoint

# The most refinements. Each has about four times the points, or twice the rows.
MAX_REFINEMENTS = 3
HELPFUL = 0.7  # A refinement that leaves more of the error is not followed by another.


@dataclass(frozen=True)
class Quadrature:
    """Names the two forms that a run works on.

    It is immutable, and its methods give the next one.
    """

    discretisation: Discretisation[Form]
    planned: int  # The size of network that it is made for.
    refinements: int = 0
    role: Role = Role.TRAINING
    # The size and the estimated error at which it was last refined.
    replaced: tuple[int, float] = (
        0,
        0.0,
    )

    @classmethod
    def first(cls, discretisation: Discretisation[Form]) -> "Quadrature":
        role = Role.STARTING if discretisation.starts_linear() else Role.TRAINING
        return cls(discretisation, discretisation.first_size(), role=role)

    @cached_property
    def keys(self) -> tuple[FormKey[Form], FormKey[Form]]:
        """The keys of the form that the network is trained on, and of the independent one."""
        return self.discretisation.keys(self.planned, self.refinements, self.role)

    @property
    def rule(self) -> Rule:
        return self.keys[0].rule

    @property
    def is_automatic(self) -> bool:
        return (
            self.discretisation.settings.quadrature == "auto"
            and not self.discretisation.problem.samples
        )

    def enlarged_for(self, size: int) -> "Quadrature | None":
        """Return the quadrature for twice the neurons, if a network of this size has outgrown this
        one.
        """
        most = self.discretisation.settings.neurons
        if self.planned < size <= most:
            return replace(self, planned=min(2 * self.planned, most))
        return None

    def refined(self, checkpoint: Checkpoint, earlier: list[Checkpoint]) -> "Quadrature | None":
        """Return a finer quadrature for a network that overfits this one, or None if none is worth
        its time.
        """
        size = len(checkpoint.network)
        error = checkpoint.row["estimated_error"]
        finer = replace(self, refinements=self.refinements + 1, replaced=(size, error))
        if not self.is_automatic or self.refinements == MAX_REFINEMENTS or finer.rule == self.rule:
            return None
        has_helped = self._has_helped([*earlier, checkpoint])
        is_worth = self.discretisation.is_worth_refining(
            finer.rule, checkpoint.is_harmed_by_overfitting, has_helped
        )
        return finer if is_worth else None

    def _has_helped(self, checkpoints: list[Checkpoint]) -> bool:
        """Return whether the last refinement closed the gap at the size that called for it, or else
        lowered the error.
        """
        size, before = self.replaced
        repeated = [checkpoint for checkpoint in checkpoints if len(checkpoint.network) == size]
        return not any(c.overfits and c.row["estimated_error"] > HELPFUL * before for c in repeated)
