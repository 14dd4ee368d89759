"""The 95% intervals of the parameters, from the model linearised at the best fit.

They are Student's, for the readings that each channel's noise was estimated from, and allow for
noise that is correlated along a series. Each channel adds its part to a parameter's variance.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.statistics.noise import FEW, Correlation, Series, has_few_readings

LEVEL = 0.975  # The probability below the upper end of an interval.
# The Bayes factor from which noise counts as correlated. Independent noise reaches it 3 times in
# 100.
EVIDENCE = 3.0
UNLIKELY = 1e-3  # The probability of a correlation that is left out.
BISECTIONS = 30  # The steps of bisection that find a quantile.


@dataclass(frozen=True)
class _Part:
    """What the readings of one channel add to the variance of each parameter."""

    variances: np.ndarray
    freedom: float  # Of the estimate of their noise. It is infinite if the noise is given.


def half_widths(inference: Inference) -> np.ndarray:
    """Return half the length of each parameter's interval."""
    parts = [_part_of(inference, channel) for channel in inference.observations.by_channel]
    variances = np.array([part.variances for part in parts])
    total = variances.sum(0)
    shares = variances / total.clip(1e-300)
    freedoms = np.array([part.freedom for part in parts])[:, None]
    # By Welch and Satterthwaite; and by Meier, as the weights of the channels are estimates too.
    freedom = 1 / (shares**2 / freedoms).sum(0).clip(1e-12)
    total *= 1 + 4 * (shares * (1 - shares) / freedoms).sum(0)
    if inference.observations.sigma is None:
        freedom = np.minimum(freedom, max(inference.freedom, 1.0))
    return special.stdtrit(freedom, LEVEL) * np.sqrt(total)


def rests_on_assumed_noise(inference: Inference) -> list[int]:
    """Return the channels whose readings decide a parameter, although the fit leaves them no misfit
    to show their noise.
    """
    observations = inference.observations
    if observations.sigma is not None or len(observations.by_channel) < 2:
        return []
    found = []
    for channel in observations.by_channel:
        rows = np.flatnonzero(observations.channel == channel)
        shares = np.square(_influences(inference, rows)).sum(0) / np.diag(inference.covariance)
        if _freedom_of(inference, rows) < 1 and (shares > 0.5).any():
            found.append(channel)
    return found


def _influences(inference: Inference, rows: np.ndarray) -> np.ndarray:
    """Return how far each parameter moves when one of these readings moves by its standard
    deviation.
    """
    return inference.slopes[rows] / inference.sigma[rows, None] @ inference.covariance


def _freedom_of(inference: Inference, rows: np.ndarray) -> float:
    """Return the number of these readings, less their leverage on the parameters and their share in
    any smoothed unknowns.
    """
    count, parameters = inference.slopes.shape
    leverage = np.sum(
        _influences(inference, rows) * inference.slopes[rows] / inference.sigma[rows, None]
    )
    smoothed = count - parameters - inference.freedom
    return float(len(rows) - np.clip(leverage, 0, parameters) - smoothed * len(rows) / count)


def _part_of(inference: Inference, channel: int) -> _Part:
    """Return what the readings of one channel add to the variances, with any correlation of their
    noise.
    """
    observations = inference.observations
    series = Series.of(observations, channel)
    rows = series.order
    influences = _influences(inference, rows)
    variances = np.square(influences).sum(0)

    is_estimated = observations.sigma is None
    freedom = _freedom_of(inference, rows) if is_estimated else math.inf
    if is_estimated and has_few_readings(observations, inference.freedom)[channel]:
        # Its noise also rests on the other readings.
        freedom = max(freedom, min(inference.freedom, FEW), 1.0)
    elif is_estimated:
        # `sigma` shares the degrees of freedom out by the number of readings, and not by their
        # leverage.
        variances *= len(rows) * inference.freedom / len(observations) / freedom

    if not inference.exceeds_solver_error(channel):
        return _Part(variances, freedom)
    sigma = inference.sigma[rows]
    correlation = Correlation.of(
        series, inference.misfit[rows] / sigma, inference.slopes[rows] / sigma[:, None]
    )
    if correlation is None or correlation.evidence < EVIDENCE:
        return _Part(variances, freedom)
    is_likely = correlation.probabilities > UNLIKELY
    factors = np.array(
        [series.variance_of_sums(influences, each) for each in correlation.values[is_likely]]
    )
    factors /= np.square(influences).sum(0).clip(1e-300)
    if is_estimated:
        factors *= correlation.variances[is_likely, None]
    widening = _widening(
        np.sqrt(factors).clip(1e-150), correlation.probabilities[is_likely], freedom
    )
    return _Part(variances * widening**2, freedom)


def _widening(scales: np.ndarray, probabilities: np.ndarray, freedom: float) -> np.ndarray:
    """Return the upper quantile of a mixture of Student's distributions, over that of one with a
    scale of 1.

    There is a row of `scales` for each of the `probabilities`, and a column for each parameter.
    """
    freedom = min(freedom, 1e12)
    quantile = special.stdtrit(freedom, LEVEL)
    lower = scales.min(0)
    upper = scales.max(0)
    for _ in range(BISECTIONS):
        middle = (lower + upper) / 2
        is_short = (
            probabilities @ special.stdtr(freedom, quantile * middle / scales)
            < LEVEL * probabilities.sum()
        )
        lower = np.where(is_short, middle, lower)
        upper = np.where(is_short, upper, middle)
    return np.maximum(upper, 1.0)
