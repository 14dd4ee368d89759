"""The check of the linearised intervals against the misfit itself, with each parameter held beyond
each of their ends.

The other parameters follow so as to fit best. Where the misfit rises more slowly than the
linearised model has it, the interval is widened. Where it levels off, the observations give a bound
on one side only.
"""

import math
from collections.abc import Sequence

import numpy as np

from oga_ray.adaptive.statistics import regression
from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.problem.formulas.fitted import Fitted

# An interval is checked if half of it is above this share of the parameter's size, or the signal is
# faint.
WIDE = 0.1
# The signal is faint if the norm of the fit's variation, over the noise, is below this.
FAINT = 10.0
# The distance of the first trial, in half widths. The 99.8% interval ends about there, and must
# close too.
BEYOND = 1.6
# A misfit whose root rises by this share of the linearised rise does not level off too soon.
STEEP = 0.7
# A misfit whose root has risen by less than this share at the last trial has levelled off.
FLAT = 0.5
FARTHER = 3.0  # The factor from one distance to the next.
# The share of its value that a parameter keeps, at least. Beyond 0, it may have no meaning.
NEARER_ZERO = 0.1
MOST_TRIALS = 4  # The most trials for one end of an interval.


class Profile:
    """Asks for the misfit at one set of `values` after another, until `is_done`.

    `reach` then has the distances from each parameter to the lower and to the upper end of its
    interval, as two rows.
    """

    values: np.ndarray

    def __init__(
        self, parameters: Sequence[Fitted], inference: Inference, half_widths: np.ndarray
    ) -> None:
        self._parameters = list(parameters)
        self._best = inference
        self._half_widths = half_widths
        self.reach = np.array([half_widths, half_widths])
        self._ends = [
            (index, sign) for index in _doubtful(inference, half_widths) for sign in (-1, 1)
        ]
        self._begin_end()

    @property
    def is_done(self) -> bool:
        return not self._ends

    def _begin_end(self) -> None:
        """Begin with the first of the ends that are left, but pass over those at which a bound
        allows no trial.
        """
        best = self._best
        self._distances = [0.0]  # Of the trials for the present end.
        self._linear_distances = [0.0]  # At which the linearised model has the misfit of each.
        while self._ends:
            distance = BEYOND * self._half_widths[self._ends[0][0]]
            if self._go_on(
                best.values, best.misfit / best.sigma, best.slopes / best.sigma[:, None], distance
            ):
                return
            self._ends.pop(0)

    def _go_on(
        self, values: np.ndarray, misfit: np.ndarray, slopes: np.ndarray, distance: float
    ) -> bool:
        """Choose the next values from a trial's scaled misfit.

        Return False if a bound allows none farther out.
        """
        index, sign = self._ends[0]
        start = self._best.values[index]
        target = np.clip(start + sign * distance, *self._parameters[index].bounds)
        if sign * start < 0:
            target = -sign * max(-sign * target, NEARER_ZERO * abs(values[index]))
        if sign * (target - values[index]) <= 1e-9 * self._half_widths[index]:
            return False
        predicted = misfit + slopes[:, index] * (target - values[index])
        self.values = values + self._step_of_others(values, predicted, slopes)
        self.values[index] = target
        return True

    def _step_of_others(
        self, values: np.ndarray, misfit: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Return the Gauss-Newton step of all the parameters but the one that is held."""
        others = np.delete(np.arange(len(values)), self._ends[0][0])
        step = np.zeros(len(values))
        if len(others):
            free = [self._parameters[index] for index in others]
            step[others], _ = regression.gauss_newton_step(
                free, values[others], slopes[:, others], misfit
            )
        return step

    def take(self, misfit: np.ndarray, slopes: np.ndarray) -> None:
        """Learn the misfits at the present values, and their slopes by the parameters."""
        best = self._best
        index, _ = self._ends[0]
        misfit = misfit / best.sigma
        slopes = slopes / best.sigma[:, None]
        fitted = misfit + slopes @ self._step_of_others(self.values, misfit, slopes)
        rise = np.sum(np.square(fitted)) - np.sum(np.square(best.misfit / best.sigma))
        distance = abs(self.values[index] - best.values[index])
        linear_distance = math.sqrt(max(rise, 0.0) * best.covariance[index, index])
        self._distances.append(distance)
        self._linear_distances.append(linear_distance)

        if linear_distance >= min(STEEP * distance, BEYOND * self._half_widths[index]):
            self._finish_end(is_open=False)
        elif len(self._distances) > MOST_TRIALS or not self._go_on(
            self.values, misfit, slopes, FARTHER * distance
        ):
            self._finish_end(is_open=linear_distance < FLAT * distance)

    def give_up(self) -> None:
        """Learn that the equation could not be solved at the present values.

        They are then taken not to fit.
        """
        index, _ = self._ends[0]
        self._distances.append(abs(self.values[index] - self._best.values[index]))
        self._linear_distances.append(BEYOND * self._half_widths[index])
        self._finish_end(is_open=False)

    def _finish_end(self, is_open: bool) -> None:
        """Set the reach of the present end from its trials, and begin the next end."""
        index, sign = self._ends.pop(0)
        half_width = self._half_widths[index]
        distances = np.array(self._distances)
        rises = np.maximum.accumulate(self._linear_distances)
        # By how much the distances exceed the linearised ones. At the best fit, the two agree.
        stretches = np.append(1.0, distances[1:] / rises[1:].clip(1e-300))
        reach = half_width * max(1.0, float(np.interp(half_width, rises, stretches)))
        reach = min([reach, *distances[rises >= half_width]])
        if is_open:
            reach = math.inf
        self.reach[int(sign > 0), index] = reach
        self._begin_end()


def _doubtful(inference: Inference, half_widths: np.ndarray) -> list[int]:
    """Return the parameters over whose intervals the model may be far from linear."""
    observations = inference.observations
    fit = observations.values + inference.misfit
    means = np.bincount(observations.channel, fit)[observations.channel]
    means /= np.bincount(observations.channel)[observations.channel]
    is_faint = np.linalg.norm((fit - means) / inference.sigma) < FAINT
    is_wide = half_widths > WIDE * inference.sizes
    return np.flatnonzero((is_wide | is_faint) & ~inference.indistinct & (half_widths > 0)).tolist()
