"""What a run knows of the error of its solution, in a form from which any quantity's error follows.

The estimated error has a size and no shape. An earlier approximant's difference from the last one
has the shape of an error. Scaled to that size, it shows what the error may do to a quantity.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oga_ray.problem.derivatives import VALUE
from oga_ray.solution.quantities.functions import Approximant

RIVALS = 3  # The most earlier approximants that are compared with the last one.
POINTS = 1024  # The points on which their distances are measured.
# An error's derivative falls more slowly than the error, as its waves get shorter: for each order,
# it falls like this power of it.
SLOWER = 0.85


@dataclass(frozen=True)
class Estimated:
    """An approximant with its error. The arrays have a root mean square for each unknown."""

    function: Approximant
    error: np.ndarray  # It is NaN if nothing is known of it.
    scale: np.ndarray  # What the error is measured against.

    @property
    def relative(self) -> float:
        """The error over the scale, of the unknown for which that is largest."""
        return float((self.error / self.scale.clip(1e-300)).max())


class Rival(NamedTuple):
    """An earlier approximant, whose difference from the last one is `factor` times too small."""

    function: Approximant
    factor: float


@dataclass(frozen=True)
class Evidence:
    """A run's approximants, of which the last is its solution."""

    history: Sequence[Estimated]
    # The solution after changes in noisy observations. Their effects add up in quadrature.
    noise: Sequence[Approximant] = ()
    # The largest factor by which a difference may be scaled up. A stalled run's says nothing.
    most_factor: float = math.inf

    @property
    def last(self) -> Estimated:
        return self.history[-1]

    def rivals(self, order: int) -> list[Rival]:
        """Return the earlier approximants, for a quantity with derivatives of this order."""
        found = []
        for rival in self._rivals:
            factor = max(rival.factor, rival.factor ** (SLOWER**order))
            found.append(Rival(rival.function, factor))
        return found

    @cached_property
    def _rivals(self) -> list[Rival]:
        last = self.last
        problem = last.function.problem
        unit = problem.box.to_unit(problem.domain.probes()[:POINTS]).numpy().T
        terms = [VALUE.of(unknown) for unknown in range(len(problem.names))]
        values = last.function.at(unit, terms)

        found: list[Rival] = []
        for earlier in reversed(self.history[:-1]):
            difference = earlier.function.at(unit, terms) - values
            distances = np.sqrt(np.square(difference).mean(1))
            distance = float((distances / last.scale.clip(1e-300)).max())
            if 0 < distance < math.inf and last.relative / distance <= self.most_factor:
                found.append(Rival(earlier.function, last.relative / distance))
            if len(found) == RIVALS:
                break
        return found
