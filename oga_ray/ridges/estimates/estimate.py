"""The result of an error estimate, and the level from which a run warns."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

# The centred error from which a run warns. A true one of 10% then warns even if its estimate is
# half of it.
WARNING_LEVEL = 0.05


class Doubt(Enum):
    """Why an estimate cannot be trusted."""

    ROUGH_DATA = auto()  # A datum is finer than the estimator's own points.
    SHORT_WAVES = auto()  # The solution's waves are finer than those points.
    INTERFACE = auto()  # A jump in the diffusion, where there is no mesh to follow it.
    CROSS_POINT = auto()  # Two good conductors that touch only at a corner.
    IMBALANCE = auto()  # Nothing fixes the level of u, and the sources do not add up to 0.
    INFLOW = auto()  # The flow enters through a part that has no condition.
    # The linearised operator is so near to singular that it says little about the error.
    SENSITIVE = auto()
    # In time, small errors grow beyond what the linearised equation describes, or can be followed.
    GROWTH = auto()
    ILL_POSED = auto()  # A nonlinear equation runs backwards in time on this solution.
    NONLINEAR = auto()  # The equation was solved as linear, and is not on this solution.


@dataclass(frozen=True)
class Estimate:
    """The estimated error of a network, with the sizes of u that it is compared with."""

    error: float  # In L², in the user's units.
    norm: float  # The L² norm of the solution u.
    variation: float  # The norm of u - mean.
    mean: float
    # Where the error is largest, or else the doubt lies, in unit-box coordinates.
    worst: tuple[float, ...]
    outside: float  # The L² norm of the network's part beyond the range of u.
    doubt: Doubt | None = None
    culprit: str = ""  # The datum that is too rough.
    unstable: bool = False  # The equation is nonlinear, and a small disturbance would grow in time.

    @classmethod
    def of(
        cls,
        error: float,
        u: np.ndarray,
        weights: np.ndarray,
        worst: tuple[float, ...],
        outside: float,
    ) -> "Estimate":
        """Make the estimate of this `error`, where `u` is the best guess at the solution on
        weighted points.
        """
        mean = float(np.sum(weights * u) / np.sum(weights))
        return cls(error, norm_of(u, weights), norm_of(u - mean, weights), mean, worst, outside)

    @property
    def relative(self) -> float:
        return share(self.error, self.norm)

    @property
    def centred(self) -> float:
        """The error as a share that neither the units of u nor an offset change."""
        return share(self.error, self.variation)

    @property
    def leaves_range(self) -> bool:
        """Whether the network leaves the admissible range of u by more than its error explains."""
        return self.outside > 2 * self.error + 1e-4 * self.variation

    @property
    def is_trusted(self) -> bool:
        return not self.doubt and not self.leaves_range

    @property
    def is_good(self) -> bool:
        return self.centred <= WARNING_LEVEL and self.is_trusted


def share(error: float, norm: float) -> float:
    """Return error / norm, but never NaN, which would pass every comparison."""
    if error == 0:
        return 0.0
    return error / norm if norm > 0 and math.isfinite(error / norm) else math.inf


def norm_of(values: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt(float(np.sum(weights * values * values)))
