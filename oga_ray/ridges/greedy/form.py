"""A form is a problem on a set of points.

It gives a network's residual, and scores candidates against that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.points import Points
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.traits import Traits
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.settings import Rule

Fields = list[Tensor]  # One tensor for each region of a form.
F = TypeVar("F", bound="Form")
Built = TypeVar("Built", bound="Form", covariant=True)
# The time step of a starting form, as a share of the time in which the fastest reaction, or else
# the slowest diffusion, would change the guess. A shorter one stays closer to the guess, and so
# makes less headway.
FIRST_STEP = 0.1


class Role(Enum):
    """What a form is used for."""

    TRAINING = auto()
    INDEPENDENT = auto()  # On other points, to judge the result.
    # A few rows, which show an adaptive dictionary where a weak form's residual is large.
    INDICATOR = auto()
    # A linear problem on the training points, whose solution is near a nonlinear one's guess.
    STARTING = auto()


@dataclass(frozen=True)
class FormKey(Generic[Built]):
    """All that a worker needs, besides the problem, to assemble a form again."""

    assemble: Callable[[Inspected, Rule, torch.device, Role], Built]
    rule: Rule
    role: Role
    samples: Samples | None = None  # In place of the problem's own.


class Form(ABC):
    """A problem on a set of points, as far as the search over a dictionary needs it."""

    # Whether its networks make the residual small at each point, and not only in sum.
    is_pointwise: ClassVar[bool]
    key: FormKey["Form"]
    measuring_key: FormKey["Form"]  # Forms that have the same one have the same `measuring_points`.
    traits: Traits
    device: torch.device
    dim: int
    point_count: int
    is_fit: bool

    @abstractmethod
    def residual(
        self,
        activation: Activation,
        neurons: Tensor,
        coefficients: Tensor,
        correction: Tensor | None = None,
    ) -> Fields:
        """Return the residual r of a network, in the layout that `pair` takes."""

    @abstractmethod
    def pair(
        self,
        activation: Activation,
        neurons: Tensor,
        fields: Fields,
        rough: bool = False,
        among: int = 0,
    ) -> Tensor:
        """Return the score ⟨r, g⟩ of each neuron g.

        The kernel is chosen for `among` neurons, whatever the batch.
        """

    @abstractmethod
    def measuring_points(self, problem: Inspected) -> tuple[Points, Tensor]:
        """Return points and weights that integrate the squared error of this form's networks over
        the domain.
        """

    def screens(self, activation: Activation) -> bool:
        """Return whether `pair` has a `rough` mode, in single precision, that is worth a pass."""
        return False
