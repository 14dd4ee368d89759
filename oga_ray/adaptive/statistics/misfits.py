"""Whether the misfits of a fit look like noise: tests of the model as a whole, and of single
readings.
"""

import math

import numpy as np
from scipy import special

from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.statistics.noise import Series

# The probability with which a test fails although the model and its noise are right.
BY_CHANCE = 5e-4
# The standard deviations from which Moran's statistic counts. The error bars allow for a lesser
# correlation.
SIGNIFICANT = 4.5
# The least ratio of the misfit to the given noise that matters, however significant it is.
LEAST_EXCESS = 1.1
LEAST_CORRELATION = 0.1  # The least correlation between neighbouring misfits that matters.
FEWEST_FOR_OUTLIERS = 8  # The fewest readings of one channel among which outliers are looked for.
SUSPECT = 4.0  # A reading is suspect from so many robust standard deviations from the median on.
# The largest share of the readings that can be outliers. More are a part of what was measured.
MOST_OUTLIERS = 0.2
NEIGHBOURS = 12  # The number of neighbours with which a suspect reading is compared.
# An outlier lies so many of its neighbours' robust standard deviations from their median.
ISOLATED = 8.0
# The solver's error at a single point can be so many times its root mean square.
ABOVE_SOLVER = 30.0


def lack_of_fit(inference: Inference, channel: int) -> str:
    """Return the first reason to think that the model does not fit the observations of a channel.

    Empty if there is none.
    """
    if not inference.exceeds_solver_error(channel):
        return ""
    tests = _above_given_noise, _worse_than_a_constant, _correlated, _smooth
    return next(filter(None, (test(inference, channel) for test in tests)), "")


def _scaled(inference: Inference, channel: int) -> np.ndarray:
    """Return the misfits of a channel over their noise."""
    return (inference.misfit / inference.sigma)[inference.observations.channel == channel]


def _above_given_noise(inference: Inference, channel: int) -> str:
    """Apply Pearson's χ² test, and return the reason if it fails."""
    scaled = _scaled(inference, channel)
    excess = math.sqrt(np.mean(np.square(scaled)))
    is_significant = special.chdtrc(len(scaled), np.sum(np.square(scaled))) < BY_CHANCE
    if inference.observations.sigma is not None and is_significant and excess > LEAST_EXCESS:
        return f"the misfit is {excess:.3g} times `sigma`"
    return ""


def _worse_than_a_constant(inference: Inference, channel: int) -> str:
    """Apply an F test against the readings' mean, and return the reason if it fails.

    That mean can beat a true model only by what one parameter gains.
    """
    own = inference.observations.channel == channel
    values = inference.observations.values[own]
    weights = inference.sigma[own] ** -2.0
    of_mean = weights @ np.square(values - np.average(values, weights=weights))
    of_model = np.sum(np.square(_scaled(inference, channel)))
    freedom = len(values) - 1
    # Readings that are all alike, as a coarse display gives them, say nothing of their noise.
    if freedom > 1 and 0 < of_mean < of_model and np.ptp(values):
        chance = special.fdtrc(1, freedom, (of_model - of_mean) / (of_mean / freedom))
        if chance < BY_CHANCE:
            return f"its misfit is {math.sqrt(of_model / of_mean):.3g} times that of their mean"
    return ""


