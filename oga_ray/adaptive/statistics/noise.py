"""The noise of the observations: its size for each channel, and its correlation along each series
of readings.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from oga_ray.problem.statement.measured.observations import Observations

# A channel needs so many readings beyond those that the fit uses up, or its misfit can vanish by
# chance.
FEW = 4
# The number of correlations that are tried, from 0 to where a whole series is one swing.
CORRELATIONS = 64


def noise_of(
    observations: Observations,
    misfit: np.ndarray,
    freedom: float,
    sizes: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    """Return each observation's standard deviation.

    It is as given, or else one for each channel from its misfit, and never below the `least`.

    The fit can pass through the readings of a channel that has few. Relative to its size, its noise
    is therefore taken to be no smaller than that of all the readings together. `sizes` has those of
    the unknowns.
    """
    if observations.sigma is not None:
        return observations.sigma
    which = observations.channel
    freedom = max(freedom, 0.5)
    own = np.bincount(which, misfit**2)[which] / np.bincount(which)[which] * len(which) / freedom
    sizes = observations.sizes(sizes)[which].clip(1e-100)
    shared = np.sum(np.square(misfit / sizes)) / freedom * sizes**2
    variance = np.where(
        has_few_readings(observations, freedom)[which], np.maximum(own, shared), own
    )
    return np.sqrt(variance).clip(least + 1e-100)


def has_few_readings(observations: Observations, freedom: float) -> np.ndarray:
    """Return for each channel whether its readings are too few to show their own noise."""
    used_up = len(observations) - freedom
    return np.bincount(observations.channel) < used_up + FEW


@dataclass(frozen=True)
class Series:
    """The readings of one channel in the order of their series: those at one place, along the last
    axis.

    Where a place and a time are repeated, as in several runs of an experiment, each repetition is a
    series of its own.
    """

    order: np.ndarray  # The numbers of the observations.
    follows: np.ndarray  # For each of those, whether it continues the series of the one before.

    @classmethod
    def of(cls, observations: Observations, channel: int) -> "Series":
        rows = np.flatnonzero(observations.channel == channel)
        rows = rows[np.lexsort(observations.places[rows].T)]
        points = observations.places[rows]
        positions = np.arange(len(rows))
        is_first = np.append(True, np.diff(points, axis=0).any(1))
        repetition = positions - np.maximum.accumulate(np.where(is_first, positions, 0))
        keys = np.c_[points[:, -1], points[:, :-1], repetition]
        order = np.lexsort(keys.T)
        return cls(rows[order], np.append(False, ~np.diff(keys[order, 1:], axis=0).any(1)))

    @property
    def longest(self) -> int:
        """The number of readings in the longest series."""
        return int(np.diff(np.flatnonzero(np.append(~self.follows, True))).max())

    def variance_of_sums(self, weights: np.ndarray, correlation: float) -> np.ndarray:
        """Return the variance of the weighted sum of noise of unit variance, for each column of
        weights.

        The noise is autoregressive: each reading has this `correlation` with the one before it in
        its series.
        """
        links = correlation * self.follows
        innovations = np.sqrt(1 - links**2)
        transposed_whitening = np.array([-links / innovations, 1 / innovations])
        return np.square(solve_banded((0, 1), transposed_whitening, weights)).sum(0)


@dataclass(frozen=True)
class Correlation:
    """What the misfits say of the correlation between successive readings, by the restricted
    likelihood.
    """

    values: np.ndarray  # The correlations that are tried. The first is 0.
    probabilities: np.ndarray  # The probability of each, from a uniform prior.
    variances: np.ndarray  # The variance of the noise with each, over that without correlation.
    evidence: float  # The Bayes factor of a correlation against none.

    @classmethod
    def of(cls, series: Series, misfit: np.ndarray, slopes: np.ndarray) -> "Correlation | None":
        """Infer the correlation from the misfits and their slopes, or return None if they cannot
        show any.
        """
        vectors, lengths, _ = np.linalg.svd(slopes, full_matrices=False)
        basis = vectors[:, lengths > 1e-10 * lengths.max(initial=0.0)]
        freedom = len(misfit) - basis.shape[1]
        if series.longest < 3 or freedom < FEW or not misfit.any():
            return None
        columns = np.c_[basis, misfit / np.linalg.norm(misfit)]
        firsts = columns[~series.follows]
        later = columns[series.follows]
        earlier = columns[np.flatnonzero(series.follows) - 1]
        mixed = later.T @ earlier

        # The Gram matrix of the whitened columns for each correlation. Its Cholesky factor ends
        # with their misfit.
        values = 1 - np.geomspace(1, 1 / series.longest, CORRELATIONS)
        rho = values[:, None, None]
        innovations = later.T @ later - rho * (mixed + mixed.T) + rho**2 * (earlier.T @ earlier)
        grams = firsts.T @ firsts + innovations / (1 - rho**2) + 1e-14 * np.eye(columns.shape[1])
        diagonals = np.linalg.cholesky(grams).diagonal(axis1=1, axis2=2)
        logarithms = -len(later) / 2 * np.log(1 - values**2)
        logarithms -= np.log(diagonals[:, :-1]).sum(1) + freedom * np.log(diagonals[:, -1])

        likelihoods = np.exp(logarithms - logarithms.max())
        weights = likelihoods * np.gradient(values)
        evidence = weights.sum() / np.gradient(values).sum() / max(likelihoods[0], 1e-300)
        return cls(
            values,
            weights / weights.sum(),
            np.square(diagonals[:, -1] / diagonals[0, -1]),
            float(evidence),
        )
