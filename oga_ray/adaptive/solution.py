"""What a scheme has found: a function with its estimated error, and the sizes that this is measured
against.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from oga_ray.adaptive.rows.sizes import scale_of
from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network, everlasting_network, in_regions
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.inspection.constants import cannot_be_constant
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.estimates.estimate import share

# A variation below this share of the mean may be nothing but the solver's rounding errors.
CONSTANT = 1e-11
# Points (m, dim) of the unit box, their shares of the domain, and the derivatives (terms, m) of a
# function there.
Sampled = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """A function with its estimated error.

    Its arrays have an entry for each unknown. Sizes are root mean squares over the domain and the
    span.
    """

    problem: Inspected
    size: int  # The most neurons that it has at one time.
    points: int  # The most points at which the equations hold at one time.
    end: float  # The share of the span that it covers. It is 1 if it is complete.
    mean: np.ndarray
    variation: np.ndarray
    # What stands in for the variation of an unknown that is constant within its error.
    floor: np.ndarray
    error: np.ndarray  # It is infinite unless the solution is complete.
    inference: Inference | None

    @abstractmethod
    def network(self) -> Network:
        """Return the solution in the user's coordinates. Beyond its end it is NaN."""

    @abstractmethod
    def sampled(self, terms: Sequence[Derivative]) -> Iterator[Sampled]:
        """Yield these derivatives, in the user's units, on points that have taken part in no
        choice.
        """

    @property
    def norm(self) -> np.ndarray:
        """The root mean square, or the floor for an unknown that is 0 within its error."""
        if self.problem.traits.has_null_space:
            return scale_of(self.variation, self.error, self.floor)
        return scale_of(np.hypot(self.variation, self.mean), self.error, self.floor)

    @property
    def scale(self) -> np.ndarray:
        """Return what each unknown's error is measured against.

        That is its variation; or if it is constant, its norm or its floor.
        """
        return scale_of(np.where(self._varies, self.variation, self.norm), self.error, self.floor)

    @cached_property
    def _varies(self) -> np.ndarray:
        """Which unknowns are no constants.

        Where a variation is tiny beside the mean, the data are asked.
        """
        varies = self.variation > CONSTANT * np.abs(self.mean)
        if varies.all() or not self.end:
            return varies
        return varies | cannot_be_constant(self.problem, self.mean, ~varies)

    @property
    def centred(self) -> float:
        """The error over the scale, of the unknown for which that is largest."""
        return max(map(share, self.error.tolist(), self.scale.tolist()))

    def with_error(self, error: np.ndarray) -> Self:
        return replace(self, error=error)

    def with_inference(self, inference: Inference) -> Self:
        return replace(self, inference=inference)

    def undetermined(self) -> Self:
        """Return the solution with an error as large as itself, as the equation does not determine
        it.
        """
        return self.with_error(np.maximum(self.error, np.where(self.scale > 0, self.scale, 1.0)))


@dataclass(frozen=True, eq=False)
class NoSolution(Solution):
    """What a scheme has before its first network."""

    @classmethod
    def of(cls, problem: Inspected) -> "NoSolution":
        zeros = np.zeros(len(problem.names))
        return cls(problem, len(zeros), 0, 0.0, zeros, zeros, zeros, zeros + math.inf, None)

    def network(self) -> Network:
        return users_network(
            self.problem,
            Neurons.constants(self.size, self.problem.box.dim),
            np.full(self.size, math.nan),
        )

    def sampled(self, terms: Sequence[Derivative]) -> Iterator[Sampled]:
        return iter(())


def in_users_units(problem: Inspected, neurons: Neurons) -> tuple[torch.Tensor, list[list[float]]]:
    """Map neurons of the unit box, and the planes between the materials, to the
    user's coordinates.
    """
    box = problem.box
    shift = np.append(box.lower[:-1], box.time_at(0.0))
    stretch = np.append(box.sides[:-1], -box.sides[-1] if box.is_backward else box.sides[-1])
    planes = [
        [lower + side * each for each in own]
        for lower, side, own in zip(box.lower, box.sides, ProblemView(problem).materials.planes)
    ]
    return torch.from_numpy(neurons.mapped(shift, stretch).table), planes


def users_network(problem: Inspected, neurons: Neurons, amplitudes: np.ndarray) -> Network:
    """Make the user's network from neurons of the unit box and their amplitudes."""
    table, planes = in_users_units(problem, neurons)
    network = everlasting_network(table, torch.from_numpy(amplitudes), planes)
    return in_regions(network, problem.domain)