def _correlated(inference: Inference, channel: int) -> str:
    """Apply Moran's test between nearest neighbours, and return the reason if it fails."""
    scaled = _scaled(inference, channel)
    count = len(scaled)
    if count < 3:
        return ""
    others = _neighbours(inference, channel, np.arange(count), 2).ravel()
    own = np.arange(count).repeat(2)
    pairs = np.unique(np.minimum(own, others) * count + np.maximum(own, others))
    correlation = float(
        np.mean(scaled[pairs // count] * scaled[pairs % count]) / np.mean(np.square(scaled))
    )
    if correlation > max(SIGNIFICANT / math.sqrt(len(pairs)), LEAST_CORRELATION):
        return f"neighbouring misfits have a correlation of {correlation:.2f}"
    return ""


def _smooth(inference: Inference, channel: int) -> str:
    """Apply von Neumann's test to the changes along each series, and return the reason if it fails.

    It needs few readings, and passes a random walk.
    """
    series = Series.of(inference.observations, channel)
    changes = np.diff((inference.misfit / inference.sigma)[series.order])
    is_pair = series.follows[1:-1] & series.follows[2:]
    first = changes[:-1][is_pair]
    second = changes[1:][is_pair]
    if len(first) < 4 or not first.any():
        return ""
    ratio = np.sum(np.square(second - first)) / np.sum(np.square(first) + np.square(second)) / 2
    # For independent changes, it has about a beta distribution with a mean of 1/2.
    is_significant = special.betainc(len(first) / 2, len(first) / 2, ratio) < BY_CHANCE
    if is_significant and 1 - 2 * ratio > LEAST_CORRELATION:
        return "the misfits follow a smooth curve"
    return ""


def outliers(inference: Inference) -> np.ndarray:
    """Return the numbers of the readings that lie far beyond the noise of all the others, and of
    their own neighbours too.

    The second condition spares a region in which the model is wrong, or in which the noise is
    larger.
    """
    found = []
    for channel in inference.observations.by_channel:
        rows = np.flatnonzero(inference.observations.channel == channel)
        suspects = _far_from_all(inference, channel)
        if not len(suspects):
            continue
        scaled = _scaled(inference, channel)
        around = scaled[_neighbours(inference, channel, suspects, min(NEIGHBOURS, len(rows) - 1))]
        middle = np.median(around, axis=1)
        is_isolated = np.abs(scaled[suspects] - middle) > ISOLATED * _robust_deviation(
            around - middle[:, None]
        )
        found += rows[suspects[is_isolated]].tolist()
    return np.array(found, int)


def _far_from_all(inference: Inference, channel: int) -> np.ndarray:
    """Return the places among a channel's readings of those that fail Student's test against the
    rest, by Bonferroni.
    """
    own = inference.observations.channel == channel
    scaled = _scaled(inference, channel)
    distances = np.abs(scaled - np.median(scaled))
    is_suspect = distances > SUSPECT * _robust_deviation(distances)
    if len(scaled) < FEWEST_FOR_OUTLIERS or not 0 < is_suspect.mean() <= MOST_OUTLIERS:
        return np.zeros(0, int)
    freedom = max((~is_suspect).sum() - len(inference.values), 1)
    deviation = math.sqrt(np.sum(np.square(distances[~is_suspect])) / freedom)
    if inference.observations.sigma is not None:
        deviation = max(deviation, 1.0)
    is_far = distances > -special.stdtrit(freedom, BY_CHANCE / (2 * len(scaled))) * deviation
    # Neither the solver's error makes an outlier, nor a flicker of the last digit.
    steps = np.diff(np.unique(inference.observations.values[own]))
    least = max(
        ABOVE_SOLVER * inference.solver_error_in(channel),
        2 * steps.min() if len(steps) > 1 else 0.0,
    )
    return np.flatnonzero(is_far & (np.abs(inference.misfit[own]) > least))


def _robust_deviation(deviations: np.ndarray) -> np.ndarray:
    """Return the standard deviation of normal noise that has these deviations from its median,
    along the last axis.
    """
    return 1.4826 * np.median(np.abs(deviations), axis=-1)


def _neighbours(inference: Inference, channel: int, places: np.ndarray, count: int) -> np.ndarray:
    """Return the places of so many nearest other readings, for those at these
    places of a channel.
    """
    from scipy.spatial import KDTree  # Slow to import.

    points = inference.observations.places[inference.observations.channel == channel]
    # A tree cannot divide points that are the same, and would compare each of them with all.
    points = points + np.linspace(0, 1e-9, len(points))[:, None]
    return KDTree(points).query(points[places], count + 1)[1][:, 1:]
