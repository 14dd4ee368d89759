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

from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.solution.quantities.functions import Approximant

RIVALS = 3  # The most earlier approximants that are compared with the last one.
POINTS = 1024  # The points on which their distances are measured.
# An error's derivative falls more slowly than the error, as its waves get shorter: for each order,
# it falls like this power of it.
SLOWER = 0.85
MEDIAN_TO_RMS = 1.48  # The root mean square of normal errors, over the median of their sizes.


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
    is_galerkin: bool = False  # Whether its errors cancel in integrals by their nature.

    @property
    def last(self) -> Estimated:
        return self.history[-1]

    def rivals(self, order: int) -> list[Rival]:
        """Return the earlier approximants, for a quantity with derivatives of this order."""
        return [Rival(each.function, _factor_for(each, order)) for each in self._rivals]

    def typical_errors(self, terms: Sequence[Derivative]) -> np.ndarray:
        """Return the error that each of these derivatives has at a typical point of the domain.

        The differences from the rivals can be small in one place by chance. Their median is not,
        and neither does a singularity elsewhere raise it.
        """
        found = np.zeros(len(terms))
        values = self.last.function.at(self._points, terms)
        for rival in self._rivals:
            medians = np.median(np.abs(rival.function.at(self._points, terms) - values), axis=1)
            factors = [_factor_for(rival, term.order) for term in terms]
            found = np.fmax(found, MEDIAN_TO_RMS * medians * factors)
        return found

    @cached_property
    def _points(self) -> np.ndarray:
        problem = self.last.function.problem
        return problem.box.to_unit(problem.domain.probes()[:POINTS]).numpy().T

    @cached_property
    def _rivals(self) -> list[Rival]:
        last = self.last
        terms = [VALUE.of(unknown) for unknown in range(len(last.scale))]
        values = last.function.at(self._points, terms)

        found: list[Rival] = []
        for earlier in reversed(self.history[:-1]):
            difference = earlier.function.at(self._points, terms) - values
            distances = np.sqrt(np.square(difference).mean(1))
            distance = float((distances / last.scale.clip(1e-300)).max())
            if 0 < distance < math.inf and last.relative / distance <= self.most_factor:
                found.append(Rival(earlier.function, last.relative / distance))
            if len(found) == RIVALS:
                break
        return found


def _factor_for(rival: Rival, order: int) -> float:
    """Return the factor that turns a rival's difference in a derivative into an error."""
    return max(rival.factor, rival.factor ** (SLOWER**order))
