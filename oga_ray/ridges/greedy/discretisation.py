"""The interface between the greedy loop and a discretisation, which is Galerkin's method or
collocation.

A `Discretisation` makes four parts: forms (the problem on points), a greedy method (which holds the
network, and updates its coefficients), a validation, and a cost model. The loop only passes forms
from one part to another, so a new kind of neuron, of points or of unknowns needs new parts, and no
change to the loop.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.cost import Cost
from oga_ray.ridges.greedy.form import F, FormKey, Role
from oga_ray.ridges.greedy.methods import Greedy
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.settings import Rule, Settings

# With a tolerance, the quadrature is first sized for this many neurons and not for the cap.
FIRST_PLAN = 128


@dataclass
class Reading:
    """What a validation finds at a checkpoint. `row` holds columns of the history."""

    row: dict[str, float] = field(default_factory=dict)
    overfits: bool = False  # The network fits the errors of its points.
    has_converged: bool = False  # The last doubling has hardly changed the network.


@dataclass(frozen=True)
class Comparison:
    """What a validation needs to know besides the network."""

    half: Approximation | None  # The network of half the size.
    tests_gap: bool
    nested: bool  # The network is a Galerkin solution whose span holds the earlier networks.
    l2_error: float  # The network's L² error, if it is a fit.


@dataclass(frozen=True)
class Validation(ABC, Generic[F]):
    """Tells progress from overfitting, by means of a form on independent points."""

    form: F

    @abstractmethod
    def read(self, training: F, network: Approximation, against: Comparison) -> Reading:
        """Measure a network's generalisation gap, and whatever else this discretisation records."""

    @abstractmethod
    def is_no_worse(self, network: Approximation, other: Approximation) -> bool:
        """Return whether a network is no worse than another, by the objective on the independent
        points.
        """


@dataclass(frozen=True)
class Discretisation(ABC, Generic[F]):
    """One way to turn a problem into equations for a network's coefficients.

    The loop knows no other.
    """

    problem: Inspected
    settings: Settings
    # Whether the points stay as the network grows, so that overfitting persists.
    keeps_points: ClassVar[bool]

    @abstractmethod
    def conflict(self) -> str | None:
        """Return why this problem cannot be solved with these settings, or None if it can."""

    @abstractmethod
    def keys(self, neurons: int, refinements: int, role: Role) -> tuple[FormKey[F], FormKey[F]]:
        """Return the keys of the form in this `role` for so many neurons, and of its independent
        form.
        """

    @abstractmethod
    def method(self, form: F, workspace: Workspace) -> Greedy[F, Any]:
        """Make the greedy method of the settings, with an empty network."""

    @abstractmethod
    def validation(self, independent: F) -> Validation[F]:
        """Make the validation that judges networks on this form."""

    @abstractmethod
    def cost(self) -> Cost:
        """Return the model of a run's time and memory."""

    @abstractmethod
    def warm_up(self, form: F, probe: Approximation) -> None:
        """Call each kernel that a step needs, so that loading them is not timed."""

    def first_size(self) -> int:
        """Return the number of neurons for which the first form is made."""
        if self.settings.tolerance:
            return min(self.settings.neurons, FIRST_PLAN)
        return self.settings.neurons

    def starts_linear(self) -> bool:
        """Return whether the network first grows on the linear problem of `Role.STARTING`."""
        return self.problem.traits.has_guess

    def is_worth_refining(self, finer: Rule, is_harmed: bool, has_helped: bool) -> bool:
        """Return whether an overfitted form should get the `finer` rule.

        That depends on whether overfitting harms the error, and whether the last refinement has
        helped.
        """
        return has_helped
