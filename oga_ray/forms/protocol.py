"""What the search needs of a form."""

from enum import Enum, auto
from typing import Protocol

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.problems.traits import Traits
from oga_ray.settings import Rule

Fields = list[Tensor]  # One tensor for each region of a form.


class Role(Enum):
    TRAINING = auto()
    INDEPENDENT = auto()  # On other points, to judge the result.
    INDICATOR = auto()  # A few rows, which show an adaptive dictionary where a weak form's residual is large.
    STARTING = auto()  # A linear problem on the training points, whose solution is near a nonlinear one's guess.


class Form(Protocol):
    """A problem on points. `solver.protocol.Update` is the other half: the network that grows on them."""

    rule: Rule
    role: Role  # From these two, any worker can build the form again.
    device: torch.device
    dim: int
    point_count: int
    is_fit: bool
    traits: Traits

    def residual(
        self, activation: Activation, neurons: Tensor, coefficients: Tensor, correction: Tensor | None = None
    ) -> Fields:
        """What a network leaves unsolved."""

    def pair(
        self, activation: Activation, neurons: Tensor, fields: Fields, rough: bool = False, among: int = 0
    ) -> Tensor:
        """Each candidate's score: its inner product with a residual."""

    def screens(self, activation: Activation) -> bool:
        """Whether `pair` has a `rough` mode, in single precision, that is worth a pass."""
