"""A network of a run, with all that has been measured of it."""

import math
from dataclasses import dataclass

from oga_ray.ridges.estimates.estimate import Estimate
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.intercept import LARGE_OFFSET

FAIR_PART = 0.3  # Taking out an independent part of this size lowers the error by 5%.


@dataclass
class Checkpoint:
    """A network with its measurements. `row` is its row of the history."""

    network: Approximation
    row: dict[str, float]
    overfits: bool = False  # These two are those of a `Reading`.
    has_converged: bool = False
    estimate: Estimate | None = None  # The estimate of an equation's error.
    rounding_share: float = 0.0  # The share of the error that the user's coordinates add.
    is_centred: bool = False  # Whether a tolerance is on the centred error.
    misfit: float | None = None  # The norm of the greedy method's own residual.

    @property
    def is_harmed_by_overfitting(self) -> bool:
        """Whether what has overfitted the quadrature is a fair part of the error.

        In a stalled run it is not.
        """
        if not (self.overfits and self.estimate and "indicator" in self.row):
            return self.overfits
        return (
            self.row["quadrature_gap"] ** 0.5 * self.row["indicator"]
            > FAIR_PART * self.estimate.error
        )

    @property
    def has_large_offset(self) -> bool:
        """Whether the norm of u is far larger than that of u - mean(u), even if all of the error
        adds to the latter.
        """
        # error / variation, which is 0 for an exact network.
        centred = self.row.get("centred_error", 0.0)
        return centred > 0 and LARGE_OFFSET * self.row["estimated_error"] * (1 + 1 / centred) < 1

    @property
    def accuracy(self) -> float:
        """The L² error, or else its estimate, to show progress by."""
        return self.row.get("l2_error", self.estimate.error if self.estimate else math.inf)

    @property
    def variation(self) -> float:
        """The norm of u - mean(u), by an equation's estimate. Infinite without one."""
        return self.estimate.variation if self.estimate else math.inf

    def shortfall(self, tolerance: float) -> float:
        """Return the error over the tolerance.

        An equation's estimate counts in the user's units, and as a share of u.
        """
        if self.is_centred:
            return self.row["centred_error"] / tolerance
        if self.estimate is None:
            return self.row["l2_error"] / tolerance
        return max(self.estimate.error, self.estimate.relative) / tolerance

    def meets(self, tolerance: float) -> bool:
        """Return whether the error is within the tolerance, and its estimate raises no warning."""
        return (self.estimate is None or self.estimate.is_good) and self.shortfall(tolerance) <= 1
