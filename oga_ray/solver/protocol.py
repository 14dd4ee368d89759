"""What a form offers the loop, once it carries a network."""

from typing import Any, Protocol

from torch import Tensor

from oga_ray.solver.approximation import Approximation

Direction = Any  # Each kind of update has its own, with a `length` by which a score is divided to give the gain.


class NotConverged(Exception):
    """The equations for the coefficients have no solution within reach."""


class Update(Protocol):
    form: Any  # Scores the candidates: see `forms.protocol.Form`.
    approximation: Approximation
    is_projection: bool  # Whether the residual vanishes on every neuron of the network.

    def searched(self) -> Approximation:
        """The network as the search needs it."""

    def direction(self, neuron: Tensor) -> Direction | None:
        """What a neuron would bring that is new. None if that is nothing."""

    def is_noise(self, direction: Direction, score: float) -> bool:
        """Whether rounding alone could have produced this score."""

    def add(self, direction: Direction, score: float, refine: bool) -> None:
        """Take the neuron in, or raise `NotConverged` and change nothing."""

    def moved_to(self, form: Any) -> "Update":
        """The same neurons on other points."""

    def doubts(self) -> list[str]:
        """What the user should know about the equations that were solved."""
