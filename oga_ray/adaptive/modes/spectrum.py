"""The eigenvalues of one stage, and their errors from those of the stages before."""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.modes.pencil import Eigenpairs
from oga_ray.adaptive.modes.space import Space
from oga_ray.adaptive.rows.sizes import RESOLVED
from oga_ray.adaptive.steady.estimate import CLEARLY_WORSE, SAFETY
from oga_ray.kernels.local.neurons import Neurons

ROUNDING = 1e-13  # The least error, as a share of the largest eigenvalue.
# A mode beyond the wanted ones may have this share of its distance from them as its error.
SEPARATION = 0.1
ZERO_SHARE = 0.01  # It keeps a small eigenvalue from passing for 0 at a loose tolerance.
REMEMBERED = 4  # So many stages count, as the last two can agree by chance. Older ones count less.
# An error is at least the last change, after that is clipped to these shares of the tolerance.
UNPROVEN = 1e-3, 0.1
LEAST_WEIGHT = 0.1  # The least weight of a guard in the greedy choice.


@dataclass(frozen=True)
class Spectrum:
    """Eigenpairs in the order in which they are wanted. The first `count` are the user's.

    The others are guards. A mode that has been missed comes in through them, and they show whether
    the last wanted eigenvalue is repeated.
    """

    neurons: Neurons
    pairs: Eigenpairs
    count: int
    distances: np.ndarray  # From the aim.
    residuals: np.ndarray  # Those on fresh points, relative to each mode.
    errors: np.ndarray
    points: int
    is_symmetric: bool

    @property
    def values(self) -> np.ndarray:
        return self.pairs.values

    @property
    def is_zero(self) -> np.ndarray:
        """Which eigenvalues are 0 within their errors, beside one that is not."""
        is_small = np.abs(self.values) <= RESOLVED * self.errors
        return is_small & (not is_small.all())

    @property
    def scales(self) -> np.ndarray:
        """The size of each eigenvalue, or for one that is 0 a share of the least of the others."""
        sizes = np.abs(self.values).clip(1e-300)
        return np.where(self.is_zero, ZERO_SHARE * sizes[~self.is_zero].min(), sizes)

    @property
    def settled(self) -> np.ndarray:
        """The eigenvalues whose first digit is known."""
        return self.values[self.errors < self.scales / RESOLVED]

    @property
    def relative(self) -> float:
        """The largest relative error of the wanted eigenvalues."""
        if len(self.values) < self.count:
            return math.inf
        return float((self.errors / self.scales)[: self.count].max())

    def allowed(self, tolerance: float) -> np.ndarray:
        """Return the error that each eigenvalue may have."""
        beyond = self.distances - self.distances[: self.count][-1]
        return np.maximum(tolerance * self.scales, SEPARATION * beyond)

    def shortfall(self, tolerance: float) -> float:
        """Return the largest error over the allowed one, those of the guards included."""
        # With its mass at a few points, a problem has no more eigenvalues, however many neurons.
        lacks_guards = len(self.values) == self.count and len(self.neurons) < 2 * self.count + 10
        if len(self.values) < self.count or lacks_guards:
            return math.inf
        return float((self.errors / self.allowed(tolerance)).max())

    def repeats(self, index: int) -> np.ndarray:
        """Return which eigenvalues cannot be told from that of an index."""
        return np.abs(self.values - self.values[index]) <= self.errors + self.errors[index]


def errors_of(
    latest: Spectrum, earlier: list[Spectrum], power: float, tolerance: float
) -> np.ndarray:
    """Estimate the errors of a stage's eigenvalues.

    An earlier eigenvalue's error is about its distance from the latest. It falls with this `power`
    of the mode's residual. A mode that the earlier stages lack is thus far from converged.
    """
    values = latest.values
    comparable = [each for each in earlier if len(each.values) >= latest.count]
    if len(comparable) < 2:
        return np.full(len(values), math.inf)
    errors = np.full(len(values), ROUNDING * np.abs(values).max())
    has_worse = np.zeros(len(values), bool)
    for age, stage in enumerate(reversed(comparable)):
        partners = _partners(values, stage.values, latest.count)
        falls = stage.residuals[partners] / latest.residuals.clip(1e-300)
        is_worse = falls > CLEARLY_WORSE
        changes = SAFETY * np.abs(values - stage.values[partners])
        # The last guard may have swapped with one as far away on the other side.
        if len(values) > latest.count:
            swapped = SAFETY * abs(latest.distances[-1] - stage.distances[-1])
            changes[-1] = min(changes[-1], swapped)
        if age == 0:
            # Rounding may have stopped an eigenvalue while its residual still falls.
            least, most = np.outer(UNPROVEN, tolerance * np.abs(values))
            errors = np.maximum(errors, changes.clip(least, most))
        falls = np.maximum(falls, 1 / CLEARLY_WORSE)
        is_recent = (is_worse & ~has_worse) | (age < 2)
        errors = np.maximum(errors, changes * falls**-power * is_recent)
        if age < REMEMBERED:
            errors = np.maximum(errors, changes * falls ** -(power + 0.5))
        has_worse |= is_worse
    return errors


def pooled(errors: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Raise each error to the share of its bound that is usual among all the modes.

    An error that may have either sign can stay the same over a few stages by chance.
    """
    bounds = bounds.clip(1e-300)
    return np.maximum(errors, np.median(errors / bounds) * bounds)


def _partners(values: np.ndarray, earlier: np.ndarray, count: int) -> np.ndarray:
    """Return the earlier eigenvalue that each one stems from. The first `count` have one each."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    squares = np.square(np.abs(values[:, None] - earlier))
    partners = squares.argmin(1)
    partners[:count] = linear_sum_assignment(squares[:count])[1]
    return partners


def normalised_modes(spectrum: Spectrum, space: Space) -> np.ndarray:
    """Return the coefficients of the wanted modes, each with a mean square of 1.

    Those of a repeated eigenvalue are orthogonal, if a symmetric pencil has not seen to that.
    """
    pairs = spectrum.pairs.some(slice(spectrum.count))
    vectors = pairs.real_parts(pairs.vectors)
    products = space.products(spectrum.neurons, vectors)
    combinations = np.eye(spectrum.count)
    for index in range(spectrum.count):
        own = combinations[:, index]
        if not spectrum.is_symmetric:
            earlier = combinations[:, np.flatnonzero(spectrum.repeats(index)[:index])]
            own -= earlier @ (earlier.T @ products @ own)
        own /= np.sqrt(own @ products @ own)
    return vectors @ combinations
