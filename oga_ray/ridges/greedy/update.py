"""The second half of a greedy step: how the coefficients change when a neuron is added, and why
that may end.
"""

from enum import StrEnum
from typing import Any, Protocol, Self, TypeVar

from torch import Tensor

from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import F

# A neuron's part outside the span, in the representation that the update works with.
D = TypeVar("D")


class NotConverged(Exception):
    """The equations for the coefficients have no solution within reach."""


class Stop(StrEnum):
    """Why a run ends."""

    NEURONS = "neurons"  # The network has the size that was asked for.
    TOLERANCE = "tolerance"  # The error, or else its estimate, is within the tolerance.
    # No element of the grid adds anything. Use a larger one.
    DICTIONARY_EXHAUSTED = "dictionary_exhausted"
    # No candidate does more than rounding errors. Nothing to do.
    PRECISION_LIMIT = "precision_limit"
    # The Galerkin equations could not be solved. Is the problem well posed?
    NOT_CONVERGED = "not_converged"
    WORK_LIMIT = "work_limit"  # `auto` has done all the work that it may. Ask for less.
    # The error of the observations or samples outweighs the network's own. Nothing to do.
    NOISE_LEVEL = "noise_level"
    BLOW_UP = "blow_up"  # The solution grows without bound before the last time.
    MEMORY_LIMIT = "memory_limit"  # `auto` has run out of the GPU's memory. Free some.
    INTERRUPTED = "interrupted"  # By Ctrl-C. Such a run is never stored under its own id.


class Update(Protocol[F, D]):
    """Holds a network on a form, and finds its new coefficients when a neuron is added."""

    form: F
    approximation: Approximation
    is_projection: bool  # Whether the residual vanishes on every neuron of the network.

    def searched(self) -> Approximation:
        """Return the network, with whatever the search needs to score candidates against its
        residual.
        """
        return self.approximation

    def direction(self, neuron: Tensor) -> D | None:
        """Return the part g - Pg of a neuron g outside the span.

        None if that is no more than rounding.
        """

    def is_noise(self, direction: D, score: float) -> bool:
        """Return whether rounding alone could have produced this score."""

    def add(self, direction: D, score: float, refine: bool) -> None:
        """Take the neuron in, or raise `NotConverged` and change nothing.

        `refine` asks for a full solve.
        """

    def moved_to(self, form: F) -> Self:
        """Return the solution with the same neurons on other points."""

    def doubts(self) -> list[str]:
        """Return warnings about the equations for the coefficients."""
        return []


class Projection(Update[F, D], Protocol):
    """An update that solves for all coefficients, so that it needs no score, and can also drop a
    neuron.
    """

    def add(self, direction: D, score: float | None, refine: bool) -> None:
        """Take the neuron in, with its score if that is known."""

    def remove_oldest(self) -> None:
        """Drop the first neuron, and solve for the others again."""


U = TypeVar("U", bound=Update[Any, Any])
